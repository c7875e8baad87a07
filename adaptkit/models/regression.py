"""Linear transforms of Gaussians' means, and the classes of Gaussians that share one."""

import torch
from torch import Tensor, nn

from adaptkit.models.mixtures import GaussianMixture
from adaptkit.models.statistics import GaussianStats, TransformStats
from adaptkit.models.transforms import identity_like, restricted

_CLUSTERING_ROUNDS = 10


def regression_statistics(means: Tensor, variances: Tensor, stats: GaussianStats) -> TransformStats:
    """Statistics for a transform of ``z = [mean, 1]`` that these ``(G, F)`` Gaussians share."""
    extended = nn.functional.pad(means.double(), (0, 1), value=1.0)
    linear = (stats.sum_x / variances).T @ extended
    weights = (stats.count[:, None] / variances).T
    quadratic = torch.stack([(extended.T * row) @ extended for row in weights])
    return TransformStats(stats.count.sum(), linear, quadratic)


@torch.no_grad()
def expected_statistics(mixture: GaussianMixture, num_states: int) -> TransformStats:
    """fMLLR's statistics for one frame drawn from the first ``num_states`` states.

    The identity fits them best, so a multiple of them is a prior that holds a transform near it.
    """
    means, variances = mixture.means.double(), mixture.variances.double()
    shares = mixture.log_weights.exp().double() * (mixture.owners < num_states) / num_states
    sums = shares[:, None] * means
    stats = regression_statistics(means, variances, GaussianStats(shares, sums, sums))
    scatter = nn.functional.pad((shares[:, None] / variances).T @ variances, (0, 1))
    return TransformStats(stats.count, stats.linear, stats.quadratic + scatter.diag_embed())


def mean_transform(stats: TransformStats, free: Tensor) -> Tensor:
    """The likeliest ``[A, b]``, ``(F, F + 1)``, by weighted least squares for each row.

    Args:
        stats: From :func:`regression_statistics`.
        free: From ``choose_structure``. The other entries keep the identity's values.
    """
    fixed = identity_like(stats) * ~free
    linear = (stats.linear - (stats.quadratic @ fixed[..., None])[..., 0]) * free
    return fixed + torch.linalg.solve(restricted(stats.quadratic, free), linear[..., None])[..., 0]


@torch.no_grad()
def regression_tree(points: Tensor, leaves: int) -> list[Tensor]:
    """Cluster ``(N, F)`` points by halving the most scattered class, up to ``leaves`` classes.

    Returns:
        The members of every node. The root comes first, and each parent before its children.
    """
    nodes = [torch.arange(len(points), device=points.device)]
    scatters = {0: _scatter(points)}
    while len(scatters) < leaves and max(scatters.values()) > 0:
        widest = max(scatters, key=scatters.__getitem__)
        members = nodes[widest]
        side = _halve(points[members])
        if side.all() or not side.any():
            scatters[widest] = 0.0
            continue
        del scatters[widest]
        for child in members[side], members[~side]:
            scatters[len(nodes)] = _scatter(points[child])
            nodes.append(child)
    return nodes


def _scatter(points: Tensor) -> float:
    return float((points - points.mean(0)).square().sum())


def _halve(points: Tensor) -> Tensor:
    """Two-means, starting from a cut across the principal axis so that nothing is drawn."""
    centered = points - points.mean(0)
    side = centered @ torch.linalg.eigh(centered.T @ centered)[1][:, -1] > 0
    for _ in range(_CLUSTERING_ROUNDS):
        first, second = points[side].mean(0), points[~side].mean(0)
        side = (points - (first + second) / 2) @ (first - second) > 0
    return side
