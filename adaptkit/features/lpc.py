"""Linear prediction, and its cepstra on a linear or a warped frequency axis."""

import math

import torch
from torch import Tensor

_GRID_POINTS = 256


def levinson(autocorrelation: Tensor) -> Tensor:
    """Solve for the prediction-error filter ``A(z)`` by the Levinson-Durbin recursion.

    Args:
        autocorrelation: Lags ``0..order`` of a positive spectrum, ``(..., order + 1)``.

    Returns:
        ``1, a_1, ..., a_order``, in the same shape.
    """
    error = autocorrelation[..., :1]
    polynomial = torch.ones_like(error)
    for order in range(1, autocorrelation.shape[-1]):
        lags = autocorrelation[..., 1 : order + 1].flip(-1)
        reflection = -(polynomial * lags).sum(-1, keepdim=True) / error
        polynomial = torch.nn.functional.pad(polynomial, (0, 1))
        polynomial = polynomial + reflection * polynomial.flip(-1)
        error = error * (1 - reflection.square())
    return polynomial


def warp(angles: Tensor, alpha: Tensor | float) -> Tensor:
    """Map frequencies in ``[0, pi]`` through a first-order all-pass. ``-alpha`` undoes it."""
    return angles + 2 * torch.atan2(alpha * angles.sin(), 1 - alpha * angles.cos())


def mel_alpha(sample_rate: int) -> float:
    """Find the all-pass coefficient whose warping is closest to the mel scale."""
    angles = torch.linspace(0, math.pi, _GRID_POINTS, device="cpu")
    mels = torch.log1p(angles / math.pi * sample_rate / 2 / 1000)
    candidates = torch.arange(100, device="cpu")[:, None] / 100
    misfit = (warp(angles, candidates) - math.pi * mels / mels[-1]).square().sum(1)
    return int(misfit.argmin()) / 100


def lpc_cepstra(polynomial: Tensor, num_cepstra: int, alpha: float = 0.0) -> Tensor:
    """Take the cosine series of ``log |1 / A|`` along a frequency axis warped by ``alpha``.

    With ``alpha = 0`` these are the usual LPC cepstra. Sampling the envelope avoids the
    truncation that warping a finite cepstrum would bring.

    Args:
        polynomial: Prediction-error filters, ``(..., order + 1)``.
        num_cepstra: How many to return, from the first; the gain term is left out.
        alpha: See :func:`warp`.
    """
    size = polynomial.shape[-1]
    steps = torch.arange(
        max(_GRID_POINTS, size, num_cepstra + 1), dtype=polynomial.dtype, device=polynomial.device
    )
    grid = (steps + 0.5) * math.pi / len(steps)
    phases = steps[:size, None] * warp(grid, -alpha)
    power = (polynomial @ phases.cos()).square() + (polynomial @ phases.sin()).square()
    return power.log() @ (-(grid[:, None] * steps[1 : num_cepstra + 1]).cos() / len(steps))
