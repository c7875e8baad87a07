"""Normalisers that take no notice of gain, or of the silence around the speech.

Energies are natural logs of mean power, ``(B, T)``. Features are ``(B, T, F)``.
"""

import math

import torch
from torch import Tensor

from adaptkit.features.frames import frame_mask

DECIBEL = math.log(10) / 10
"""One decibel as a natural log of power."""

# A click fills about three frames, and must not set the level.
_LOUD_RANK = 5
# Without a least level, a recording of nothing would count as loud throughout.
_LEAST_LEVEL = -120 * DECIBEL
_VARIANCE_FLOOR = 1e-6


def loud_level(energy: Tensor, lengths: Tensor) -> Tensor:
    """Measure each utterance's loud frames by the fifth loudest, ``(B, 1)``."""
    energy = energy.masked_fill(~frame_mask(lengths, energy.shape[1]), -math.inf)
    loudest = energy.topk(min(_LOUD_RANK, energy.shape[1])).values
    return loudest.gather(1, lengths.clamp(1, _LOUD_RANK)[:, None] - 1).clamp(min=_LEAST_LEVEL)


def speech_weights(relative_energy: Tensor) -> Tensor:
    """Weigh frames from 1, within 20 dB of the loud level, to 0 at 30 dB below it."""
    return ((relative_energy / DECIBEL + 30) / 10).clamp(0, 1)


def running_peak(relative_energy: Tensor, hop_seconds: float) -> Tensor:
    """Follow the recent peak, looking 0.25 s ahead and letting go at 5 dB a second.

    It stays within 10 dB of the loud level, or a long pause would be raised to pass for speech.
    """
    ahead = round(0.25 / hop_seconds)
    bounded = relative_energy.clamp(min=-10 * DECIBEL)
    padded = torch.nn.functional.pad(bounded, (0, ahead), value=-10 * DECIBEL)
    coming = padded.unfold(1, ahead + 1, 1).amax(-1)
    decay = torch.arange(coming.shape[1], device=coming.device) * (5 * DECIBEL * hop_seconds)
    return (coming + decay).cummax(1).values - decay


def shrunk_mean(values: Tensor, weights: Tensor, prior: Tensor, prior_frames: Tensor) -> Tensor:
    """``(sum + prior_frames * prior) / (count + prior_frames)`` of each utterance, ``(B, 1, F)``.

    The plain mean of one short word is mostly the word, and says little about the channel.
    """
    weights = weights[..., None]
    count = weights.sum(1, keepdim=True) + prior_frames
    return prior + (weights * (values - prior)).sum(1, keepdim=True) / count.clamp(min=1)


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
