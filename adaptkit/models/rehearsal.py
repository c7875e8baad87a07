"""Hearing the same utterances many times, as adaptation does, without repeating the work."""

import hashlib
from collections.abc import Callable

import torch
from torch import Tensor, nn

from adaptkit.models.storage import raw_bytes

# The shares of the frames and of the channels that are blanked, and the frames in one gap.
GAP_SHARE, CHANNEL_SHARE, GAP_FRAMES = 0.1, 0.1, 3


class Memory:
    """Results by the content of the tensors that they were made from."""

    def __init__(self) -> None:
        self._results: dict[bytes, Tensor] = {}

    def recall(self, make: Callable[[], Tensor], *sources: Tensor | None) -> Tensor:
        digests = (b"-" if s is None else hashlib.sha256(raw_bytes(s)).digest() for s in sources)
        if (key := b"".join(digests)) not in self._results:
            with torch.no_grad():
                self._results[key] = make()
        return self._results[key]


class Rehearsed(nn.Module):
    """Frozen convolutions, which run once for each sound.

    Under gradients their output is masked afresh each time, as by SpecAugment. Changing the sound
    itself would cost their work again, and would make it another voice.
    """

    def __init__(self, convolutions: nn.Module) -> None:
        super().__init__()
        self.convolutions, self._memory = convolutions, Memory()

    def forward(self, samples: Tensor) -> Tensor:
        """``(1, channels, T)``."""
        frames = self._memory.recall(lambda: self.convolutions(samples), samples)
        if not torch.is_grad_enabled():
            return frames
        (_, channels, count), device = frames.shape, frames.device
        kept = torch.rand(count // GAP_FRAMES + 2, device=device) >= GAP_SHARE
        kept = kept.repeat_interleave(GAP_FRAMES)[int(torch.randint(GAP_FRAMES, ())) :][:count]
        return frames * kept * (torch.rand(channels, 1, device=device) >= CHANNEL_SHARE)
