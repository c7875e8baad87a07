"""Grammars with a word that stands for any other, which the sound then spells."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from adaptkit.language.grammars.grammar import Arc, Grammar
from adaptkit.language.ngrams.ngram import NGram
from adaptkit.language.units import ANY_WORD, UNKNOWN_WORD

UNKNOWN_WEIGHT = -14.0
"""The log probability of an unknown word with no history, beside what its letters cost."""


class AnyWords(Grammar):
    """No grammar at all. Its best path is the greedy one."""

    def __init__(self) -> None:
        super().__init__(1, 0, (Arc(0, 0, ANY_WORD, 0.0),), {0: 0.0})

    def log_probability(self, words: Iterable[str]) -> float:
        return 0.0


class OpenNGram(NGram):
    """An n-gram model whose last label is any word that it lacks."""

    @classmethod
    def of(cls, closed: NGram) -> "OpenNGram":
        old, label = closed.automaton, len(closed.vocabulary)
        end, arc = old.offsets[1], {"labels": label, "weights": UNKNOWN_WEIGHT, "targets": 0}
        arrays: dict = {
            name: np.insert(getattr(old, name), end, value) for name, value in arc.items()
        }
        offsets = old.offsets + (np.arange(len(old.offsets)) > 0)
        return cls([*closed.vocabulary, UNKNOWN_WORD], replace(old, offsets=offsets, **arrays))

    def log_probability(self, words: Iterable[str]) -> float:
        return super().log_probability(w if w in self._labels else UNKNOWN_WORD for w in words)
