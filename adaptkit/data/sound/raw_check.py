"""Noticing raw samples that are not what they are said to be. They have no header to tell."""

import logging

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

logger = logging.getLogger(__name__)

# So much sound is judged, of which a piece counts if it reaches this many of 32,768.
_SECONDS, _LEAST_SECONDS, _LEAST_PEAK = 5.0, 0.5, 300
_WINDOW_SECONDS = 0.064
# Bytes of any other sample format read as white noise near full scale.
_NOISE_LEVEL = 6000
# The median pitch and the spectral centroid of speech, in Hz. They take in 450 sentences by men,
# women and children, from AN4, LibriSpeech and speechocean762, with a margin.
_PITCH, _CENTROID = (72, 360), (280, 1550)


class RawCheck:
    """Warns once if the first seconds of 16-bit samples do not look like speech at their rate."""

    def __init__(self, sample_rate: int) -> None:
        self._rate, self._pieces, self._done = sample_rate, list[np.ndarray](), False

    def add(self, samples: np.ndarray) -> None:
        if not self._done and np.abs(samples.astype(np.int32)).max(initial=0) >= _LEAST_PEAK:
            self._pieces.append(samples)
            if sum(map(len, self._pieces)) >= _SECONDS * self._rate:
                self.finish()

    def finish(self) -> None:
        enough = sum(map(len, self._pieces)) >= _LEAST_SECONDS * self._rate
        if enough and (doubt := _doubt(np.concatenate(self._pieces).astype(float), self._rate)):
            logger.warning(
                "The samples do not look like speech at rate=%d: %s Raw samples must be mono, "
                "16-bit and little-endian. Any format with a header is decoded as it is.",
                self._rate,
                doubt,
            )
        self._pieces, self._done = [], True


def _doubt(samples: np.ndarray, rate: int) -> str:
    samples = samples - samples.mean()
    if samples.std() > _NOISE_LEVEL and np.diff(samples).std() > samples.std():
        return "they are loud noise, as those of another format would be."
    size = round(_WINDOW_SECONDS * rate)
    frames = sliding_window_view(samples, size)[:: size // 4]
    frames = frames[(energies := frames.var(1)) >= np.quantile(energies, 0.95) / 10]
    spectra = np.abs(np.fft.rfft(frames * np.hanning(size), 2 * size)) + 1e-9
    hertz = np.fft.rfftfreq(2 * size, 1 / rate)
    band = (hertz > 50) & (hertz < 4000)
    centroid = np.exp(np.median(spectra[:, band] @ np.log(hertz[band]) / spectra[:, band].sum(1)))
    correlations = np.fft.irfft(spectra**2)[:, : rate // 25]
    # A period is the highest peak after the first that is only the signal's own smoothness.
    peaks = correlations / correlations[:, :1] * (np.minimum.accumulate(correlations, 1) < 0)
    periods = peaks.argmax(1)[peaks.max(1) > 0.4]
    pitch = rate / np.median(periods) if len(periods) > len(frames) / 4 else np.mean(_PITCH)
    if pitch < _PITCH[0] or centroid < _CENTROID[0]:
        return "they are too deep. Is their rate higher, or are they stereo?"
    if pitch > _PITCH[1] or centroid > _CENTROID[1]:
        return "they are too high. Is their rate lower?"
    return ""
