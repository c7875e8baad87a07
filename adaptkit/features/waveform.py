"""A front end for networks that hear the samples themselves."""

import torch
from torch import Tensor
from torch.nn import functional

from adaptkit.features.extractor import FeatureExtractor
from adaptkit.features.frames import frame_mask, zero_padding


class WaveformFrames(FeatureExtractor):
    """A frame holds its own hop of samples, the next hop, and how many of those are real.

    So any run of frames gives its waveform back, with the samples after the last whole hop.
    """

    cached = False

    def __init__(self, sample_rate: int, hop_seconds: float) -> None:
        super().__init__(sample_rate, hop_seconds, 2 * round(hop_seconds * sample_rate) + 1)

    def _static(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        hop, count = self.hop, self.count_frames(waveforms.shape[1])
        samples = waveforms * frame_mask(lengths, waveforms.shape[1])
        frames = functional.pad(samples, (0, 2 * hop)).unfold(1, 2 * hop, hop)[:, :count]
        real = (lengths[:, None] - hop * torch.arange(count, device=lengths.device)).clamp(
            0, 2 * hop
        )
        lengths = self.count_frames(lengths)
        return zero_padding(torch.cat([frames, real[..., None].to(frames)], 2), lengths), lengths

    def finish(self, static: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        return static, lengths.to(static.device)


def waveform_of(frames: Tensor) -> Tensor:
    """The samples of ``(T, F)`` frames, none of which is padding."""
    return torch.cat(
        [frames[:-1, : frames.shape[1] // 2].flatten(), frames[-1, : int(frames[-1, -1])]]
    )
