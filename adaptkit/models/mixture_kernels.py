"""Mixture arithmetic for float32 on the CPU.

A Gaussian's log density is a dot product of its coefficients with an expanded frame. Scoring is
a matrix product with the log-sum fused into it. The gradient is the sufficient statistics, and
visits only the few states that have any weight at each frame.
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
    multiply_add,
    splat,
    store,
    sum_of_lanes,
)
from adaptkit.search.cpu.threads import share_out

# Threads take frames in chunks of this many.
_CHUNK_FRAMES = 256
# The sums for this many Gaussians fill the vector registers of AVX2 and of NEON.
_TILE = 6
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
        (count, size), states = expanded.shape, len(offsets) - 1
        table = torch.nn.functional.pad(coefficients, (0, 0, 0, -len(coefficients) % _TILE))
        table = table.view(-1, _TILE, size).mT.contiguous()
        frames, groups = expanded.contiguous(), torch.from_numpy(offsets).long().contiguous()
        scores = expanded.new_empty(count, states)

        def work(chunks: np.ndarray) -> None:
            scratch = frames.new_empty((size + len(table) * _TILE + 1) * LANES)
            addresses = tuple(part.data_ptr() for part in (frames, table, groups, scores, scratch))
            for first in (chunks * _CHUNK_FRAMES).tolist():
                _score(addresses, first, min(first + _CHUNK_FRAMES, count), size, states)

        share_out(work, np.full(-(-count // _CHUNK_FRAMES), _CHUNK_FRAMES * table.numel() // 32))
        return scores

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        expanded, coefficients = ctx.saved_tensors
        by_frame = ctx.needs_input_grad[0]
        sums, frame_sums, _ = accumulate(expanded, coefficients, ctx.offsets, grad, None, by_frame)
        return frame_sums if by_frame else None, sums.float(), None


@kernel
def _score(addresses: tuple[int, ...], begin: int, end: int, size: int, states: int) -> None:
    """Score frames ``begin:end``, one to a lane. The table is ``(G / 6, K, 6)``."""
    frames, table = point(addresses[0], np.float32), point(addresses[1], np.float32)
    offsets, scores = point(addresses[2], np.int64), point(addresses[3], np.float32)
    lanes, zero = point(addresses[4], np.float32), splat(np.float32(0))
    inputs, densities = lanes + LANES, lanes + (1 + size) * LANES
    for t in range(begin, end, LANES):
        count, made = LANES if t + LANES < end else end - t, 0
        for lane in range(LANES):
            frame = frames + (t + (lane if lane < count else 0)) * size
            for k in range(size):
                inputs[k * LANES + lane] = frame[k]
        for state in range(states):
            first, last = offsets[state], offsets[state + 1]
            while made < last:
                a = b = c = d = e = f = zero
                for k in range(size):
                    x, row = load(inputs, k * LANES), table + (made * size + k * _TILE)
                    a, b = multiply_add(x, row[0], a), multiply_add(x, row[1], b)
                    c, d = multiply_add(x, row[2], c), multiply_add(x, row[3], d)
                    e, f = multiply_add(x, row[4], e), multiply_add(x, row[5], f)
                for density in (a, b, c, d, e, f):
                    store(densities, made * LANES, density)
                    made += 1
            peak = load(densities, first * LANES)
            if last > first + 1:
                for gaussian in range(first + 1, last):
                    peak = maximum(load(densities, gaussian * LANES), peak)
                total = zero
                for gaussian in range(first, last):
                    total += exp(load(densities, gaussian * LANES) - peak)
                peak += log(total)
            store(lanes, 0, peak)
            for lane in range(count):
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
                    dot = multiply_add(load(frame, k * LANES), load(row, k * LANES), dot)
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
