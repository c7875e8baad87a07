"""Mixture arithmetic for float32 on a GPU, with no number kept for each frame and Gaussian.

A tile is frames by states. It visits each state's first Gaussian, then each one's second, and so
on, so the log-sum needs nothing from other threads. The gradient computes the tiles again. Every
output has one writer and no kernel reads what it writes, so there is neither race nor barrier.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

# Frames and states in a tile of scores, and in one of the gradient, which also has coefficients.
_SCORE_TILE, _SUM_TILE, _WIDE = 64, 32, 128
_CHUNK = tl.constexpr(16)
_NOTHING = tl.constexpr(float("-inf"))


def score(expanded: Tensor, coefficients: Tensor, offsets: Tensor, states: Tensor) -> Tensor:
    """``(B, T, P)`` from ``(B, T, K)``: each item's ``states (B, U)``, padded by -1; the rest 0."""
    (batch, frames, size), width = expanded.shape, len(offsets) - 1
    scores = expanded.new_zeros(batch, frames, width)
    grid = batch * triton.cdiv(frames, _SCORE_TILE), triton.cdiv(states.shape[1], _SCORE_TILE)
    tensors = expanded, coefficients, offsets, states, scores
    _launch(score_states, grid, tensors, frames, size, width, states.shape[1], TILE=_SCORE_TILE)
    return scores


def sums_by_gaussian(inputs: tuple[Tensor, ...], most: int) -> Tensor:
    """``(G, K)`` float64: the expanded frames, weighted by each Gaussian's share of them.

    Args:
        inputs: Expanded frames ``(N, K)``, the coefficients, the offsets, and the scores and the
            weights of the states, both ``(N, P)``.
        most: The Gaussians of the largest state.
    """
    (frames, size), width = inputs[0].shape, inputs[3].shape[1]
    sums = torch.zeros_like(inputs[1], dtype=torch.float64)
    grid = triton.cdiv(width, _SUM_TILE), most, triton.cdiv(size, _WIDE)
    _launch(sum_frames, grid, (*inputs, sums), frames, size, width, TILE=_SUM_TILE, WIDE=_WIDE)
    return sums


def sums_by_frame(inputs: tuple[Tensor, ...]) -> Tensor:
    """``(N, K)``: the coefficients, weighted in the same way."""
    (frames, size), width = inputs[0].shape, inputs[3].shape[1]
    sums = torch.zeros_like(inputs[0], memory_format=torch.contiguous_format)
    grid = triton.cdiv(frames, _SUM_TILE), triton.cdiv(size, _WIDE)
    _launch(sum_gaussians, grid, (*inputs, sums), frames, size, width, TILE=_SUM_TILE, WIDE=_WIDE)
    return sums


def _launch(
    kernel: Any, grid: tuple[int, ...], tensors: tuple[Tensor, ...], *sizes: int, **constants: int
) -> None:
    if all(grid):
        with torch.cuda.device_of(tensors[0]):
            parts = (each.contiguous() for each in tensors)
            kernel[grid](*parts, *sizes, **constants, num_warps=4 if torch.version.hip else 8)


@triton.jit
def _gaussians(offsets: tl.tensor, state: tl.tensor, real: tl.tensor) -> tuple[tl.tensor, ...]:
    """Each state's first Gaussian, and how many it has."""
    first = tl.load(offsets + state, real, 0)
    return first, tl.load(offsets + state + 1, real, 0) - first


@triton.jit
def _densities(
    frames: tl.tensor,
    in_range: tl.tensor,
    gaussians: tl.tensor,
    present: tl.tensor,
    size: tl.tensor,
) -> tl.tensor:
    """Weighted log densities, given pointers to rows of frames and of coefficients, and masks."""
    total = tl.zeros((frames.shape[0], gaussians.shape[0]), tl.float32)
    for first in range(0, size, _CHUNK):
        k = first + tl.arange(0, _CHUNK)
        left = tl.load(frames[:, None] + k[None, :], in_range[:, None] & (k < size)[None, :], 0.0)
        right = tl.load(
            gaussians[None, :] + k[:, None], present[None, :] & (k < size)[:, None], 0.0
        )
        # Large terms cancel here, which TF32 would not survive.
        total = tl.dot(left, right, total, input_precision="ieee")
    return total


@triton.jit(do_not_specialize=["frames", "width", "listed"])
def score_states(
    expanded: tl.tensor,
    coefficients: tl.tensor,
    offsets: tl.tensor,
    states: tl.tensor,
    scores: tl.tensor,
    frames: tl.tensor,
    size: tl.tensor,
    width: tl.tensor,
    listed: tl.tensor,
    TILE: tl.constexpr,
) -> None:
    tiles, lane = tl.cdiv(frames, TILE), tl.arange(0, TILE)
    item, frame = (tl.program_id(0) // tiles).to(tl.int64), tl.program_id(0) % tiles * TILE + lane
    place, row = tl.program_id(1) * TILE + lane, item * frames + frame
    state = tl.load(states + item * listed + place, place < listed, -1)
    first, count = _gaussians(offsets, state, state >= 0)
    peak, total = tl.full((TILE, TILE), _NOTHING, tl.float32), tl.zeros((TILE, TILE), tl.float32)
    for member in range(tl.max(count, 0)):
        gaussians, present = coefficients + (first + member) * size, member < count
        density = _densities(expanded + row * size, frame < frames, gaussians, present, size)
        density = tl.where(present[None, :], density, _NOTHING)
        top = tl.maximum(peak, density)
        base = tl.where(top == _NOTHING, 0.0, top)
        peak, total = top, total * tl.exp(peak - base) + tl.exp(density - base)
    real = (frame < frames)[:, None] & (state >= 0)[None, :]
    result = peak + tl.log(tl.where(real, total, 1.0))
    tl.store(scores + row[:, None] * width + state[None, :], result, real)


@triton.jit
def _shares(
    density: tl.tensor, scores: tl.tensor, weights: tl.tensor, present: tl.tensor
) -> tl.tensor:
    counts = (weights != 0) & present[None, :]
    return weights * tl.exp(tl.where(counts, density - scores, _NOTHING))


@triton.jit(do_not_specialize=["frames", "width"])
def sum_frames(
    expanded: tl.tensor,
    coefficients: tl.tensor,
    offsets: tl.tensor,
    scores: tl.tensor,
    weights: tl.tensor,
    sums: tl.tensor,
    frames: tl.tensor,
    size: tl.tensor,
    width: tl.tensor,
    TILE: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """A program has one Gaussian of each of a tile's states, and takes all the frames."""
    state, k = (
        tl.program_id(0) * TILE + tl.arange(0, TILE),
        tl.program_id(2) * WIDE + tl.arange(0, WIDE),
    )
    first, count = _gaussians(offsets, state, state < width)
    gaussian, present = (first + tl.program_id(1)) * size, tl.program_id(1) < count
    total = tl.zeros((TILE, WIDE), tl.float64)
    for start in range(0, tl.where(tl.program_id(1) < tl.max(count, 0), frames, 0), TILE):
        frame = (start + tl.arange(0, TILE)).to(tl.int64)
        in_range, rows = frame < frames, expanded + frame * size
        cell, real = frame[:, None] * width + state[None, :], in_range[:, None] & present[None, :]
        weight = tl.load(weights + cell, real, 0.0)
        if tl.max(tl.where(weight != 0, 1, 0)) > 0:  # Most states have no weight in most frames.
            density = _densities(rows, in_range, coefficients + gaussian, present, size)
            shares = _shares(density, tl.load(scores + cell, real, 0.0), weight, present)
            terms = tl.load(
                rows[:, None] + k[None, :], in_range[:, None] & (k < size)[None, :], 0.0
            )
            total += tl.dot(tl.trans(shares), terms, input_precision="ieee").to(tl.float64)
    tl.store(sums + gaussian[:, None] + k[None, :], total, present[:, None] & (k < size)[None, :])


@triton.jit(do_not_specialize=["frames", "width"])
def sum_gaussians(
    expanded: tl.tensor,
    coefficients: tl.tensor,
    offsets: tl.tensor,
    scores: tl.tensor,
    weights: tl.tensor,
    sums: tl.tensor,
    frames: tl.tensor,
    size: tl.tensor,
    width: tl.tensor,
    TILE: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """A program has a tile's frames, and takes all the Gaussians."""
    frame = (tl.program_id(0) * TILE + tl.arange(0, TILE)).to(tl.int64)
    in_range, k = frame < frames, tl.program_id(1) * WIDE + tl.arange(0, WIDE)
    total = tl.zeros((TILE, WIDE), tl.float32)
    for start in range(0, width, TILE):
        state = start + tl.arange(0, TILE)
        first, count = _gaussians(offsets, state, state < width)
        cell = frame[:, None] * width + state[None, :]
        real = in_range[:, None] & (state < width)[None, :]
        weight, own = tl.load(weights + cell, real, 0.0), tl.load(scores + cell, real, 0.0)
        for member in range(tl.max(tl.where(weight != 0, count[None, :], 0))):
            rows, present = coefficients + (first + member) * size, member < count
            density = _densities(expanded + frame * size, in_range, rows, present, size)
            terms = tl.load(rows[:, None] + k[None, :], present[:, None] & (k < size)[None, :], 0.0)
            shares = _shares(density, own, weight, present)
            total = tl.dot(shares, terms, total, input_precision="ieee")
    cell = frame[:, None] * size + k[None, :]
    tl.store(sums + cell, total, in_range[:, None] & (k < size)[None, :])
