"""The Triton back end. Importing this package does not import Triton; ``launch`` does."""

import logging
from functools import cache

import torch

from adaptkit.errors import InputError
from adaptkit.search.layout import Problem

__all__ = ["usable"]

logger = logging.getLogger(__name__)


def usable(problem: Problem, required: bool) -> bool:
    """Whether the kernels can take ``problem``. If not, warn once, or raise if ``required``."""
    device = problem.emissions.device
    obstacle = _missing(device)
    if not obstacle:
        from adaptkit.search.gpu import launch

        obstacle = _fault(device, problem.emissions.dtype, launch.block_size(problem))
    if obstacle and required:
        raise InputError(f'backend="triton" cannot run: {obstacle}. Use backend="auto".')
    if obstacle:
        _warn_once(obstacle)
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
def _fault(device: torch.device, dtype: torch.dtype, block: int) -> str | None:
    """Each type and block size is a build of its own, so each is tried before it is trusted."""
    from adaptkit.search.gpu import probe

    try:
        if probe.matches_reference(device, dtype, block):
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
def _warn_once(obstacle: str) -> None:
    logger.warning("Searching on the CPU instead of the GPU: %s.", obstacle)
