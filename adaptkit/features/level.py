"""How loud the speech is: over a whole utterance, or moment by moment.

Energies and levels are natural logs of mean power, ``(B, T)``.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from adaptkit.features.frames import frame_mask

DECIBEL = math.log(10) / 10
"""One decibel as a natural log of power."""

# A click fills about three frames, and must not set the level.
_LOUD_RANK = 5
# Without a least level, a recording of nothing would count as loud throughout.
_LEAST_LEVEL = -120 * DECIBEL

# In seconds: how far the local level looks back and ahead, and how far a syllable's edge lies from
# its peak.
_BEHIND, _AHEAD, _SYLLABLE = 3.0, 0.6, 0.25
# In decibels: how much weaker than its neighbours a syllable may be before the level follows it.
_UNSTRESSED = 6.0
# In decibels above the background: peaks begin to count, count fully, and are expected.
_FAINT, _CLEAR, _EXPECTED = 5.0, 10.0, 35.0


def loud_level(energy: Tensor, lengths: Tensor) -> Tensor:
    """Measure each utterance's loud frames by the fifth loudest, ``(B, 1)``."""
    energy = energy.masked_fill(~frame_mask(lengths, energy.shape[1]), -math.inf)
    loudest = energy.topk(min(_LOUD_RANK, energy.shape[1])).values
    return loudest.gather(1, lengths.clamp(1, _LOUD_RANK)[:, None] - 1).clamp(min=_LEAST_LEVEL)


def local_level(energy: Tensor, lengths: Tensor, hop_seconds: float) -> tuple[Tensor, Tensor]:
    """Measure the loud frames of the last 3 s and the next 0.6 s.

    Something much louder on only one side, such as a bang or another talker, does not count.

    Returns:
        The level, and what to add to it where nothing stands out from the background, so that
        steady noise of any loudness counts as quiet.
    """
    behind, ahead, edge = (round(s / hop_seconds) for s in (_BEHIND, _AHEAD, _SYLLABLE))
    real = frame_mask(lengths, energy.shape[1])
    energy = energy.clamp(min=_LEAST_LEVEL)
    lasting = -_sliding_max((-energy).where(real, -math.inf), _LOUD_RANK - 2, 0)
    lasting = lasting.where(real, _LEAST_LEVEL)
    before, after = _sliding_max(lasting, behind, edge), _sliding_max(lasting, edge, ahead)
    widest, nearest = before.maximum(after), before.minimum(after)
    # The loudest level that holds throughout some stretch around the frame, as speech never does.
    troughs = -_sliding_max(-energy.where(real, _LEAST_LEVEL), 0, ahead, beyond=-_LEAST_LEVEL)
    background = _sliding_max(troughs, ahead, 0)

    def standing_out(peak: Tensor) -> Tensor:
        return (((peak - background) / DECIBEL - _FAINT) / (_CLEAR - _FAINT)).clamp(0, 1)

    level = widest.lerp(widest.minimum(nearest + _UNSTRESSED * DECIBEL), standing_out(nearest))
    return level, (1 - standing_out(widest)) * _EXPECTED * DECIBEL


def running_peak(relative_energy: Tensor, hop_seconds: float) -> Tensor:
    """Follow the recent peak, looking 0.25 s ahead and letting go at 5 dB a second.

    It stays within 10 dB of the loud level, or a long pause would be raised to pass for speech.
    """
    coming = _sliding_max(relative_energy.clamp(min=-10 * DECIBEL), 0, round(0.25 / hop_seconds))
    decay = torch.arange(coming.shape[1], device=coming.device) * (5 * DECIBEL * hop_seconds)
    return (coming + decay).cummax(1).values - decay


def speech_weights(relative_energy: Tensor) -> Tensor:
    """Weigh frames from 1, within 20 dB of the loud level, to 0 at 30 dB below it."""
    return ((relative_energy / DECIBEL + 30) / 10).clamp(0, 1)


def _sliding_max(values: Tensor, behind: int, ahead: int, beyond: float = -math.inf) -> Tensor:
    """In ``log2`` of the window's length in passes."""
    values, span, size = (
        functional.pad(values, (behind, ahead), value=beyond),
        1,
        behind + ahead + 1,
    )
    while step := min(span, size - span):
        values, span = values[:, :-step].maximum(values[:, step:]), span + step
    return values
