"""Telling speech from background by energy and zero crossings, with no model."""

import math

import torch
from torch import Tensor

from adaptkit.errors import InputError
from adaptkit.features.frames import frame_chunks

_WINDOW_SECONDS = 0.025
_SMOOTHING_SECONDS = 0.02
_BAND_EDGES_HZ = (100, 300, 500, 800, 1200, 1700, 2400, 3400, 5000, 7500)
_BACKGROUND_SHARE = 0.2
_BACKGROUND_SECONDS = 0.25
_FLOOR_DB = 55
_FRICATIVE_SECONDS = 0.15
_GUARD_SECONDS = 0.05
_SURE_SECONDS = 0.1


@torch.no_grad()
def find_speech(
    waveform: Tensor,
    sample_rate: int,
    hop_seconds: float = 0.01,
    *,
    hangover_seconds: float = 0.03,
    min_pause_seconds: float = 0.08,
    min_speech_seconds: float = 0.04,
) -> Tensor:
    """Mark the frames that hold speech, on the front end's frame grid.

    After Rabiner and Sambur (1975): speech must pass a high energy threshold, reaches out to a
    low one, and takes in neighbouring frames that cross zero unusually often. Energy is measured
    band by band against the recording's quietest frames, so that a loud hum hides only its own
    band. Those frames are taken for background, so a recording needs some, or digital silence.

    Args:
        waveform: ``(N,)``.
        sample_rate: In hertz.
        hop_seconds: The front end's.
        hangover_seconds: Added after each stretch of speech, whose end fades below any threshold.
        min_pause_seconds: A shorter gap, such as a stop's closure, counts as speech.
        min_speech_seconds: A shorter burst, such as a click, does not.

    Returns:
        ``(frames,)`` bool, on the waveform's device.
    """
    hop = round(hop_seconds * sample_rate)
    if waveform.ndim != 1 or hop < 1 or sample_rate < 1000:
        raise InputError(
            f"find_speech takes one channel, a rate in hertz and a hop of a sample or more, not "
            f"shape {tuple(waveform.shape)}, sample_rate={sample_rate}, hop_seconds={hop_seconds}."
        )

    def frames(seconds: float) -> int:
        return round(seconds / hop_seconds)

    bands, crossings = _measure(waveform.float(), sample_rate, hop)
    power = bands.sum(1)
    # Digital silence says nothing about the background that the rest of the recording has.
    live = power > max(float(power.max()) * 1e-9, 1e-12)
    if not live.any():
        return live
    bands = _smooth(bands, frames(_SMOOTHING_SECONDS))
    floor = power.max() * 10 ** (-_FLOOR_DB / 10) / bands.shape[1]
    quiet = _quietest((bands + floor).log().mean(1), live)
    level = 10 * ((bands + floor) / (bands[quiet].mean(0) + floor)).mean(1).log10()

    # In decibels above the background; the lower bounds clear the ripple of steady noise.
    peak = float(level.max())
    high = level > min(max(5.0, 0.45 * peak), 20.0)
    low = level > min(max(2.5, 0.2 * peak), 8.0)
    speech = _runs_touching(low & live, high & (_run_lengths(high) >= frames(min_speech_seconds)))

    usual = crossings[quiet]
    hissing = live & (crossings > usual.mean() + 3 * usual.std(correction=0))
    reach = frames(_FRICATIVE_SECONDS)
    speech = _runs_touching(speech | (hissing & _widen(speech, reach, reach)), speech)

    # Trimmed words between digital silences have no background: their quiet frames are speech.
    rest = live & ~speech
    has_background = (rest & (_run_lengths(rest) >= frames(_BACKGROUND_SECONDS))).any()
    if not has_background and (~live).sum() >= max(frames(min_pause_seconds), 1):
        speech = live

    speech = _widen(speech, 0, frames(hangover_seconds))
    between = (speech.cumsum(0) > 0) & (speech.flip(0).cumsum(0).flip(0) > 0)
    return speech | (between & (_run_lengths(speech) < frames(min_pause_seconds)))


def find_background(waveform: Tensor, sample_rate: int, hop_seconds: float) -> Tensor:
    """Mark the frames that surely hold no speech: long stretches, well clear of any."""
    guard = round(_GUARD_SECONDS / hop_seconds)
    clear = ~_widen(find_speech(waveform, sample_rate, hop_seconds), guard, guard)
    return clear & (_run_lengths(clear) >= round(_SURE_SECONDS / hop_seconds))


def _measure(waveform: Tensor, sample_rate: int, hop: int) -> tuple[Tensor, Tensor]:
    """Return each frame's power by band, ``(T, bands)``, and its zero-crossing rate, ``(T,)``."""
    size, device = round(_WINDOW_SECONDS * sample_rate), waveform.device
    window = torch.hann_window(size, device=device) / size
    edges = torch.tensor([hz for hz in _BAND_EDGES_HZ if hz < sample_rate / 2], device=device)
    hertz = torch.fft.rfftfreq(size, 1 / sample_rate, device=device)[:, None]
    members = ((edges[:-1] <= hertz) & (hertz < edges[1:])).float()
    bands, crossings = [], []
    for chunk in frame_chunks(waveform[None], torch.tensor([len(waveform)]).to(device), size, hop):
        spectrum = torch.fft.rfft(chunk[0] * window)
        bands.append((spectrum.real.square() + spectrum.imag.square()) @ members)
        crossings.append((chunk[0] > 0).diff().float().mean(1))
    return torch.cat(bands), torch.cat(crossings)


def _quietest(level: Tensor, live: Tensor) -> Tensor:
    count = math.ceil(_BACKGROUND_SHARE * int(live.sum()))
    return level.where(live, math.inf).topk(count, largest=False).indices


def _smooth(values: Tensor, reach: int) -> Tensor:
    padded = torch.nn.functional.pad(values.T, (reach, reach), mode="replicate")
    return padded.unfold(1, 2 * reach + 1, 1).mean(-1).T


def _widen(marks: Tensor, before: int, after: int) -> Tensor:
    return torch.nn.functional.pad(marks, (after, before)).unfold(0, before + after + 1, 1).any(1)


def _run_lengths(marks: Tensor) -> Tensor:
    """For each frame, the length of the run of equal marks that it is in."""
    _, runs, lengths = marks.unique_consecutive(return_inverse=True, return_counts=True)
    return lengths[runs]


def _runs_touching(marks: Tensor, seeds: Tensor) -> Tensor:
    """Keep the runs of marked frames that hold a seed."""
    _, runs = marks.unique_consecutive(return_inverse=True)
    return marks & torch.isin(runs, runs[seeds])
