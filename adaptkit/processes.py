"""Working as one of several processes under ``torchrun``."""

import atexit
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import TypeVar

import torch
from torch import distributed

from adaptkit.devices import checked_device

Value = TypeVar("Value")

# A process may wait for a whole pass over a large corpus. If one dies, torchrun ends the others.
_TIMEOUT = timedelta(days=7)
_alone = ContextVar("alone", default=False)


def join(device: torch.device | str) -> torch.device:
    """Join the other processes, if ``torchrun`` started any, and give this one's device."""
    device = checked_device(device)
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and not _joined():
        if device.type == "cuda":
            device = checked_device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}")
            torch.cuda.set_device(device)
        distributed.init_process_group(
            "nccl" if device.type == "cuda" else "gloo", timeout=_TIMEOUT
        )
        atexit.register(_leave)
    return device


def rank() -> int:
    """This process's number. Process 0 writes the files."""
    return distributed.get_rank() if _joined() else 0


def count() -> int:
    return distributed.get_world_size() if _joined() else 1


def wait_for_all() -> None:
    if _joined():
        distributed.barrier()


@contextmanager
def alone() -> Iterator[None]:
    """A context for work that is this process's own, such as adapting to one of its speakers."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def _joined() -> bool:
    return not _alone.get() and distributed.is_available() and distributed.is_initialized()


def _leave() -> None:
    if _joined():
        distributed.destroy_process_group()


def from_all(value: Value) -> list[Value]:
    """What each process passed."""
    parts = [value] * count()
    if count() > 1:
        distributed.all_gather_object(parts, value)
    return parts


def to_first(value: Value) -> list[Value]:
    """The same for process 0, and nothing for the others."""
    parts = [value] * count() if rank() == 0 else []
    if count() > 1:
        distributed.gather_object(value, parts or None)
    return parts
