"""Choosing a device and its precision, sizing work for it, and moving data there."""

import ctypes
import logging
import os
import platform
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaptkit.errors import InputError

logger = logging.getLogger(__name__)

_GLIBC = platform.libc_ver()[0] == "glibc"
_TRIM_THRESHOLD, _MMAP_MAX = -1, -4  # The names of mallopt's settings.
_reusing = False
_precision_lock, _precise_users = threading.Lock(), 0
_shortened: list[tuple[Any, str]] = []

CPU_BATCH_FRAMES = 8_000
# The frames of a long sentence, and how many tensors of a batch's emissions training holds at once.
_SENTENCE_FRAMES, _EMISSION_COPIES = 1_500, 10


class Capacity(NamedTuple):
    """A GPU's multiprocessors, and its memory in bytes."""

    multiprocessors: int
    memory: int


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


@cache
def capacity(device: torch.device) -> Capacity | None:
    """``None`` unless it is a GPU. All the memory counts, so sizes are the same in every run."""
    if device.type != "cuda":
        return None
    facts = torch.cuda.get_device_properties(device)
    return Capacity(facts.multi_processor_count, facts.total_memory)


def batch_frames(device: torch.device, num_columns: int) -> int:
    """On a GPU, a sentence for each multiprocessor, as far as half of its memory allows."""
    if (gpu := capacity(device)) is None:
        return CPU_BATCH_FRAMES
    fitting = gpu.memory // 2 // (4 * _EMISSION_COPIES * num_columns)
    return max(min(gpu.multiprocessors * _SENTENCE_FRAMES, fitting), 1)


def upload(
    values: Tensor | np.ndarray | Sequence[Any],
    device: torch.device,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """As ``torch.as_tensor``, but the host does not wait for a GPU to finish its earlier work."""
    tensor = torch.as_tensor(values, dtype=dtype)
    if tensor.device == device:
        return tensor
    # Only a copy towards the host has to be waited for.
    leaves = tensor.is_cpu and device.type != "mps"
    return (pinned(tensor, device) if leaves else tensor).to(device, non_blocking=leaves)


def cpu_has_bfloat16() -> bool:
    # Older versions of torch cannot tell.
    known: dict = getattr(torch.cpu, "get_capabilities", dict)()
    return bool(known.get("avx512_bf16") or known.get("amx_bf16"))


def pinned(tensor: Tensor, device: torch.device) -> Tensor:
    """A CPU tensor in memory that ``device`` can read while the host goes on."""
    plain = type(tensor) is Tensor and not torch.compiler.is_compiling()
    # Pinning keeps the strides, and so cannot write an expanded tensor's copy.
    return tensor.contiguous().pin_memory() if device.type == "cuda" and plain else tensor


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """A context in which neither autocast nor TF32 shortens the products on ``device``.

    That covers matrix products, convolutions and recurrent layers.
    """
    with (
        torch.autocast("cpu" if device.type == "meta" else device.type, enabled=False),
        nullcontext() if torch.compiler.is_compiling() else _ieee(device.type == "cuda"),
    ):
        yield


@contextmanager
def _ieee(on_gpu: bool) -> Iterator[None]:
    """Torch's settings hold for every thread, so the last one to leave puts them back."""
    global _precise_users
    backends: Any = torch.backends
    products, layers = (backends.cuda, backends.cudnn) if on_gpu else (backends.mkldnn,) * 2
    with _precision_lock:
        _precise_users += 1
        for operation in (products.matmul, layers.conv, layers.rnn):
            if operation.fp32_precision not in ("ieee", "none"):
                _shortened.append((operation, operation.fp32_precision))
                operation.fp32_precision = "ieee"
    try:
        yield
    finally:
        with _precision_lock:
            _precise_users -= 1
            while _shortened and not _precise_users:
                operation, before = _shortened.pop()
                operation.fp32_precision = before


@contextmanager
def deterministic_algorithms(wanted: bool) -> Iterator[None]:
    """If ``wanted``, torch sums in a fixed order on a GPU, and warns where it cannot."""
    changing = wanted and not torch.are_deterministic_algorithms_enabled()
    if changing:
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
        torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        yield
    finally:
        if changing:
            torch.use_deterministic_algorithms(False)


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
