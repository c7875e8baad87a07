"""Choosing a device."""

import torch

from adaptkit.errors import InputError


def checked_device(device: torch.device | str) -> torch.device:
    """The device, if this machine has it. ``auto`` is a GPU with CUDA or ROCm, or else the CPU."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise InputError(f"device={device} cannot be used ({reason}). Try device=cpu.") from None
