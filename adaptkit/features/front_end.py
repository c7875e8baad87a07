"""The spectral front end: cepstra, energy, normalisation and deltas."""

import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, Self

import torch
from torch import Tensor

from adaptkit.data.sound.torchaudio_loader import load_torchaudio
from adaptkit.errors import InputError
from adaptkit.features import frames, lpc
from adaptkit.features.extractor import FeatureExtractor
from adaptkit.features.frames import frame_mask, zero_padding
from adaptkit.features.level import DECIBEL, local_level, loud_level, running_peak, speech_weights
from adaptkit.features.normalization import (
    Moments,
    inverse_deviation,
    recursive_mean,
    shrunk_mean,
    sliding_moments,
)

_PRE_EMPHASIS = 0.97
_LPC_CHUNK_FRAMES = 4096
# The past that sets a local level.
_LEVEL_SECONDS = 10.0
_CHOICES = {
    "kind": ("mfcc", "fbank", "lpc", "lpc_mel"),
    "energy": ("peak", "dynamic", "raw", "none"),
    "normalization": ("mean", "mean_variance", "recursive", "none"),
    "deltas": (0, 1, 2, 3),
    "level": ("utterance", "local"),
}


class FrontEnd(FeatureExtractor):
    """Turn waveforms into cepstral features that do not depend on gain or surrounding silence.

    A feature vector is the cepstra, the energy, and then each order of deltas of both.

    Args:
        sample_rate: The rate that waveforms must have, in hertz.
        kind: ``mfcc``, ``lpc`` (LPC cepstra), ``lpc_mel`` (LPC mel-cepstra) or ``fbank``, whose
            log mel filter outputs take the place of the cepstra.
        window_seconds: Length of the Hamming window.
        hop_seconds: Time between frames, rounded to whole samples.
        num_filters: Mel filters, for ``mfcc`` and ``fbank``.
        low_hz: Lower edge of the mel filters.
        high_hz: Their upper edge; by default 95% of half the rate, where resamplers roll off.
        num_cepstra: Cepstra kept, not counting the zeroth, which is never used.
        lpc_order: Poles for the LPC kinds; by default two more than the rate in kilohertz.
        energy: Log energy relative to the utterance's loud frames (``peak``) or to a running
            peak (``dynamic``), as it is (``raw``, which does depend on gain), or ``none``.
        normalization: CMVN. Remove the utterance's cepstral ``mean``, its ``mean_variance``, a
            ``recursive`` estimate of both (Viikki and Laurila), or ``none``. Only speech frames
            count. The recursive form covers the energy too.
        prior_frames: How many frames the training corpus's statistics are worth beside an
            utterance's own. For ``recursive`` it is also the length of the memory.
        floor_db: The spectrum is floored by white noise this far below the loud frames.
        deltas: Orders of time derivatives.
        level: Whether the loud frames, the mean and the variance are those of the ``utterance``,
            or ``local`` in time. Then a bang or a change of talker upsets only what is near it.
        memory_seconds: How far back a local mean and variance reach.
        look_ahead_seconds: How far ahead they do.
    """

    spectral = True
    statistics: tuple[str, ...] = ("shift", "scale", "fitted", "corpus_mean", "corpus_variance")

    window: Tensor
    analysis: Tensor
    white_noise: Tensor
    dct: Tensor
    fitted: Tensor
    corpus_mean: Tensor
    corpus_variance: Tensor

    def __init__(
        self,
        sample_rate: int = 16000,
        kind: str = "mfcc",
        window_seconds: float = 0.025,
        hop_seconds: float = 0.01,
        num_filters: int = 24,
        low_hz: float = 60.0,
        high_hz: float | None = None,
        num_cepstra: int = 12,
        lpc_order: int | None = None,
        energy: str = "peak",
        normalization: str = "mean",
        prior_frames: float = 100,
        floor_db: float = 50.0,
        deltas: int = 2,
        level: str = "utterance",
        memory_seconds: float = 6.0,
        look_ahead_seconds: float = 3.0,
    ) -> None:
        super().__init__(sample_rate, hop_seconds, 0)
        num_cepstra = num_filters if kind == "fbank" else num_cepstra
        self.kind, self.num_cepstra = kind, num_cepstra
        self.energy, self.normalization, self.deltas = energy, normalization, deltas
        self.prior_frames, self.floor_db, self.level = prior_frames, floor_db, level
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            _require(value in choices, name, value, f"one of {', '.join(map(str, choices))}")
        _require(sample_rate >= 1000, "sample_rate", sample_rate, "in hertz, at least 1000")
        _require(
            1 / sample_rate <= hop_seconds <= window_seconds <= 1,
            "hop_seconds",
            hop_seconds,
            f"between one sample and window_seconds={window_seconds}, itself at most 1",
        )
        _require(0 < floor_db <= 120, "floor_db", floor_db, "above 0 and at most 120")
        _require(num_cepstra >= 1, "num_cepstra", num_cepstra, "at least 1")
        least_prior = int(normalization == "recursive")
        _require(prior_frames >= least_prior, "prior_frames", prior_frames, f">= {least_prior}")
        _require(memory_seconds >= 0, "memory_seconds", memory_seconds, "at least 0")
        _require(look_ahead_seconds >= 0, "look_ahead_seconds", look_ahead_seconds, "at least 0")
        relative = level == "utterance" or energy != "raw"
        _require(relative, "energy", energy, "peak, dynamic or none with level=local")

        self._reach = round(memory_seconds / hop_seconds), round(look_ahead_seconds / hop_seconds)
        self.context_seconds = _LEVEL_SECONDS if level == "local" else 0.0
        window = torch.hamming_window(round(window_seconds * sample_rate), periodic=False)
        # Unit energy makes the power spectrum of white noise equal to its variance.
        self.register_buffer("window", window / window.norm(), persistent=False)
        self._filtered = kind in ("mfcc", "fbank")
        if self._filtered:
            high_hz = 0.475 * sample_rate if high_hz is None else high_hz
            self._build_filters(num_filters, low_hz, high_hz)
        else:
            self._build_lags(round(sample_rate / 1000) + 2 if lpc_order is None else lpc_order)
        angles = torch.linspace(0, math.pi, len(self.analysis), dtype=self.analysis.dtype)
        emphasis = 1 + _PRE_EMPHASIS**2 - 2 * _PRE_EMPHASIS * angles.cos()
        self.register_buffer("white_noise", emphasis @ self.analysis, persistent=False)
        self._register_statistics()

    def _register_statistics(self) -> None:
        covers_energy = self.normalization == "recursive" and self.energy != "none"
        num_normalized = self.num_cepstra + covers_energy
        self.register_buffer("fitted", torch.zeros(()))
        self.register_buffer("corpus_mean", torch.zeros(num_normalized))
        self.register_buffer("corpus_variance", torch.ones(num_normalized))
        self._resize(self.num_features)
        self.energy_column = None if self.energy == "none" else self.num_cepstra

    def _build_filters(self, num_filters: int, low_hz: float, high_hz: float) -> None:
        nyquist = self.sample_rate / 2
        _require(
            0 <= low_hz < high_hz <= nyquist,
            "high_hz",
            high_hz,
            f"above low_hz={low_hz} and at most {nyquist:g}",
        )
        enough = self.kind == "fbank" or num_filters > self.num_cepstra
        _require(enough, "num_filters", num_filters, "above num_cepstra")
        self._fft_size = 1 << (len(self.window) - 1).bit_length()
        functional = load_torchaudio().functional
        with warnings.catch_warnings(action="ignore"):  # Empty filters are refused just below.
            filters = functional.melscale_fbanks(
                self._fft_size // 2 + 1, low_hz, high_hz, num_filters, self.sample_rate
            )
        _require(bool(filters.any(0).all()), "num_filters", num_filters, "lower for this window")
        self.register_buffer("analysis", filters, persistent=False)
        dct = functional.create_dct(self.num_cepstra + 1, num_filters, "ortho")[:, 1:]
        self.register_buffer("dct", dct, persistent=False)

    def _build_lags(self, order: int) -> None:
        _require(0 < order < len(self.window), "lpc_order", order, "shorter than the window")
        self._fft_size = 1 << (len(self.window) + order - 1).bit_length()
        self._alpha = lpc.mel_alpha(self.sample_rate) if self.kind == "lpc_mel" else 0.0
        # Autocorrelation is the cosine transform of power. Rounded to float32 it would no longer
        # be positive definite for a near-pure tone.
        angles = torch.linspace(0, math.pi, self._fft_size // 2 + 1, dtype=torch.float64)
        cosines = (angles[:, None] * torch.arange(order + 1)).cos() / self._fft_size
        cosines[1:-1] *= 2
        self.register_buffer("analysis", cosines, persistent=False)

    @property
    def num_features(self) -> int:
        return (self.num_cepstra + (self.energy != "none")) * (self.deltas + 1)

    @property
    def static_size(self) -> int:
        """Raw cepstra and then log energy. Under a local level, the energy is relative to it."""
        return self.num_cepstra + 1

    @property
    def static_settings(self) -> dict[str, Any]:
        later: tuple[str, ...] = ("energy", "normalization", "prior_frames", "deltas")
        later += ("memory_seconds", "look_ahead_seconds")
        return {name: value for name, value in self.arguments.items() if name not in later}

    def _static(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        chunks = frames.frame_chunks(waveforms, lengths, len(self.window), self.hop)
        analyses, powers = zip(*map(self._analyze, chunks), strict=True)
        analysis, power = torch.cat(analyses, 1), torch.cat(powers, 1)
        lengths = self.count_frames(lengths)

        energy = power.clamp(min=1e-30).log()
        if self.level == "local":
            level, lift = local_level(energy, lengths, self.hop_seconds)
        else:
            level = loud_level(energy, lengths)
        floor = (level - self.floor_db * DECIBEL).exp()
        # Dividing by the floor takes the gain out before it can cost precision.
        analysis = analysis / floor[..., None] + self.white_noise.to(analysis)
        if self.kind == "mfcc":
            cepstra = analysis.log() @ self.dct.to(analysis)
        elif self.kind == "fbank":
            cepstra = analysis.log() - self.floor_db * DECIBEL
        else:
            parts = [
                lpc.lpc_cepstra(lpc.levinson(lags), self.num_cepstra, self._alpha)
                for lags in analysis.flatten(0, 1).split(_LPC_CHUNK_FRAMES)
            ]
            cepstra = torch.cat(parts).unflatten(0, power.shape).to(power)
        energy = (power + floor).log()
        if self.level == "local":
            energy = (energy - level - lift).clamp(min=-self.floor_db * DECIBEL)
        return zero_padding(torch.cat([cepstra, energy[..., None]], -1), lengths), lengths

    def _analyze(self, chunk: Tensor) -> tuple[Tensor, Tensor]:
        """Reduce frames to filter outputs or autocorrelation lags, and their mean power."""
        size = chunk.shape[-1]
        padded = chunk.new_zeros(*chunk.shape[:2], self._fft_size)
        padded[..., :size] = chunk
        padded[..., 1:size].sub_(chunk[..., :-1], alpha=_PRE_EMPHASIS)
        padded[..., 0] *= 1 - _PRE_EMPHASIS
        padded[..., :size] *= self.window.to(chunk)
        spectrum = torch.fft.rfft(padded)
        power = spectrum.real.square() + spectrum.imag.square()
        dtype = chunk.dtype if self._filtered else torch.float64
        analysis = power.to(dtype) @ self.analysis.to(chunk.device, dtype)
        return analysis, torch.linalg.vector_norm(chunk, dim=-1).square() / size

    def fit(self, batches: Iterable[tuple[Tensor, Tensor]]) -> Self:
        """Each batch is normalised with the statistics so far, so the scaling is not exact."""

        def learning() -> Iterator[tuple[Tensor, Tensor]]:
            speech = Moments(self.corpus_mean)
            for static, lengths in batches:
                values, weights = self._weigh(static, lengths)
                speech.add(values[..., : len(self.corpus_mean)], weights)
                self.corpus_mean.copy_(speech.mean)
                self.corpus_variance.copy_(speech.variance)
                self.fitted.fill_(1)
                yield static, lengths

        return super().fit(learning())

    def _weigh(self, static: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return cepstra with the chosen energy, and how far each frame counts as speech."""
        static = zero_padding(static, lengths)
        cepstra, energy = static[..., :-1], static[..., -1]
        mask = frame_mask(lengths, static.shape[1])
        floor = -self.floor_db * DECIBEL
        level = 0.0 if self.level == "local" else loud_level(energy, lengths)
        relative = (energy - level).where(mask, floor)
        weights = speech_weights(relative) * mask
        if self.energy == "none":
            return cepstra, weights
        if self.energy == "peak":
            energy = relative
        elif self.energy == "dynamic":
            energy = (relative - running_peak(relative, self.hop_seconds)).clamp(min=floor)
        return torch.cat([cepstra, energy[..., None]], -1), weights

    def _unscaled(self, static: Tensor, lengths: Tensor) -> Tensor:
        (values, weights), count = self._weigh(static, lengths), len(self.corpus_mean)
        orders = [
            torch.cat([self._normalize(values[..., :count], weights), values[..., count:]], -1)
        ]
        for _ in range(self.deltas):
            orders.append(frames.deltas(orders[-1], lengths))
        return torch.cat(orders, -1)

    def _normalize(self, values: Tensor, weights: Tensor) -> Tensor:
        if self.normalization == "none":
            return values
        mean, variance = self.corpus_mean.to(values), self.corpus_variance.to(values)
        if self.normalization == "recursive":
            steps = weights / (self.prior_frames + 1)
            values = values - recursive_mean(values, steps, mean)
            return values * inverse_deviation(recursive_mean(values.square(), steps, variance))
        prior_frames = self.prior_frames * self.fitted.to(values)
        if self.level == "local":
            values = values - mean
            mean, variance = sliding_moments(values, weights, variance, prior_frames, self._reach)
            values = values - mean
        else:
            values = values - shrunk_mean(values, weights, mean, prior_frames)
            variance = shrunk_mean(values.square(), weights, variance, prior_frames)
        return values if self.normalization == "mean" else values * inverse_deviation(variance)


def _require(holds: bool, name: str, value: object, rule: str) -> None:
    if not holds:
        raise InputError(f"The front end cannot use {name}={value}: it must be {rule}.")
