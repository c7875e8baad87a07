"""Mixture arithmetic for any device and type: fused on a GPU, and else in plain torch.

The arguments are those of ``mixture_kernels``. Nothing here makes the host wait for the device.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from adaptkit.devices import upload
from adaptkit.search import gpu

_GPU_TYPES = ("cuda",)
# Unfused, several tensors hold a number for each frame and Gaussian of a chunk.
_CHUNK_CELLS, _CHUNK_FRAMES = 1 << 25, 16384


def log_sum(values: Tensor, owners: Tensor, count: int) -> Tensor:
    """``(..., G)`` to ``(..., count)``, by ``owners``. What owns nothing gets 0."""
    blank, owners = values.new_zeros(*values.shape[:-1], count), owners.expand(values.shape)
    peak = blank.scatter_reduce(-1, owners, values.detach(), "amax", include_self=False)
    total = blank.scatter_add(-1, owners, (values - peak.gather(-1, owners)).exp())
    return peak + total.masked_fill(total == 0, 1).log()


def score(
    expanded: Tensor, coefficients: Tensor, offsets: np.ndarray, wanted: np.ndarray | None
) -> Tensor:
    """``(B, T, P)``. The states that ``wanted (B, P)`` leaves out for an item score 0."""
    if _fused(expanded):
        return _Score.apply(expanded, coefficients, offsets, wanted)
    return _score_plainly(expanded, coefficients, offsets, wanted)


def score_cells(
    expanded: Tensor, coefficients: Tensor, offsets: np.ndarray, columns: Tensor
) -> Tensor:
    """Score each of ``(N, K)`` frames by the one state in ``columns (N,)``."""
    step = _aligned_step(offsets, expanded)
    parts = zip(expanded.split(step), columns.split(step), strict=True)
    return torch.cat(
        [_own(rows, coefficients, offsets, own)[2].logsumexp(1) for rows, own in parts]
    )


def accumulate(
    expanded: Tensor,
    coefficients: Tensor,
    offsets: np.ndarray,
    weights: Tensor,
    columns: Tensor | None,
    by_frame: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """As ``GaussianMixture._accumulate``. With ``columns``, no other state is touched."""
    weights = weights.to(expanded.dtype)
    if columns is None and _fused(expanded):
        scores = score(expanded[None], coefficients, offsets, None)[0]
        sums = _fused_sums(expanded, coefficients, offsets, scores, weights, True, by_frame)
        return *sums, (weights * scores).sum(dtype=torch.float64)
    by_gaussian = torch.zeros_like(coefficients, dtype=torch.float64)
    likelihood = by_gaussian.new_zeros(())
    terms = torch.empty_like(expanded[: len(expanded) * by_frame])
    step = _dense_step(len(coefficients)) if columns is None else _aligned_step(offsets, expanded)
    for rows in (slice(first, first + step) for first in range(0, len(expanded), step)):
        frames, own = expanded[rows], weights[rows]
        if columns is None:
            owners, densities = upload(_owners(offsets), own.device), frames @ coefficients.T
            scores = log_sum(densities, owners, len(offsets) - 1)
            shares = densities.sub_(scores[:, owners]).exp_().mul_(own[:, owners])
            by_gaussian.addmm_(shares.T.double(), frames.double())
            if by_frame:
                terms[rows] = shares @ coefficients
        else:
            members, table, densities = _own(frames, coefficients, offsets, columns[rows, 0])
            scores = densities.logsumexp(1, keepdim=True)
            shares = (densities - scores).exp() * own
            weighted = shares.double()[..., None] * frames.double()[:, None]
            by_gaussian.index_add_(0, members.flatten(), weighted.flatten(0, 1))
            if by_frame:
                terms[rows] = (shares[:, None] @ table)[:, 0]
        likelihood += (own * scores).sum(dtype=torch.float64)
    return by_gaussian, terms, likelihood


def _owners(offsets: np.ndarray) -> np.ndarray:
    return np.arange(len(offsets) - 1).repeat(np.diff(offsets))


def _dense_step(gaussians: int) -> int:
    return max(min(_CHUNK_FRAMES, _CHUNK_CELLS // max(gaussians, 1)), 1)


def _aligned_step(offsets: np.ndarray, expanded: Tensor) -> int:
    return max(_CHUNK_CELLS // (int(np.diff(offsets).max()) * expanded.shape[1]), 1)


def _own(
    frames: Tensor, coefficients: Tensor, offsets: np.ndarray, columns: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The Gaussians ``(N, M)`` of each frame's state, their coefficients, and their densities."""
    bounds, columns = upload(offsets, frames.device), columns.long()[:, None]
    members = bounds[columns] + torch.arange(int(np.diff(offsets).max()), device=frames.device)
    spare, members = members >= bounds[columns + 1], members.minimum(bounds[columns + 1] - 1)
    table = coefficients[members]
    return members, table, (table @ frames[..., None])[..., 0].masked_fill(spare, -torch.inf)


def _listed(chosen: np.ndarray, spare: int) -> np.ndarray:
    """The places of each row's true values, padded by ``spare``."""
    counts = chosen.sum(1)
    places = np.full((len(chosen), counts.max(initial=0)), spare)
    places[np.arange(places.shape[1]) < counts[:, None]] = chosen.nonzero()[1]
    return places


def _score_plainly(
    expanded: Tensor, coefficients: Tensor, offsets: np.ndarray, wanted: np.ndarray | None
) -> Tensor:
    owners, count, table = _owners(offsets), len(offsets) - 1, coefficients.T
    if wanted is not None:
        members = _listed(wanted[:, owners], -1)
        owners = np.append(owners, count)[members][:, None]
        table = coefficients[upload(members, expanded.device)].mT
    groups, step = upload(owners, expanded.device), _dense_step(len(expanded) * table.shape[-1])
    parts = [log_sum(part @ table, groups, count + 1) for part in expanded.split(step, 1)]
    return torch.cat([part[..., :count] for part in parts], 1)


def _fused(expanded: Tensor) -> bool:
    plain = type(expanded) is Tensor and not torch.compiler.is_compiling()
    suited = plain and expanded.device.type in _GPU_TYPES and expanded.dtype == torch.float32
    return suited and gpu.trusted(_matches, expanded.device, "Scoring mixtures the slow way")


def _fused_sums(
    expanded: Tensor,
    coefficients: Tensor,
    offsets: np.ndarray,
    scores: Tensor,
    weights: Tensor,
    by_gaussian: bool,
    by_frame: bool,
) -> tuple[Tensor, Tensor]:
    from adaptkit.models import mixture_triton

    inputs = expanded, coefficients, upload(offsets, expanded.device), scores, weights
    most, nothing = int(np.diff(offsets).max()), expanded[:0]
    return (
        mixture_triton.sums_by_gaussian(inputs, most) if by_gaussian else nothing,
        mixture_triton.sums_by_frame(inputs) if by_frame else nothing,
    )


class _Score(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        expanded: Tensor,
        coefficients: Tensor,
        offsets: np.ndarray,
        wanted: np.ndarray | None,
    ) -> Tensor:
        from adaptkit.models import mixture_triton

        chosen = np.ones((len(expanded), len(offsets) - 1), bool) if wanted is None else wanted
        tables = (upload(part, expanded.device) for part in (offsets, _listed(chosen, -1)))
        scores = mixture_triton.score(expanded, coefficients, *tables)
        ctx.save_for_backward(expanded, coefficients, scores)
        ctx.offsets, ctx.wanted = offsets, wanted
        return scores

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        (expanded, table, scores), needed = ctx.saved_tensors, ctx.needs_input_grad
        if ctx.wanted is not None:
            weights = weights * upload(ctx.wanted, weights.device)[:, None]
        frames, *rest = (part.flatten(0, 1) for part in (expanded, scores, weights))
        sums, terms = _fused_sums(
            frames, table, ctx.offsets, rest[0], rest[1], needed[1], needed[0]
        )
        by_frame = terms.view(expanded.shape) if needed[0] else None
        return by_frame, sums.float() if needed[1] else None, None, None


def _matches(device: torch.device) -> bool:
    """Whether the kernels agree with float64 on a case of several tiles. This waits."""
    from adaptkit.models import mixture_triton

    rng = np.random.default_rng(0)
    offsets = np.cumsum([0, *rng.integers(1, 3, 70)])
    shapes = (70, 24), (offsets[-1], 24), (70, 70)
    frames, table, weights = (torch.from_numpy(rng.normal(size=shape)) for shape in shapes)
    scores = _score_plainly(frames[None], table, offsets, None)[0]
    expected = scores, *accumulate(frames, table, offsets, weights, None, by_frame=True)[:2]
    frames, table, weights = (part.to(device, torch.float32) for part in (frames, table, weights))
    every = torch.arange(70, device=device)[None]
    scores = mixture_triton.score(frames[None], table, upload(offsets, device), every)[0]
    found = scores, *_fused_sums(frames, table, offsets, scores, weights, True, True)
    pairs = zip(found, expected, strict=True)
    return all(torch.allclose(a.cpu().double(), b, rtol=0, atol=2e-3) for a, b in pairs)
