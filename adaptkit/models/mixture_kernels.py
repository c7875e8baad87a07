"""Mixture arithmetic for float32 on the CPU.

A Gaussian's log density is a dot product of its coefficients with an expanded frame. Scoring is
one matrix product and a fused log-sum. The gradient is the sufficient statistics, and visits only
the few states that have any weight at each frame.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from adaptkit.search.cpu.threads import share_out
from adaptkit.search.cpu.vectormath import exp_single, kernel, larger, log, reordered

# The product of this many frames is still in cache when the log-sum reads it.
_CHUNK_FRAMES = 256
# A share of the largest weight that is too small to show in a float32 gradient.
_NEGLIGIBLE = 1e-7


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
    frames, table = expanded.detach().numpy(), coefficients.detach().contiguous().numpy()
    shares = weights.detach().float().contiguous().numpy()
    states = np.empty((0, 1), np.int64) if columns is None else columns.contiguous().numpy()
    least = _NEGLIGIBLE * max(shares.max(initial=0), -shares.min(initial=0))
    frame_sums = np.zeros((len(frames) if by_frame else 0, frames.shape[1]), np.float32)
    # Fixed parts, summed in order, keep the result independent of the number of threads.
    edges = np.linspace(0, len(frames), 1 + min(4, 1 + len(frames) // 2048)).astype(np.int64)
    sums, totals = np.zeros((len(edges) - 1, *table.shape)), np.zeros(len(edges) - 1)

    def work(parts: np.ndarray) -> None:
        for part in parts:
            rows = slice(edges[part], edges[part + 1])
            inputs = frames[rows], table, offsets, shares[rows], states[rows], least
            totals[part] = _accumulate(*inputs, sums[part], frame_sums[rows])

    share_out(work, np.diff(edges) * 4 * frames.shape[1])
    return torch.from_numpy(sums.sum(0)), torch.from_numpy(frame_sums), torch.tensor(totals.sum())


class _Score(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, expanded: Tensor, coefficients: Tensor, offsets: np.ndarray) -> Tensor:
        ctx.save_for_backward(expanded, coefficients)
        ctx.offsets = offsets
        scores = expanded.new_empty(len(expanded), len(offsets) - 1)
        buffer, rows = expanded.new_empty(len(coefficients) * _CHUNK_FRAMES), scores.numpy()
        for first in range(0, len(expanded), _CHUNK_FRAMES):
            chunk = expanded[first : first + _CHUNK_FRAMES]
            product = buffer[: len(coefficients) * len(chunk)].view(-1, len(chunk))
            torch.mm(coefficients, chunk.T, out=product)
            _log_sums(product.numpy(), offsets, rows[first : first + _CHUNK_FRAMES])
        return scores

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        expanded, coefficients = ctx.saved_tensors
        by_frame = ctx.needs_input_grad[0]
        sums, frame_sums, _ = accumulate(expanded, coefficients, ctx.offsets, grad, None, by_frame)
        return frame_sums if by_frame else None, sums.float(), None


@kernel
def _log_sums(product: np.ndarray, offsets: np.ndarray, scores: np.ndarray) -> None:
    frames = product.shape[1]
    peak, total = np.empty(frames, np.float32), np.empty(frames, np.float32)
    for state in range(len(offsets) - 1):
        first, last = offsets[state], offsets[state + 1]
        row = product[first]
        for t in range(frames):
            peak[t], total[t] = row[t], 0
        if last > first + 1:
            for gaussian in range(first + 1, last):
                row = product[gaussian]
                for t in range(frames):
                    total[t] = larger(peak[t], row[t])
                peak, total = total, peak
            for t in range(frames):
                total[t] = 0
            for gaussian in range(first, last):
                row = product[gaussian]
                for t in range(frames):
                    total[t] += exp_single(row[t] - peak[t])
            for t in range(frames):
                peak[t] += log(np.float64(total[t]))
        for t in range(frames):
            scores[t, state] = peak[t]


@reordered
def _accumulate(
    frames: np.ndarray,
    coefficients: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    columns: np.ndarray,
    least: float,
    sums: np.ndarray,
    frame_sums: np.ndarray,
) -> float:
    size, shares, likelihood = frames.shape[1], np.empty(len(coefficients)), 0.0
    for t in range(len(frames)):
        for slot in range(weights.shape[1]):
            if abs(weights[t, slot]) <= least:
                continue
            state = columns[t, slot] if len(columns) else slot
            first, last = np.uint64(offsets[state]), np.uint64(offsets[state + 1])
            peak, total = -np.inf, 0.0
            for gaussian in range(first, last):
                dot = np.float32(0)
                for k in range(size):
                    dot += frames[t, k] * coefficients[gaussian, k]
                shares[gaussian], peak = dot, max(peak, dot)
            for gaussian in range(first, last):
                gap = shares[gaussian] - peak
                shares[gaussian] = 0.0 if gap < -16 else np.exp(gap)
                total += shares[gaussian]
            likelihood += weights[t, slot] * (peak + np.log(total))
            for gaussian in range(first, last):
                if shares[gaussian] == 0:
                    continue
                share = shares[gaussian] * weights[t, slot] / total
                for k in range(size):
                    sums[gaussian, k] += share * frames[t, k]
                if len(frame_sums):
                    for k in range(size):
                        frame_sums[t, k] += np.float32(share) * coefficients[gaussian, k]
    return likelihood
