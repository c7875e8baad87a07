"""Mixture arithmetic for float32 on the CPU.

A Gaussian's log density is a dot product of its coefficients with an expanded frame. Scoring is
one matrix product and a fused log-sum. The gradient is the sufficient statistics, and visits only
the few states that have any weight at each frame.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from adaptkit.errors import InputError
from adaptkit.search.cpu.compiling import kernel, larger
from adaptkit.search.cpu.memory import point
from adaptkit.search.cpu.simd import (
    LANES,
    exp,
    load,
    log,
    maximum,
    splat,
    store,
    sum_of_lanes,
)
from adaptkit.search.cpu.threads import share_out

# The product of this many frames is still in cache when the log-sum reads it.
_CHUNK_FRAMES = 256
# A share of the largest weight that is too small to show in a float32 gradient.
_NEGLIGIBLE = 1e-7
_NOTHING = np.float32(-np.inf)


def score(expanded: Tensor, coefficients: Tensor, offsets: np.ndarray) -> Tensor:
    """Score ``(N, K)`` frames by ``(G, K)`` Gaussians, which ``offsets`` groups into ``P``."""
    return _Score.apply(expanded, coefficients, offsets)


def accumulate(
    expanded: Tensor,
    coefficients: Tensor,
    offsets: np.ndarray,
    weights: Tensor,
    columns: Tensor | None,
    by_frame: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """The float32 CPU form of ``GaussianMixture._accumulate``."""
    (count, size), gaussians = expanded.shape, len(coefficients)
    spare = -size % LANES
    frames, table = (
        (torch.nn.functional.pad(part, (0, spare)) if spare else part).detach().contiguous().numpy()
        for part in (expanded, coefficients)
    )
    shares = weights.detach().float().contiguous().numpy()
    states = None if columns is None else columns.long().contiguous().numpy()
    # The kernel checks no index.
    if len(shares) != count or (states is not None and states.shape != shares.shape):
        raise InputError(f"There are {count} frames, but weights for {len(shares)}.")
    if states is not None and states.max(initial=0) >= len(offsets) - 1:
        raise InputError(f"There are {len(offsets) - 1} states, so none is number {states.max()}.")
    least = _NEGLIGIBLE * float(max(shares.max(initial=0), -shares.min(initial=0)))
    frame_sums = np.zeros((count if by_frame else 0, size + spare), np.float32)
    # Fixed parts, summed in order, keep the result independent of the number of threads.
    parts = min(4, 1 + count // 4096)
    sums, totals = np.zeros((parts, *table.shape)), np.zeros(parts)
    offsets = np.ascontiguousarray(offsets, np.int64)

    def work(chosen: np.ndarray) -> None:
        scratch = np.empty(gaussians + LANES, np.float32)
        for part in chosen.tolist():
            arrays = frames, table, offsets, shares, states, sums[part], frame_sums, scratch
            addresses = tuple(0 if a is None or not a.size else a.ctypes.data for a in arrays)
            rows = count * part // parts, count * (part + 1) // parts
            totals[part] = _accumulate(addresses, *rows, size + spare, shares.shape[1], least)

    share_out(work, np.full(parts, count // parts * 2 * size))
    for part in range(1, parts):
        sums[0] += sums[part]
    by_gaussian, by_row = (torch.from_numpy(part)[:, :size] for part in (sums[0], frame_sums))
    return by_gaussian, by_row, torch.tensor(totals.sum())


class _Score(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, expanded: Tensor, coefficients: Tensor, offsets: np.ndarray) -> Tensor:
        ctx.save_for_backward(expanded, coefficients)
        ctx.offsets = offsets
        states, offsets = len(offsets) - 1, np.ascontiguousarray(offsets, np.int64)
        scores = expanded.new_empty(len(expanded), states)
        # The last vector of the last row may run over, and one more vector is scratch space.
        buffer = expanded.new_empty(len(coefficients) * _CHUNK_FRAMES + 2 * LANES)
        for first in range(0, len(expanded), _CHUNK_FRAMES):
            chunk = expanded[first : first + _CHUNK_FRAMES]
            product = buffer[LANES : LANES + len(coefficients) * len(chunk)].view(-1, len(chunk))
            torch.mm(coefficients, chunk.T, out=product)
            rows = scores.data_ptr() + first * states * scores.element_size()
            _log_sums(buffer.data_ptr(), offsets.ctypes.data, rows, states, len(chunk))
        return scores

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        expanded, coefficients = ctx.saved_tensors
        by_frame = ctx.needs_input_grad[0]
        sums, frame_sums, _ = accumulate(expanded, coefficients, ctx.offsets, grad, None, by_frame)
        return frame_sums if by_frame else None, sums.float(), None


@kernel
def _log_sums(buffer: int, groups: int, result: int, states: int, frames: int) -> None:
    """From ``(G, frames)`` log densities, after one spare vector, to ``(frames, P)`` scores."""
    lanes, scores = point(buffer, np.float32), point(result, np.float32)
    offsets = point(groups, np.int64)
    for state in range(states):
        first, last = offsets[state], offsets[state + 1]
        for t in range(0, frames, LANES):
            product = lanes + (LANES + t)
            peak = load(product, first * frames)
            if last > first + 1:
                for gaussian in range(first + 1, last):
                    peak = maximum(load(product, gaussian * frames), peak)
                total = splat(np.float32(0))
                for gaussian in range(first, last):
                    total += exp(load(product, gaussian * frames) - peak)
                peak += log(total)
            store(lanes, 0, peak)
            for lane in range(LANES if t + LANES < frames else frames - t):
                scores[(t + lane) * states + state] = lanes[lane]


@kernel
def _accumulate(
    addresses: tuple[int, ...], begin: int, end: int, size: int, slots: int, least: float
) -> float:
    """Add frames ``begin:end`` to the sums. An array that is not wanted has the address 0."""
    frames, coefficients = point(addresses[0], np.float32), point(addresses[1], np.float32)
    offsets, weights = point(addresses[2], np.int64), point(addresses[3], np.float32)
    columns, sums = point(addresses[4], np.int64), point(addresses[5], np.float64)
    frame_sums, shares = point(addresses[6], np.float32), point(addresses[7], np.float32)
    zero, vectors, likelihood = splat(np.float32(0)), size // LANES, 0.0
    for t in range(begin, end):
        frame = frames + t * size
        for slot in range(slots):
            weight = np.float64(weights[t * slots + slot])
            if abs(weight) <= least:
                continue
            state = columns[t * slots + slot] if addresses[4] else slot
            first, count = offsets[state], offsets[state + 1] - offsets[state]
            peak = _NOTHING
            for gaussian in range(count):
                row, dot = coefficients + (first + gaussian) * size, zero
                for k in range(vectors):
                    dot += load(frame, k * LANES) * load(row, k * LANES)
                shares[gaussian] = density = sum_of_lanes(dot)
                peak = larger(peak, density)
            store(shares, count, _NOTHING)
            total = 0.0
            for gaussian in range(0, count, LANES):
                store(shares, gaussian, exp(load(shares, gaussian) - peak))
                total += sum_of_lanes(splat(0.0) + load(shares, gaussian))
            likelihood += weight * (peak + log(total))
            for gaussian in range(count):
                if shares[gaussian] < _NEGLIGIBLE * total:
                    continue
                share, row = shares[gaussian] * weight / total, (first + gaussian) * size
                for k in range(vectors):
                    added = splat(share) * load(frame, k * LANES)
                    store(sums, row + k * LANES, load(sums, row + k * LANES) + added)
                if addresses[6]:
                    for k in range(vectors):
                        place = t * size + k * LANES
                        term = share * load(coefficients, row + k * LANES)
                        store(frame_sums, place, load(frame_sums, place) + term)
    return likelihood
