"""Mixture arithmetic for float32 on the CPU.

A Gaussian's log density is a dot product of its coefficients with an expanded frame. Scoring is
a matrix product with the log-sum fused into it. The gradient is the sufficient statistics, and
visits only the few states that have any weight at each frame.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import binding
from torch import Tensor

from adaptkit.errors import InputError
from adaptkit.features.frames import frame_mask
from adaptkit.search.cpu.compiling import inline, kernel, larger
from adaptkit.search.cpu.memory import Pointer, point, pointers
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
# AVX-512 has registers for twice the frames, which halves the loads for each multiplication.
_PASS_FRAMES = LANES * (2 if binding.get_host_cpu_features().get("avx512f") else 1)
# This many coefficients stay in the second-level cache while a chunk of frames goes by.
_RUN = 1 << 15
# A share of the largest weight that is too small to show in a float32 gradient.
_NEGLIGIBLE = 1e-7
_NOTHING = np.float32(-np.inf)


def score(
    expanded: Tensor,
    coefficients: Tensor,
    offsets: np.ndarray,
    lengths: list[int],
    wanted: np.ndarray | None,
) -> Tensor:
    """Score ``(B, T, K)`` frames by ``(G, K)`` Gaussians, which ``offsets`` groups into ``P``.

    Padding scores 0, and so do the states that ``wanted (B, P)`` leaves out for an item.
    """
    return _Score.apply(expanded, coefficients, offsets, lengths, wanted)


def score_cells(
    expanded: Tensor, coefficients: Tensor, offsets: np.ndarray, columns: Tensor
) -> Tensor:
    """Score each of ``(N, K)`` frames by the one state in ``columns (N,)``."""
    return _ScoreCells.apply(expanded, coefficients, offsets, columns)


def accumulate(
    expanded: Tensor,
    coefficients: Tensor,
    offsets: np.ndarray,
    weights: Tensor,
    columns: Tensor | None,
    by_frame: bool,
    scores: np.ndarray | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """The float32 CPU form of ``GaussianMixture._accumulate``.

    Given ``scores``, shaped like the weights, it writes the log likelihoods there and sums nothing.
    """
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
    parts = min(4, 1 + count // max(4096, 4 * gaussians))
    sums, totals = np.zeros((parts, *table.shape)), np.zeros(parts)
    offsets = np.ascontiguousarray(offsets, np.int64)

    def work(chosen: np.ndarray) -> None:
        scratch = np.empty(gaussians + LANES, np.float32)
        for part in chosen.tolist():
            arrays = frames, table, offsets, shares, states, sums[part], frame_sums, scratch, scores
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
    def forward(
        ctx: Any,
        expanded: Tensor,
        coefficients: Tensor,
        offsets: np.ndarray,
        lengths: list[int],
        wanted: np.ndarray | None,
    ) -> Tensor:
        ctx.save_for_backward(expanded, coefficients)
        ctx.offsets, ctx.lengths = offsets, lengths
        frames, table = (part.detach().contiguous().numpy() for part in (expanded, coefficients))
        # NumPy asks for huge pages, without which touching this memory costs as much as scoring.
        scores = np.zeros((*frames.shape[:2], len(offsets) - 1), np.float32)
        sizes, every = np.diff(offsets), np.ones(len(offsets) - 1, bool)
        jobs = []
        for item, length in enumerate(lengths):
            if wanted is not None or not item:
                chosen = every if wanted is None else wanted[item]
                members = np.pad(np.flatnonzero(chosen.repeat(sizes)), (0, _TILE))
                states = np.flatnonzero(chosen)
                groups = _Groups(len(states), states, np.append(0, sizes[chosen].cumsum()), members)
            for first in range(0, length, _CHUNK_FRAMES):
                rows = item, slice(first, min(first + _CHUNK_FRAMES, length))
                jobs.append((frames[rows], scores[rows], groups))

        def work(numbers: np.ndarray) -> None:
            most = _CHUNK_FRAMES * table.shape[1] + (sizes.max() + 2 * _TILE) * _PASS_FRAMES
            scratch = np.empty(most, np.float32)
            for own, result, groups in map(jobs.__getitem__, numbers.tolist()):
                arrays = own, table, result, scratch
                _score(_Scoring(len(own), own.shape[1], len(sizes), *arrays), groups)

        share_out(work, np.array([own.size * len(g.members) // 32 for own, _, g in jobs], int))
        return torch.from_numpy(scores)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        expanded, coefficients = ctx.saved_tensors
        by_frame, frames = ctx.needs_input_grad[0], expanded.flatten(0, 1)
        real = frame_mask(torch.tensor(ctx.lengths), grad.shape[1])[..., None]
        weights = (grad.where(real, 0) if grad[~real[..., 0]].any() else grad).flatten(0, 1)
        sums, rows, _ = accumulate(frames, coefficients, ctx.offsets, weights, None, by_frame)
        return rows.reshape(expanded.shape) if by_frame else None, sums.float(), None, None, None


class _ScoreCells(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, expanded: Tensor, coefficients: Tensor, offsets: np.ndarray, columns: Tensor
    ) -> Tensor:
        ctx.save_for_backward(expanded, coefficients, columns[:, None])
        ctx.offsets, scores = offsets, np.zeros(len(columns), np.float32)
        ones = torch.ones(len(columns), 1)
        accumulate(expanded, coefficients, offsets, ones, columns[:, None], False, scores)
        return torch.from_numpy(scores)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (expanded, coefficients, columns), by_frame = ctx.saved_tensors, ctx.needs_input_grad[0]
        inputs = expanded, coefficients, ctx.offsets, grad[:, None], columns, by_frame
        sums, rows, _ = accumulate(*inputs)
        return rows if by_frame else None, sums.float(), None, None


class _Scoring(NamedTuple):
    length: int
    size: int
    width: int
    frames: np.ndarray  # (length, size)
    table: np.ndarray  # (G, size)
    scores: np.ndarray  # (length, width)
    scratch: np.ndarray


class _Groups(NamedTuple):
    """The states to score. State ``k`` has the Gaussians ``members[offsets[k]:offsets[k + 1]]``."""

    length: int
    states: np.ndarray
    offsets: np.ndarray
    members: np.ndarray  # with a spare tile at the end


@kernel
def _score(scoring: _Scoring, chosen: _Groups) -> None:
    """Frames go one to a lane. The Gaussians are taken in runs that stay in the cache."""
    job, groups = pointers(scoring), pointers(chosen)
    passes, size = (job.length + _PASS_FRAMES - 1) // _PASS_FRAMES, job.size
    for t in range(passes * _PASS_FRAMES):
        frame, lane = job.frames + min(t, job.length - 1) * size, t % _PASS_FRAMES
        for k in range(size):
            job.scratch[(t - lane) * size + k * _PASS_FRAMES + lane] = frame[k]
    first = 0
    while first < groups.length:
        end = first + 1
        while end < groups.length and (groups.offsets[end] - groups.offsets[first]) * size < _RUN:
            end += 1
        for number in range(passes):
            _score_run(job, groups, first, end, number * _PASS_FRAMES)
        first = end


@inline
def _score_run(job: _Scoring, groups: _Groups, first: int, end: int, t: int) -> None:
    inputs, lanes = job.scratch + t * job.size, job.scratch + _CHUNK_FRAMES * job.size
    densities, ready = lanes + _PASS_FRAMES, 0  # Those ready begin with the state's first.
    for group in range(first, end):
        members = groups.members + groups.offsets[group]
        count = groups.offsets[group + 1] - groups.offsets[group]
        while ready < count:
            _tile(job.table, members + ready, job.size, inputs, densities + ready * _PASS_FRAMES)
            ready += _TILE
        ready -= count
        for half in range(0, _PASS_FRAMES, LANES):
            own = densities + half
            peak = load(own, 0)
            if count > 1:
                for k in range(1, count):
                    peak = maximum(load(own, k * _PASS_FRAMES), peak)
                total = splat(np.float32(0))
                for k in range(count):
                    total += exp(load(own, k * _PASS_FRAMES) - peak)
                peak += log(total)
            store(lanes, half, peak)
            for k in range(ready):
                store(own, k * _PASS_FRAMES, load(own, (count + k) * _PASS_FRAMES))
        scores = job.scores + (t * job.width + groups.states[group])
        for lane in range(min(_PASS_FRAMES, job.length - t)):
            scores[lane * job.width] = lanes[lane]


@inline
def _tile(table: Pointer, members: Pointer, size: int, inputs: Pointer, out: Pointer) -> None:
    """The log densities of six Gaussians at ``_PASS_FRAMES`` frames."""
    p, q, r = table + members[0] * size, table + members[1] * size, table + members[2] * size
    u, v, w = table + members[3] * size, table + members[4] * size, table + members[5] * size
    a = b = c = d = e = f = a2 = b2 = c2 = d2 = e2 = f2 = splat(np.float32(0))
    for k in range(size):
        x = load(inputs, k * _PASS_FRAMES)
        a, b, c = multiply_add(x, p[k], a), multiply_add(x, q[k], b), multiply_add(x, r[k], c)
        d, e, f = multiply_add(x, u[k], d), multiply_add(x, v[k], e), multiply_add(x, w[k], f)
        if _PASS_FRAMES > LANES:
            x = load(inputs, k * _PASS_FRAMES + LANES)
            a2, b2 = multiply_add(x, p[k], a2), multiply_add(x, q[k], b2)
            c2, d2 = multiply_add(x, r[k], c2), multiply_add(x, u[k], d2)
            e2, f2 = multiply_add(x, v[k], e2), multiply_add(x, w[k], f2)
    for row, (low, high) in enumerate(((a, a2), (b, b2), (c, c2), (d, d2), (e, e2), (f, f2))):
        store(out, row * _PASS_FRAMES, low)
        if _PASS_FRAMES > LANES:
            store(out, row * _PASS_FRAMES + LANES, high)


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
            if addresses[8]:
                point(addresses[8], np.float32)[t * slots + slot] = peak + log(total)
                continue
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
