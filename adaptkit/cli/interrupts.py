"""Ctrl-C and SIGTERM both unwind a command, so that it leaves no temporary files."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager


class Terminated(KeyboardInterrupt):
    """The process was sent SIGTERM."""


def terminable() -> AbstractContextManager[None]:
    """A launcher that has a handler of its own, as for a cluster's pre-emption, keeps it."""
    free = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    return _handled(_stop, *[signal.SIGTERM] * free)


@contextmanager
def deferred() -> Iterator[None]:
    """Either signal waits until the end of this context."""
    caught: list[int] = []
    with _handled(caught.append, signal.SIGINT, signal.SIGTERM):
        yield
    if caught:
        _stop(caught[0])


def _stop(number: int) -> None:
    raise Terminated if number == signal.SIGTERM else KeyboardInterrupt


@contextmanager
def _handled(handler: Callable[[int], None], *numbers: int) -> Iterator[None]:
    numbers = numbers if threading.current_thread() is threading.main_thread() else ()
    previous = {n: signal.signal(n, lambda number, _: handler(number)) for n in numbers}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)
