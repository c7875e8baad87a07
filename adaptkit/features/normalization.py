"""Means and variances for CMVN, of features ``(B, T, F)`` whose frames have weights ``(B, T)``."""

import torch
from torch import Tensor

_VARIANCE_FLOOR = 1e-6


def shrunk_mean(values: Tensor, weights: Tensor, prior: Tensor, prior_frames: Tensor) -> Tensor:
    """``(sum + prior_frames * prior) / (count + prior_frames)`` of each utterance, ``(B, 1, F)``.

    The plain mean of one short word is mostly the word, and says little about the channel.
    """
    weights = weights[..., None]
    count = weights.sum(1, keepdim=True) + prior_frames
    return prior + (weights * (values - prior)).sum(1, keepdim=True) / count.clamp(min=1)


def sliding_moments(
    values: Tensor, weights: Tensor, variance: Tensor, prior_frames: Tensor, reach: tuple[int, int]
) -> tuple[Tensor, Tensor]:
    """The mean and variance over ``reach`` frames behind and ahead of each, both ``(B, T, F)``.

    As in :func:`shrunk_mean`, they are drawn towards a prior: a mean of 0, and ``variance``.
    """
    behind, ahead = reach
    terms = torch.cat([torch.ones_like(values[..., :1]), values, values.square()], -1)
    # An hour's running sum has too few digits left in float32.
    totals = (weights[..., None] * terms).mT.double()
    totals = torch.nn.functional.pad(totals, (behind + 1, ahead)).cumsum(-1)
    sums = (totals[..., behind + ahead + 1 :] - totals[..., : values.shape[1]]).to(values).mT
    own, first, second = sums.split([1, values.shape[2], values.shape[2]], -1)
    count = (own + prior_frames).clamp(min=1)
    mean = first / count
    return mean, (second - mean * (2 * first - own * mean) + (count - own) * variance) / count


def recursive_mean(values: Tensor, steps: Tensor, start: Tensor) -> Tensor:
    """``mean[t] = (1 - step[t]) * mean[t - 1] + step[t] * value[t]``, in ``log2(T)`` passes.

    Args:
        values: ``(B, T, F)``. The result has the same shape.
        steps: ``(B, T)``, between 0 and 1.
        start: The mean before the first frame, ``(F,)``.
    """
    kept, total = 1 - steps[..., None], steps[..., None] * values
    span = 1
    while span < values.shape[1]:
        earlier = (0, 0, span, -span)
        total = total + kept * torch.nn.functional.pad(total, earlier)
        kept = kept * torch.nn.functional.pad(kept, earlier, value=1.0)
        span *= 2
    return total + kept * start


def inverse_deviation(variance: Tensor) -> Tensor:
    """``1 / sqrt(variance)``, finite for a constant feature."""
    return variance.clamp(min=_VARIANCE_FLOOR).rsqrt()


class Moments:
    """The weighted mean and variance of a stream of batches, in float64."""

    def __init__(self, like: Tensor) -> None:
        self._sums = like.new_zeros(3, len(like), dtype=torch.float64)

    def add(self, values: Tensor, weights: Tensor) -> None:
        """Count ``values (B, T, F)`` with ``weights (B, T)``."""
        values, weights = values.flatten(0, 1).double(), weights.flatten().double()
        count = weights.sum().expand(values.shape[1])
        self._sums += torch.stack([count, weights @ values, weights @ values.square()]).to(
            self._sums
        )

    @property
    def mean(self) -> Tensor:
        return self._sums[1] / self._sums[0].clamp(min=1e-10)

    @property
    def variance(self) -> Tensor:
        """The variance, or 1 for a feature that has not varied and so gives no scale."""
        variance = self._sums[2] / self._sums[0].clamp(min=1e-10) - self.mean.square()
        return variance.where(variance > _VARIANCE_FLOOR, 1.0)
