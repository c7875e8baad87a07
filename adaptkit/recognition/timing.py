"""Timing the one word string that the pruned pass leaves of CTC's output."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate, pairwise

import numpy as np

from adaptkit.language import Lexicon, Units
from adaptkit.language.units import SPELT_BY_SOUND
from adaptkit.models import AcousticModel
from adaptkit.recognition.hypothesis import Hypothesis, hypothesis_of
from adaptkit.search.tree.strings import BACK, LEAP, NEXT, SKIP, best_along

_KEPT_WORDS, _MOST_CELLS = 1 << 14, 10_000_000


class StringTimer:
    """Finds the path that the string's graph would give, in a small part of the time."""

    def __init__(self, lexicon: Lexicon, units: Units) -> None:
        self._lexicon, self._units, ctc = lexicon, units, units.ctc
        marked = [(ctc.delimiter, BACK | NEXT | SKIP), (ctc.pause, NEXT)]
        self._gap = np.array([(ctc.pause, NEXT), *(marked if ctc.delimiter else ())], np.int32)
        self._states = lru_cache(_KEPT_WORDS)(self._states_of)

    def __call__(
        self, emissions: np.ndarray, words: Sequence[str], language: float, model: AcousticModel
    ) -> Hypothesis | None:
        """``None`` if it takes a graph. ``language`` is added to the score."""
        gap, ctc = self._gap, self._units.ctc
        parts = [gap[-2:], *(part for word in words for part in (self._states(word), gap))]
        edges = list(accumulate(map(len, parts)))
        if not all(map(len, parts)) or edges[-1] * len(emissions) > _MOST_CELLS:
            return None
        score, path, columns, durations = best_along(emissions, np.concatenate(parts), len(gap) + 1)
        if not score > -np.inf:
            return None
        if any(word in SPELT_BY_SOUND for word in words):
            unspelt = (columns > ctc.blank) & (columns < ctc.pause)
            columns[unspelt] = emissions[unspelt, : ctc.blank].argmax(1)
        frames = path.searchsorted(edges).tolist()  # A path goes back only within a part.
        spans = tuple(zip(frames[::2], frames[1::2], strict=False))
        return hypothesis_of(words, score + language, spans, columns, durations, model)

    def _states_of(self, word: str) -> np.ndarray:
        """A word with several pronunciations has none, and nor has a phrase of several words."""
        if len(self._lexicon.phrases.get(word, [()])[0]) > 1:
            return np.zeros(0, np.int32)
        (spelling, *others), blank = self._lexicon[word], self._units.ctc.blank
        letters = list(map(self._units.ctc_column, spelling))
        if spelling[0] in SPELT_BY_SOUND:
            return np.array([(blank, BACK), (letters[0], NEXT | SKIP | LEAP)], np.int32)
        states = [(letters[0], NEXT | SKIP)]
        for before, letter in pairwise(letters):
            states += [(blank, NEXT), (letter, NEXT if letter == before else NEXT | SKIP)]
        return np.array([] if others else states, np.int32)
