"""Timing Whisper's words, and finding those that the sound does not support."""

import math
import re
from bisect import bisect
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, groupby
from statistics import fmean
from typing import NamedTuple

import numpy as np

from adaptkit.data import Interval, Utterance
from adaptkit.drafting.whisper import Word
from adaptkit.recognition import Alignment
from adaptkit.recognition.tracing import runs
from adaptkit.text import split_words

# Words that the model cannot find are kept if Whisper is this sure of them, on average, and there
# is speech for them that gives each word a time within these bounds.
_SURE, _WORD_SECONDS = math.log(0.5), (0.1, 1.0)
# Whisper's authors give up a window whose doubt of speech is over the first, unless the mean log
# probability of its text is over the second. Under the third, a text is a guess in any window.
_NO_SPEECH, _UNLIKELY, _GUESSED = 0.6, -1.0, -2.7


class Checked(NamedTuple):
    """Each word's interval, or ``None`` if it is dropped; and the speech that has no words."""

    intervals: list[Interval | None]
    gaps: list[Interval]


def spoken(words: Sequence[Word]) -> list[Word]:
    """A dash or another mark that stands alone joins the word before it, or else the first."""
    kept, waiting = list[Word](), ""
    for word in words:
        if split_words(_plain(word)):
            kept.append(word._replace(text=waiting + word.text))
            waiting = ""
        elif kept:
            kept[-1] = kept[-1]._replace(text=f"{kept[-1].text} {word.text}")
        else:
            waiting += f"{word.text} "
    return kept


def saying(utterance: Utterance, words: Sequence[Word]) -> Utterance:
    text = " ".join(map(_plain, words))
    return replace(utterance, words=split_words(text), text=text)


def is_sure(words: Sequence[Word]) -> bool:
    return bool(words) and fmean(word.log_probability for word in words) >= _SURE


def is_invented(words: Sequence[Word]) -> bool:
    """A murmur of voices fits any words, so only Whisper's own doubt can tell."""
    doubt = words[0].no_speech
    total = math.log(max(1 - doubt, 1e-6)) + sum(word.log_probability for word in words)
    return total / len(words) < (_UNLIKELY if doubt > _NO_SPEECH else _GUESSED)


def checked(words: Sequence[Word], said: Utterance, alignment: Alignment) -> Checked:
    """Given the alignment of ``said``, which is from :func:`saying`."""
    is_misfit = alignment.verdict in ("mismatch", "failed") and not is_sure(words)
    if words and (is_misfit or is_invented(words)):
        return Checked([None] * len(words), [Interval("", 0, said.audio.seconds)])
    ends = list(accumulate(len(_plain(word)) + 1 for word in words))
    found = zip(alignment.tokens, alignment.hypothesis.word_intervals, strict=True)
    intervals: list[Interval | None] = [None] * len(words)
    for place, group in groupby(found, lambda pair: bisect(ends, pair[0].written.start)):
        parts = [interval for _, interval in group]
        confidence = min(part.confidence or 0.0 for part in parts)
        times = parts[0].start_seconds, parts[-1].end_seconds
        intervals[place] = Interval(words[place].text, *times, confidence)
    gaps = list(alignment.gaps)
    if alignment.verdict == "failed":
        gaps = [Interval("", 0, said.audio.seconds)]
    for first, end, start, stop in _holes(intervals, said.audio.seconds):
        for gap in [g for g in gaps if start < (g.start_seconds + g.end_seconds) / 2 < stop][:1]:
            each = (gap.end_seconds - gap.start_seconds) / (end - first)
            if is_sure(words[first:end]) and _WORD_SECONDS[0] <= each <= _WORD_SECONDS[1]:
                intervals[first:end] = _spread(words[first:end], gap.start_seconds, gap.end_seconds)
                gaps.remove(gap)
    return Checked(intervals, gaps)


def middles(words: Sequence[Word], found: Checked, seconds: float) -> list[float]:
    """When each word is said, or else is due."""
    intervals = list(found.intervals)
    for first, end, start, stop in _holes(found.intervals, seconds):
        intervals[first:end] = _spread(words[first:end], start, stop)
    return [(each.start_seconds + each.end_seconds) / 2 for each in intervals if each]


def _plain(word: Word) -> str:
    """Brackets would make a tag of it, which fits any sound, and a colon a speaker's label."""
    return re.sub(r"[<>\[\]{}()*]|:$", " ", word.text)


def _holes(
    intervals: Sequence[Interval | None], seconds: float
) -> list[tuple[int, int, float, float]]:
    """Each run of words with no times, and the times between which it lies."""
    missing = np.array([each is None for each in intervals])
    ends = [0.0, *(each.end_seconds if each else 0.0 for each in intervals)]
    starts = [*(each.start_seconds if each else 0.0 for each in intervals), seconds]
    return [(a, b, ends[a], starts[b]) for a, b in runs(missing) if missing[a]]


def _spread(words: Sequence[Word], start: float, stop: float) -> list[Interval]:
    """By their letters."""
    edges = list(accumulate((len(word.text) + 1 for word in words), initial=0))
    times = [round(start + (stop - start) * edge / edges[-1], 3) for edge in edges]
    return [Interval(word.text, times[n], times[n + 1], 0.0) for n, word in enumerate(words)]
