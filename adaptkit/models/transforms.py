"""Estimating linear transforms of the features, and how much of one the data can support."""

from typing import NamedTuple

import torch
from torch import Tensor

from adaptkit.models.statistics import TransformStats

STRUCTURES = ("full", "block", "diagonal", "bias")
"""The forms of a transform ``[A, b]``, richest first. Every one has the bias ``b``."""

# Products of float32 frames are no more exact than this.
_WORST_CONDITION = 1e6
_SWEEPS = 10


class Structure(NamedTuple):
    """Which entries of ``[A, b]`` to estimate.

    Attributes:
        name: One of ``STRUCTURES``.
        free: ``(F, F + 1)`` bool. The other entries keep the identity's values.
        singular: There was data enough for a richer form, but its statistics were singular.
    """

    name: str
    free: Tensor
    singular: bool


def choose_structure(
    stats: TransformStats, blocks: int, frames_per_weight: float, richest: str = "full"
) -> Structure | None:
    """The richest form that the statistics support, or ``None`` if not even a bias.

    Args:
        stats: For one transform.
        blocks: The number of equal blocks in the ``block`` form, such as cepstra and deltas.
        frames_per_weight: Frames needed for each free entry in a row.
        richest: The first of ``STRUCTURES`` to try.
    """
    size, singular = len(stats.linear), False
    index = torch.arange(size, device=stats.linear.device)
    groups = {"full": index * 0, "block": index * blocks // size, "diagonal": index}
    for name in STRUCTURES[STRUCTURES.index(richest) :]:
        free = torch.zeros_like(stats.linear, dtype=torch.bool)
        free[:, -1] = True
        if name != "bias":
            free[:, :-1] = groups[name][:, None] == groups[name]
        if stats.count < frames_per_weight * free[0].sum():
            continue
        matrices = restricted(stats.quadratic.detach(), free)
        scales = matrices.diagonal(dim1=1, dim2=2).clamp(min=1e-300).rsqrt()
        values = torch.linalg.eigvalsh(matrices * scales[:, None] * scales[:, :, None])
        if (values[:, 0] * _WORST_CONDITION > values[:, -1]).all():
            return Structure(name, free, singular)
        singular = True
    return None


def restricted(quadratic: Tensor, free: Tensor) -> Tensor:
    """Each row's matrix, with the identity in place of the entries that are not free."""
    return quadratic.where(free[:, :, None] & free[:, None], torch.diag_embed(~free).to(quadratic))


def identity_like(stats: TransformStats) -> Tensor:
    """``[I, 0]``."""
    return torch.eye(*stats.linear.shape[-2:], dtype=torch.float64, device=stats.linear.device)


def feature_objective(stats: TransformStats, transform: Tensor) -> Tensor:
    """The log likelihood of the transformed features, with its Jacobian, up to a constant."""
    quadratic = torch.einsum("...ij,...ijk,...ik->...", transform, stats.quadratic, transform)
    jacobian = torch.linalg.slogdet(transform[..., :-1])[1]
    return stats.count * jacobian + (transform * stats.linear).sum((-1, -2)) - 0.5 * quadratic


def feature_transform(
    stats: TransformStats,
    free: Tensor,
    start: Tensor | None = None,
    sweeps: int = _SWEEPS,
) -> Tensor:
    """Maximise :func:`feature_objective` row by row (Gales, 1998, appendix B).

    Args:
        stats: For one transform.
        free: From :func:`choose_structure`. A row's diagonal is free, or else only its bias.
        start: Where to begin; by default the identity.
        sweeps: Over all rows. Each raises the objective.

    Returns:
        ``[A, b]``, ``(F, F + 1)`` float64.
    """
    fixed = identity_like(stats) * ~free
    inverses = torch.linalg.inv(restricted(stats.quadratic, free))
    linear = (stats.linear - (stats.quadratic @ fixed[..., None])[..., 0]) * free
    plain = (inverses @ linear[..., None])[..., 0]
    if not free[:, :-1].any():
        return fixed + plain
    start = identity_like(stats) if start is None else start.double() * free
    inverses = inverses[:, :, :-1] * free[:, None, :-1]
    # Thousands of tiny steps follow, each needing the last, which a GPU would only slow down.
    rows, inverses, plain, count = list(start.cpu()), inverses.cpu(), plain.cpu(), stats.count.cpu()
    for _ in range(sweeps):
        # The columns of A's inverse are its cofactors, up to a factor that cancels.
        cofactors = torch.linalg.inv(torch.stack(rows)[:, :-1])
        for i in range(len(rows)):
            column = cofactors[:, i]
            direction = inverses[i] @ column
            a, b = direction[:-1] @ column, plain[i, :-1] @ column
            # Of the two roots, the one that keeps the determinant's sign.
            row = plain[i] + direction * (((b * b + 4 * a * count).sqrt() - b) / (2 * a))
            change = (row - rows[i])[:-1] @ cofactors
            cofactors, rows[i] = cofactors - torch.outer(column, change / (1 + change[i])), row
    return torch.stack(rows).to(fixed.device)
