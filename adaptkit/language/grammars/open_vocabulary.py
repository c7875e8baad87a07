"""Grammars with a word that stands for any other, which the sound then spells."""

from collections.abc import Iterable

import numpy as np

from adaptkit.language.grammars.grammar import Arc, Grammar
from adaptkit.language.ngrams.ngram import NGram
from adaptkit.language.units import ANY_WORD, UNKNOWN_WORD
from adaptkit.search.automaton import Automaton

# Log probabilities of an unknown word, beside what its letters cost: after a known word, and after
# another unknown one. So a stretch that the model knows nothing of, such as a name that is spelt
# out, is left to the sound.
FIRST_UNKNOWN, NEXT_UNKNOWN = -4.0, -0.5


class AnyWords(Grammar):
    """No grammar at all. Its best path is the greedy one."""

    def __init__(self) -> None:
        super().__init__(1, 0, (Arc(0, 0, ANY_WORD, 0.0),), {0: 0.0})

    def log_probability(self, words: Iterable[str]) -> float:
        return 0.0


class OpenNGram(NGram):
    """An n-gram model with a label for any word that it lacks."""

    @classmethod
    def of(cls, closed: NGram) -> "OpenNGram":
        old, label = closed.automaton, len(closed.vocabulary)
        # The empty history gets an arc to a new last state, which has the same arc to itself.
        places, state = [old.offsets[1], len(old.labels)], len(old.finals)
        offsets = old.offsets + (np.arange(state + 1) > 0)
        automaton = Automaton(
            old.start,
            offsets=np.insert(offsets, state + 1, offsets[-1] + 1),
            labels=np.insert(old.labels, places, label),
            weights=np.insert(old.weights, places, [FIRST_UNKNOWN, NEXT_UNKNOWN]),
            targets=np.insert(old.targets, places, state),
            back_offs=np.insert(old.back_offs, state, 0),
            back_off_weights=np.insert(old.back_off_weights, state, 0),
            finals=np.insert(old.finals, state, old.finals[0]),
        )
        return cls([*closed.vocabulary, UNKNOWN_WORD], automaton)

    @classmethod
    def of_any_words(cls, log_weight: float) -> "OpenNGram":
        """:class:`AnyWords` as a model that words can be added to."""
        wholes = (np.array(values, np.int32) for values in ([0, 1], [0], [0], [-1]))
        offsets, labels, targets, back_offs = wholes
        weights, nothing = np.array([log_weight], np.float32), np.zeros(1, np.float32)
        return cls(
            [ANY_WORD], Automaton(0, offsets, labels, weights, targets, back_offs, nothing, nothing)
        )

    def log_probability(self, words: Iterable[str]) -> float:
        other = ANY_WORD if ANY_WORD in self._labels else UNKNOWN_WORD
        return super().log_probability(w if w in self._labels else other for w in words)
