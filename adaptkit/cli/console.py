"""Messages and progress bars go to standard error, and results to standard output."""

import logging
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import Progress

from adaptkit.progress import displayed_by

# Users' words and paths must never be read as markup.
_PLAIN: dict[str, Any] = {"markup": False, "emoji": False, "highlight": False, "soft_wrap": True}
_errors = Console(stderr=True, **_PLAIN)


def show(*results: object) -> None:
    for result in results:
        print(result, flush=True)


def complain(message: object) -> None:
    _errors.print(f"error: {message}", style="red")


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            _errors.print(self.format(record), style="dim")
        else:
            _errors.print(f"warning: {self.format(record)}", style="yellow")


@contextmanager
def reporting(*handlers: logging.Handler) -> Iterator[None]:
    """Show the library's messages and loops, and send the messages to ``handlers`` too."""
    logger, every = logging.getLogger("adaptkit"), [_Handler(), *handlers]
    leader, level = os.environ.get("RANK", "0") == "0", logger.level
    hidden, piped = not (leader and _errors.is_terminal), not sys.stdout.isatty()
    bars = Progress(console=_errors, transient=True, disable=hidden, redirect_stdout=not piped)

    def display(items: Iterable[Any], description: str) -> Iterator[Any]:
        bars.start()  # Only while there is a bar, since it takes over the terminal's last line.
        task = bars.add_task(description)
        try:
            yield from bars.track(items, task_id=task)
        finally:
            bars.remove_task(task)
            if not bars.tasks:
                bars.stop()

    logger.setLevel(logging.INFO if leader else logging.WARNING)
    logger.handlers += every
    try:
        if bars.disable:
            yield
        else:
            with displayed_by(display):
                yield
    finally:
        if not bars.disable:
            bars.live.stop()
        logger.setLevel(level)
        for handler in every:
            logger.removeHandler(handler)
            handler.close()
