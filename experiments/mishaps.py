"""Clean recordings and transcripts, spoilt in the ways that people's own are."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, cycle

import numpy as np
from scipy import signal

from adaptkit.data import AudioArray, Corpus, Interval, Noise, Utterance
from adaptkit.data.augmentation.noise import active_power
from adaptkit.data.sound.audio import resample, seeded
from adaptkit.recognition import Hypothesis

OFF_SECONDS = 0.1


def with_samples(utterance: Utterance, *parts: np.ndarray) -> Utterance:
    return replace(utterance, audio=AudioArray(np.concatenate(parts), utterance.audio.sample_rate))


def strangers(corpus: Corpus) -> list[Utterance]:
    """For each utterance, one from the far side of the corpus."""
    return [*corpus[len(corpus) // 2 :], *corpus[: len(corpus) // 2]]


def between_other_speech(corpus: Corpus, seconds: float) -> Corpus:
    """With the loudest part of another speaker's utterance at both ends."""

    def loudest(utterance: Utterance) -> np.ndarray:
        samples, size = utterance.audio.read(), round(seconds * utterance.audio.sample_rate)
        totals = np.cumsum(np.abs(samples))
        return samples[(totals[size:] - totals[:-size]).argmax() :][:size]

    others = list(map(loudest, strangers(corpus)))
    rows = zip(corpus, others, np.roll(others, 1, 0), strict=True)
    return Corpus(with_samples(own, first, own.audio.read(), last) for own, first, last in rows)


def with_wrong_transcripts(corpus: Corpus) -> Corpus:
    pairs = zip(corpus, strangers(corpus), strict=True)
    return Corpus(
        replace(own, words=other.words) for own, other in pairs if own.words != other.words
    )


def after_a_bang(corpus: Corpus, noises: Sequence[Noise]) -> Corpus:
    """With a second of noise first, 20 dB above the speech."""

    def spoilt(utterance: Utterance, noise: Noise) -> Utterance:
        samples, rate = utterance.audio.read(), utterance.audio.sample_rate
        bang = noise.draw(rate, rate, seeded(utterance.id))
        gain = 10 * np.sqrt(active_power(samples, rate) / active_power(bang, rate))
        return with_samples(utterance, gain * bang, samples)

    return Corpus(map(spoilt, corpus, cycle(noises)))


def in_pairs(corpus: Corpus) -> Corpus:
    """Two speakers in each recording. By turns the first and the second is 20 dB quieter."""

    def paired(first: Utterance, second: Utterance, gains: tuple[float, float]) -> Utterance:
        parts, rate = (first.audio.read(), second.audio.read()), first.audio.sample_rate
        scaled = (g * x / np.sqrt(active_power(x, rate)) for g, x in zip(gains, parts, strict=True))
        return replace(with_samples(first, *scaled), words=(*first.words, *second.words))

    gains = cycle([(0.1, 0.01), (0.01, 0.1)])
    return Corpus(map(paired, corpus[: len(corpus) // 2], strangers(corpus), gains))


def only_noise(noises: Sequence[Noise], count: int, rate: int) -> Corpus:
    """Ten seconds of zeros, and ``count`` such clips of each noise at levels 50 dB apart."""
    clips = [np.zeros(10 * rate)]
    for number, noise in enumerate(noises):
        for level in np.geomspace(3e-4, 0.1, count):
            samples = noise.draw(10 * rate, rate, seeded(number, len(clips)))
            clips.append(level * samples / samples.std())
    return Corpus(Utterance(f"noise{n}", AudioArray(x, rate), "none") for n, x in enumerate(clips))


def at_8_khz(corpus: Corpus) -> Corpus:
    return Corpus(
        replace(u, audio=AudioArray(resample(u.audio.read(), u.audio.sample_rate, 8000), 8000))
        for u in corpus
    )


def by_telephone(corpus: Corpus) -> Corpus:
    """From 300 to 3,400 Hz, at the same sample rate."""
    band = signal.butter(6, (300, 3400), "band", fs=corpus[0].audio.sample_rate, output="sos")
    return Corpus(with_samples(each, signal.sosfilt(band, each.audio.read())) for each in corpus)


def as_one(corpus: Corpus) -> Utterance:
    words = tuple(word for each in corpus for word in each.words)
    return replace(with_samples(corpus[0], *(each.audio.read() for each in corpus)), words=words)


def word_times(corpus: Corpus, found: Mapping[str, Hypothesis]) -> dict[str, list[Interval]]:
    """Each utterance's words, at their times in :func:`as_one`."""
    starts = accumulate((each.audio.seconds for each in corpus), initial=0.0)
    return {
        each.id: delayed(found[each.id].word_intervals, start)
        for each, start in zip(corpus, starts, strict=False)
    }


def delayed(words: Iterable[Interval], seconds: float) -> list[Interval]:
    return [Interval(w.label, w.start_seconds + seconds, w.end_seconds + seconds) for w in words]


def count_off(found: Sequence[Interval], expected: Iterable[Interval]) -> int:
    """How many expected words were not found with both ends within 100 ms."""

    def is_near(one: Interval, other: Interval) -> bool:
        ends = one.start_seconds - other.start_seconds, one.end_seconds - other.end_seconds
        return one.label == other.label and max(map(abs, ends)) <= OFF_SECONDS + 1e-6

    return sum(not any(is_near(word, each) for each in found) for word in expected)
