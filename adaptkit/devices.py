"""Choosing a device, its precision, and how its memory is reused."""

import ctypes
import logging
import platform

import torch

from adaptkit.errors import InputError

logger = logging.getLogger(__name__)

_GLIBC = platform.libc_ver()[0] == "glibc"
_TRIM_THRESHOLD, _MMAP_MAX = -1, -4  # The names of mallopt's settings.
_reusing = False


def checked_device(device: torch.device | str) -> torch.device:
    """The device, if this machine has it. ``auto`` is a GPU with CUDA or ROCm, or else the CPU.

    Statistics are summed in float64, so a device without it, such as Apple's MPS, gives way to
    the CPU with a warning.
    """
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        found = torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).partition("\n")[0][:120]
        raise InputError(f"device={device} cannot be used ({reason}). Try device=cpu.") from None
    try:
        torch.empty(0, dtype=torch.float64, device=found)
    except (RuntimeError, TypeError):
        logger.warning("Using the CPU: device=%s has no float64, which statistics need.", device)
        return torch.device("cpu")
    return found


def full_precision(device: torch.device) -> torch.autocast:
    """A context in which the caller's autocast does not apply to ``device``."""
    return torch.autocast("cpu" if device.type == "meta" else device.type, enabled=False)


def reuse_freed_memory() -> None:
    """Have glibc keep what is freed, up to a gigabyte, for the rest of the process's life.

    Training frees and allocates the same large tensors at every step. By default their pages go
    back to the system each time, and fetching them again can cost more than the arithmetic.
    """
    global _reusing
    if _GLIBC:
        _reusing, mallopt = True, ctypes.CDLL(None).mallopt
        mallopt(_MMAP_MAX, 0)
        mallopt(_TRIM_THRESHOLD, 1 << 30)


def release_freed_memory() -> None:
    """Have glibc hand back what large temporary arrays took, unless it was told to reuse that."""
    if _GLIBC and not _reusing:
        ctypes.CDLL(None).malloc_trim(0)
