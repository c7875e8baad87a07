"""The Triton back end. Importing this package does not import Triton; ``launch`` does."""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

from adaptkit.errors import InputError
from adaptkit.search.layout import Problem

__all__ = ["trusted", "usable"]

logger = logging.getLogger(__name__)


def usable(problem: Problem, counts: bool, required: bool) -> bool:
    """Whether the kernels can take ``problem``. If not, warn once, or raise if ``required``."""
    device = problem.emissions.device
    if not (obstacle := _missing(device)):
        from adaptkit.search.gpu import launch, probe

        if items := launch.items_at_once(problem, counts):
            block, parts = launch.choose_grid(problem, items)
            build = problem.emissions.dtype, block, parts > 1
            obstacle = _fault(probe.matches_reference, device, *build)
        else:
            obstacle = "one item would need over a quarter of the device's memory"
    if obstacle and required:
        raise InputError(f'backend="triton" cannot run: {obstacle}. Use backend="auto".')
    if obstacle:
        _warn_once("Searching on the CPU instead of the GPU", obstacle)
    return not obstacle


def trusted(check: Callable[[torch.device], bool], device: torch.device, otherwise: str) -> bool:
    """Whether other kernels pass their ``check``, which is run once. If not, warn once."""
    if obstacle := _missing(device) or _fault(check, device):
        _warn_once(otherwise, obstacle)
    return not obstacle


@cache
def _missing(device: torch.device) -> str | None:
    try:
        from adaptkit.search.gpu import launch
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "triton":
            return "Triton is not installed (pip install triton)"
        return _failure(device, error)
    if device.type == "cuda" or (device.type == "cpu" and launch.INTERPRETED):
        return None
    return (
        f"the tensors are on {device}, and Triton needs a CUDA or ROCm GPU "
        "(or CPU tensors, with TRITON_INTERPRET=1 set before Python starts)"
    )


@cache
def _fault(check: Callable[..., bool], device: torch.device, *build: Any) -> str | None:
    """Each type and block size is a build of its own, so each is tried before it is trusted."""
    try:
        if check(device, *build):
            return None
    except torch.OutOfMemoryError:
        # A full device says nothing about the kernels, and must not be remembered.
        raise
    except Exception as error:
        # Triton can fail in many ways: no C compiler, an old driver, an unsupported chip.
        return _failure(device, error)
    return f"the kernels gave a wrong answer to a test case on {device}"


def _failure(device: torch.device, error: Exception) -> str:
    logger.debug("Triton failed on %s.", device, exc_info=error)
    cause = str(error).strip().rpartition("\n")[2]
    return f"Triton failed on {device} ({type(error).__name__}: {cause})"


@cache
def _warn_once(otherwise: str, obstacle: str) -> None:
    logger.warning("%s: %s.", otherwise, obstacle)
