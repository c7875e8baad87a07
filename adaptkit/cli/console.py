"""Messages and progress bars go to standard error, and results to standard output."""

import logging
import os
import sys
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager, nullcontext
from typing import Any

from rich.console import Console
from rich.progress import Progress

from adaptkit.progress import displayed_by

# Users' words and paths must never be read as markup.
_PLAIN: dict[str, Any] = {"markup": False, "emoji": False, "highlight": False, "soft_wrap": True}
_errors = Console(stderr=True, **_PLAIN)
_LINE_SECONDS = 10.0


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


@contextmanager
def progress_lines() -> Iterator[None]:
    """Where no bar can be drawn, as in a log, say every few seconds what is going on."""
    said = time.monotonic()

    def display(items: Iterable[Any], description: str) -> Iterator[Any]:
        nonlocal said
        total = f" of {len(items)}" if isinstance(items, Sized) else ""
        for number, item in enumerate(items, 1):
            if time.monotonic() - said >= _LINE_SECONDS:
                logging.getLogger(__name__).info("%s: %d%s", description, number, total)
                said = time.monotonic()
            yield item

    with nullcontext() if _errors.is_terminal else displayed_by(display):
        yield
