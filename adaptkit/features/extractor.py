"""The interface of every front end."""

import hashlib
import marshal
from collections.abc import Iterable
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.weak import WeakIdKeyDictionary

from adaptkit.component import Component
from adaptkit.data.sound.audio import digest
from adaptkit.devices import full_precision
from adaptkit.errors import InputError
from adaptkit.features.frames import Count, count_frames, frame_mask, zero_padding
from adaptkit.features.normalization import Moments, inverse_deviation

# A network's convolutions need a few frames' worth of samples.
_LEAST_FRAMES = 8
_digests: WeakIdKeyDictionary = WeakIdKeyDictionary()


class FeatureExtractor(Component):
    """Turns waveforms into frames. Subclass it and write :meth:`extract`.

    The base class puts the frames on the grid, and scales them to unit variance over the training
    speech. Frame ``t`` stands for the time from ``t`` to ``t + 1`` hops.

    Args:
        sample_rate: The rate that waveforms must have, in hertz.
        hop_seconds: Time between frames, rounded to whole samples.
        num_features: The size of a frame.

    Attributes:
        offset_seconds: The time at which the first extracted frame is centred. By default the
            frames are taken to be centred on the waveform.
        context_seconds: How much of the past a stream must give for a frame to be as in a file.
        cached: Whether :meth:`static` is dear enough to keep on disk.
        spectral: Whether frames describe a spectrum, to be warped and checked for a missing band.
        energy_column: Which feature is the log energy, if any is.
        statistics: The tensors that :meth:`fit` sets. :meth:`static` does not depend on them.
    """

    offset_seconds: float | None = None
    context_seconds = 0.0
    cached, spectral, deltas = True, False, 0
    energy_column: int | None = None
    statistics: tuple[str, ...] = ("shift", "scale")
    shift: Tensor
    scale: Tensor

    def __init__(self, sample_rate: int, hop_seconds: float, num_features: int) -> None:
        super().__init__()
        self.sample_rate, self.hop = sample_rate, round(hop_seconds * sample_rate)
        self._resize(num_features)

    def _resize(self, num_features: int) -> None:
        self.register_buffer("shift", torch.zeros(num_features))
        self.register_buffer("scale", torch.ones(num_features))

    def extract(self, waveform: Tensor) -> Tensor:
        """``(samples,)`` to ``(frames, num_features)``. A few frames more or fewer do no harm."""
        raise NotImplementedError

    @property
    def num_features(self) -> int:
        """The size of a finished feature vector."""
        return len(self.shift)

    @property
    def static_size(self) -> int:
        """The size of a vector of :meth:`static`."""
        return self.num_features

    @property
    def device(self) -> torch.device:
        return self.shift.device

    @property
    def hop_seconds(self) -> float:
        """The exact time between frames. Frame ``t`` starts at ``t * hop_seconds``."""
        return self.hop / self.sample_rate

    def frames(self, seconds: float) -> int:
        """The nearest number of frames to a time, and at least one for any time at all."""
        return max(round(seconds / self.hop_seconds), int(seconds > 0))

    def count_frames(self, num_samples: Count) -> Count:
        """How many frames a waveform gives."""
        return count_frames(num_samples, self.hop)

    @property
    def static_settings(self) -> dict[str, Any]:
        """The arguments that :meth:`static` depends on."""
        return self.arguments

    @property
    def cache_key(self) -> str:
        """Changes with the code, the settings and the weights that :meth:`static` depends on."""
        weights = self.state_dict(keep_vars=True).items()
        code = marshal.dumps(type(self).extract.__code__.replace(co_filename=""), 2)
        return digest(
            type(self).__qualname__,
            code,
            sorted(self.static_settings.items()),
            [_digest(tensor) for name, tensor in weights if name not in self.statistics],
        )

    def forward(self, waveforms: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Compute finished features: :meth:`static`, then :meth:`finish`."""
        return self.finish(*self.static(waveforms, lengths))

    def static(self, waveforms: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Compute what does not depend on the training corpus, and so can be cached.

        Args:
            waveforms: Floating point, ``(B, N)``.
            lengths: Samples in each waveform, ``(B,)``; by default all of them.

        Returns:
            ``(B, T, static_size)``, zero past each length, and the lengths in frames, ``(B,)``.
            Both are on the waveforms' device.
        """
        if waveforms.ndim != 2 or not waveforms.is_floating_point():
            raise InputError(
                f"Waveforms must be floating point of shape (batch, samples), not "
                f"{waveforms.dtype} of shape {tuple(waveforms.shape)}."
            )
        if lengths is None:
            lengths = torch.full((len(waveforms),), waveforms.shape[1], device=waveforms.device)
        # Quiet frames' power underflows in half precision, and the result may be cached.
        with full_precision(waveforms.device):
            return self._static(waveforms, lengths.to(waveforms.device, torch.int64))

    def _static(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        rows = []
        # One at a time, since normalisation and attention would take in the padding.
        for waveform, samples in zip(waveforms, lengths.tolist(), strict=True):
            spare = max(_LEAST_FRAMES * self.hop - samples, 0)
            extracted = self.extract(functional.pad(waveform[:samples], (0, spare)))
            lost = self.count_frames(samples + spare) - len(extracted)
            late = (
                lost / 2 if self.offset_seconds is None else self.offset_seconds / self.hop_seconds
            )
            times = torch.arange(self.count_frames(waveforms.shape[1]), device=waveform.device)
            rows.append(extracted[(times - int(late)).clamp(0, len(extracted) - 1)])
        lengths = self.count_frames(lengths)
        return zero_padding(torch.stack(rows), lengths), lengths

    def finish(self, static: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Normalise the output of :meth:`static`.

        Returns:
            Features, ``(B, T, num_features)``, zero past each length, and the same lengths.
        """
        lengths = lengths.to(static.device)
        features = self._unscaled(static, lengths)
        features = (features - self.shift.to(features)) * self.scale.to(features)
        return zero_padding(features, lengths), lengths

    def _unscaled(self, static: Tensor, lengths: Tensor) -> Tensor:
        return static

    @torch.no_grad()
    def fit(self, batches: Iterable[tuple[Tensor, Tensor]]) -> Self:
        """Learn the corpus statistics in one pass over outputs of :meth:`static`."""
        moments, empty = Moments(self.shift), True
        for static, lengths in batches:
            empty = False
            moments.add(self._unscaled(static, lengths), frame_mask(lengths, static.shape[1]))
        if empty:
            raise InputError("There is no audio to fit the front end to.")
        self.shift.copy_(moments.mean)
        self.scale.copy_(inverse_deviation(moments.variance))
        return self


def _digest(tensor: Tensor) -> str:
    """An encoder's weights are read once, and again only when they have been written to."""
    version = None if tensor.is_inference() else (tensor._version, tensor.data_ptr())
    if version is None or _digests.get(tensor, (None,))[0] != version:
        values = tensor.detach().cpu().reshape(-1).contiguous().view(torch.uint8).numpy()
        _digests[tensor] = version, hashlib.sha256(values.data).hexdigest()
    return _digests[tensor][1]
