"""The frame grid: frame ``t`` is centred on ``(t + 0.5) * hop``, so boundaries are ``t * hop``."""

from collections.abc import Iterator
from typing import TypeVar

import torch
from torch import Tensor

Count = TypeVar("Count", int, Tensor)

# On a CPU a chunk should stay in cache; elsewhere it should fill the device.
_CPU_CHUNK_FRAMES = 1024
_DEVICE_CHUNK_FRAMES = 32768


def count_frames(num_samples: Count, hop: int) -> Count:
    """Count the whole hops in a recording. Even the shortest recording gets one frame."""
    return num_samples // hop + (num_samples < hop)


def frame_mask(lengths: Tensor, num_frames: int) -> Tensor:
    """Tell real frames from padding, ``(B,) -> (B, T)``."""
    return torch.arange(num_frames, device=lengths.device) < lengths[:, None]


def zero_padding(features: Tensor, lengths: Tensor) -> Tensor:
    return features.where(frame_mask(lengths, features.shape[1])[..., None], 0.0)


def frame_chunks(waveforms: Tensor, lengths: Tensor, window: int, hop: int) -> Iterator[Tensor]:
    """Cut waveforms into overlapping frames, a stretch at a time so that memory stays small.

    Each recording is mirrored at its own two ends, and its padding is never read.

    Args:
        waveforms: ``(B, N)``.
        lengths: Samples in each recording, ``(B,)``.
        window: Samples in a frame.
        hop: Samples between frames.

    Yields:
        Consecutive runs of frames, ``(B, frames, window)``, each frame less its mean.
    """
    if waveforms.shape[1] == 0:
        waveforms = waveforms.new_zeros(len(waveforms), 1)
    total = count_frames(waveforms.shape[1], hop)
    budget = _CPU_CHUNK_FRAMES if waveforms.is_cpu else _DEVICE_CHUNK_FRAMES
    step = max(budget // len(waveforms), 16)
    for first in range(0, total, step):
        start = first * hop + hop // 2 - window // 2
        stop = start + (min(step, total - first) - 1) * hop + window
        index = torch.arange(start, stop, device=waveforms.device)
        index[: max(-start, 0)].neg_().sub_(1)
        index = torch.minimum(index, 2 * lengths[:, None] - 1 - index).clamp_(min=0)
        samples = waveforms.gather(1, index).masked_fill_(lengths[:, None] == 0, 0)
        frames = samples.unfold(1, window, hop)
        yield frames - frames.mean(-1, keepdim=True)


def deltas(features: Tensor, lengths: Tensor) -> Tensor:
    """Fit a slope to each five frames, repeating an utterance's first and last frame.

    Args:
        features: ``(B, T, F)``. The result has the same shape.
        lengths: ``(B,)``.
    """
    index = torch.arange(-2, features.shape[1] + 2, device=features.device)
    index = torch.minimum(index, lengths[:, None] - 1).clamp(min=0)
    wide = features.gather(1, index[..., None].expand(-1, -1, features.shape[2]))
    return (wide[:, 3:-1] - wide[:, 1:-3] + 2 * (wide[:, 4:] - wide[:, :-4])) / 10
