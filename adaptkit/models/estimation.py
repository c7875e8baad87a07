"""Maximum-likelihood and MAP updates of Gaussian mixtures. Gradients pass through them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from adaptkit.models.mixtures import GaussianMixture
from adaptkit.models.statistics import GaussianStats

# With fewer frames than this, a Gaussian keeps its mean and covariance.
_LEAST_FRAMES = 3.0
_LEAST_WEIGHT = 1e-5


class UpdateReport(NamedTuple):
    floored: int  # Gaussians that met the variance floor
    starved: int  # Gaussians that had too little data to change


@torch.no_grad()
def update_mixture(mixture: GaussianMixture, stats: GaussianStats, floor: Tensor) -> UpdateReport:
    """The M step, in place. A Gaussian or a state without data keeps its parameters.

    Args:
        mixture: The mixtures that the statistics were gathered against.
        stats: Their statistics.
        floor: ``(F,)``, the least variance of each feature.
    """
    fed, count = stats.count >= _LEAST_FRAMES, stats.count.clamp(min=_LEAST_FRAMES)
    means = stats.sum_x / count[:, None]
    covariances, floored = _floor(_by_row(stats.scatter(means), 1 / count), floor.double())
    totals = mixture.sum_by_state(stats.count)[mixture.owners]
    weights = (stats.count / totals.clamp(min=1e-10)).clamp(min=_LEAST_WEIGHT)
    for name, value in mixture.encode(means, covariances, weights).items():
        parameter, changed = mixture.get_parameter(name), totals > 0 if name == "logits" else fed
        parameter.copy_(value.where(changed.view(-1, *[1] * (value.dim() - 1)), parameter))
    return UpdateReport(int((floored & fed).sum()), int((~fed).sum()))


@torch.no_grad()
def split_mixture(mixture: GaussianMixture, sizes: list[int]) -> GaussianMixture:
    """Grow each state towards ``sizes`` by splitting its heaviest Gaussians, each at most once."""
    weights, parents, signs, first = mixture.log_weights.tolist(), [], [], 0
    grown = [min(max(new, old), 2 * old) for new, old in zip(sizes, mixture.sizes, strict=True)]
    for old, new in zip(mixture.sizes, grown, strict=True):
        ranked = sorted(range(first, first + old), key=lambda gaussian: -weights[gaussian])
        parents += ranked + ranked[: new - old]
        signs += [1] * (new - old) + [0] * (2 * old - new) + [-1] * (new - old)
        first += old
    result = _resized(mixture, grown)
    result.load_state_dict({name: value[parents] for name, value in mixture.state_dict().items()})
    sides = result.means.new_tensor(signs)
    result.means.add_(0.2 * sides[:, None] * result.variances.sqrt())
    result.logits.sub_(math.log(2) * sides.abs())
    return result


@torch.no_grad()
def blend_mixtures(
    own: GaussianMixture, shared: GaussianMixture, parents: list[int], share: float
) -> GaussianMixture:
    """Give ``share`` of each state's weight to a copy of its parent state in ``shared``."""
    mine = torch.arange(len(own.means)).split(own.sizes)
    theirs = (len(own.means) + torch.arange(len(shared.means))).split(shared.sizes)
    members = [torch.cat([first, theirs[p]]) for first, p in zip(mine, parents, strict=True)]
    result = _resized(own, list(map(len, members)))
    first = own.state_dict() | {"logits": own.log_weights + math.log1p(-share)}
    second = shared.state_dict() | {"logits": shared.log_weights + math.log(share)}
    order = torch.cat(members)
    result.load_state_dict({name: torch.cat([first[name], second[name]])[order] for name in first})
    return result


def map_means(prior: Tensor, stats: GaussianStats, weight: Tensor | float) -> Tensor:
    """Move each mean towards its data, as far as the amount of data warrants.

    ``(weight * prior + sum_x) / (weight + count)`` (Gauvain and Lee, 1994).

    Args:
        prior: Means before adaptation, ``(G, F)``.
        stats: Statistics gathered against the same mixtures.
        weight: How many frames the prior is worth; a tensor must broadcast to ``(G, F)``.
    """
    count = stats.count[:, None]
    return prior + (stats.sum_x - count * prior) / (weight + count).clamp(min=1e-10)


def map_covariances(
    prior_means: Tensor, prior: Tensor, stats: GaussianStats, mean_weight: float, weight: float
) -> Tensor:
    """The covariances that go with :func:`map_means` (Tsurumi and Nakagawa, equation 9).

    ``(sum_xx - (a + N) m m' + b prior + a m0 m0') / (b + N)`` for ``a = mean_weight`` and
    ``b = weight``, rearranged as a sum of positive terms.
    """
    means = map_means(prior_means, stats, mean_weight)
    moved = stats.outer(means - prior_means, means - prior_means)
    total = stats.scatter(means) + mean_weight * moved + weight * prior
    return _by_row(total, 1 / (weight + stats.count))


def map_weights(mixture: GaussianMixture, stats: GaussianStats, weight: float) -> Tensor:
    """Mixture weights ``(G,)`` under a Dirichlet prior that is worth ``weight`` frames a state."""
    counts = weight * mixture.log_weights.exp() + stats.count
    return counts / mixture.sum_by_state(counts)[mixture.owners]


def _resized(mixture: GaussianMixture, sizes: list[int]) -> GaussianMixture:
    arguments: dict[str, Any] = mixture.arguments | {"sizes": sizes}
    return type(mixture)(**arguments).to(mixture.means)


def _by_row(values: Tensor, factors: Tensor) -> Tensor:
    return values * factors.view(-1, *[1] * (values.dim() - 1))


def _floor(covariances: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest covariances that are at least ``diag(floor)``, and which ones changed."""
    if covariances.dim() == 2:
        return covariances.maximum(floor), (covariances < floor).any(1)
    scale = floor.sqrt()[:, None] * floor.sqrt()
    values, vectors = torch.linalg.eigh(covariances / scale)
    return (vectors * values.clamp(min=1)[:, None]) @ vectors.mT * scale, (values < 1).any(1)
