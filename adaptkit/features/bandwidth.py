"""Noticing audio that lacks the high frequencies on which a front end was fitted."""

import logging
from collections.abc import Iterable
from typing import cast

import numpy as np
import torch

from adaptkit.data import Corpus, Utterance
from adaptkit.data.formats.entries import some
from adaptkit.data.sound.pieces import Recording
from adaptkit.features.extractor import FeatureExtractor
from adaptkit.features.front_end import FrontEnd
from adaptkit.features.level import speech_weights

logger = logging.getLogger(__name__)

_SAMPLE_SECONDS, _BIN_HZ = 8, 125
# A band is missing if even its loudest frame lies this far below the loudest at 1 to 3 kHz.
_CLIFF_DB, _REFERENCE_HZ = 30, (1000, 3000)
# Little is lost above this share of half the rate, or above this frequency.
_NARROW, _AMPLE_HZ = 0.75, 6000
# Training speech of the full band lies about 1.5 steps from narrow speech, and narrow about none.
_FOLDED_GAIN, _LEAST_STEP = 0.1, 0.6


class BandCheck:
    """Warns if a speaker's audio lacks a band that a model was trained on, once for each."""

    def __init__(self, front_end: FeatureExtractor) -> None:
        self._front_end, self._checked = front_end, set[str]()

    def __call__(self, utterances: Iterable[Utterance]) -> None:
        edges = {}
        for speaker, speech in Corpus(utterances).by_speaker().items():
            if speaker not in self._checked and self._front_end.spectral:
                self._checked.add(speaker)
                sample = min(speech, key=lambda u: (u.audio.sample_rate, -u.audio.seconds))
                if edge := missing_band(sample, cast(FrontEnd, self._front_end)):
                    edges[sample.id] = edge
        if edges:
            logger.warning(
                "%s: the sound has little above %.0f kHz, like 8 kHz and telephone audio, and the "
                "model was trained on a wider band. Expect more errors. method=auto halved them "
                "on AN4. Or train a model with front_end.sample_rate=8000, and for the "
                "telephone also front_end.low_hz=300 front_end.high_hz=3400.",
                some(list(edges)),
                max(edges.values()) / 1000,
            )


@torch.no_grad()
def missing_band(utterance: Utterance, front_end: FrontEnd) -> float | None:
    """The frequency at which a sample of the sound stops, if the training speech went higher."""
    rate, recording = front_end.sample_rate, Recording(utterance, front_end.hop_seconds)
    frames = min(front_end.frames(_SAMPLE_SECONDS), recording.frames)
    first = (recording.frames - frames) // 2
    samples, size = recording.part(first, first + frames).load(rate), round(rate / _BIN_HZ)
    if len(samples) < size or rate <= 2 * _REFERENCE_HZ[1]:
        return None
    window = torch.kaiser_window(size)
    peaks = torch.fft.rfft(samples.unfold(0, size, size) * window).abs().amax(0).numpy()
    reference = np.median(peaks[slice(*(hertz // _BIN_HZ for hertz in _REFERENCE_HZ))])
    present = np.flatnonzero(peaks >= reference * 10 ** (-_CLIFF_DB / 20))
    edge = min(float(present[-1] * _BIN_HZ), utterance.audio.sample_rate / 2)
    if edge > min(_NARROW * rate / 2, _AMPLE_HZ):
        return None
    # Mirroring the spectrum fills the gap. Does that lead towards the training speech?
    signs = 1 - 2 * (torch.arange(len(samples)) % 2)
    folded = samples + _FOLDED_GAIN * signs * samples.diff(prepend=samples[:1])
    static = front_end.static(torch.stack([samples, folded]).to(front_end.device))[0]
    weights = speech_weights(static[0, :, -1] - static[0, :, -1].quantile(0.98))
    narrow, wide = weights @ static[..., :-1] / weights.sum()
    wanted, step = front_end.corpus_mean[: len(narrow)] - narrow, wide - narrow
    return edge if wanted @ step > _LEAST_STEP * step @ step else None
