"""Progress reporting. The library only announces its loops; the command line draws them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")
Display = Callable[[Iterable[Any], str], Iterable[Any]]

_display: ContextVar[Display | None] = ContextVar("display", default=None)


def track(items: Iterable[Item], description: str) -> Iterable[Item]:
    """Iterate over ``items``, with a progress bar if a display is active."""
    display = _display.get()
    return items if display is None else display(items, description)


@contextmanager
def displayed_by(display: Display) -> Iterator[None]:
    """Send the loops that run inside this context through ``display``."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
