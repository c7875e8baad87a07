"""Back-off n-gram models of any order, held in sorted arrays."""

import hashlib
import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from functools import cached_property
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np

from adaptkit.errors import InputError
from adaptkit.language.grammars.grammar import Arc, Grammar
from adaptkit.language.ngrams.ngram_acceptor import build_acceptor, estimate_arcs
from adaptkit.search.automaton import Automaton

# Every spelling of a model shares one automaton, which is read through only once.
_DIGESTS: WeakKeyDictionary[Automaton, str] = WeakKeyDictionary()


class NGram(Grammar):
    """A back-off language model, which weighs each sentence exactly by the back-off rule.

    ``num_nodes``, ``start``, ``arcs`` and ``finals`` describe an acceptor with one path for each
    string of labels. It is built when first asked for, which a large model refuses. Nothing else
    needs it.

    Attributes:
        vocabulary: The word of each label, or ``None`` for one that is never recognised, such as
            ``<s>``, ``</s>`` and ``<unk>``. Labels may share a spelling.
        automaton: Weighs strings of labels. State 0 is the empty history.
    """

    vocabulary: tuple[str | None, ...]
    automaton: Automaton

    def __init__(self, vocabulary: Iterable[str | None], automaton: Automaton) -> None:
        vars(self).update(vocabulary=tuple(vocabulary), automaton=automaton)
        labels = int(automaton.labels[: automaton.offsets[1]].max(initial=-1)) + 1
        if len(self.vocabulary) < labels:
            raise InputError(
                f"The automaton has {labels} labels, but the vocabulary only "
                f"{len(self.vocabulary)}. Give None for a label without a word."
            )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"An NGram's {name} cannot be set. Make a new NGram.")

    def __eq__(self, other: object) -> bool:
        return self.digest == other.digest if isinstance(other, NGram) else NotImplemented

    def __hash__(self) -> int:
        return hash((len(self.vocabulary), len(self.automaton.finals), len(self.automaton.labels)))

    def __repr__(self) -> str:
        return f"NGram({len(self.words)} words, {len(self.automaton.labels)} n-grams)"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.vocabulary, self.automaton)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # It never changes, and a copy would leave the memory that jobs share.

    @cached_property
    def digest(self) -> str:
        """A hash of the vocabulary and the automaton, the same in every process."""
        content = json.dumps([self.vocabulary, automaton_digest(self.automaton)])
        return hashlib.sha256(content.encode()).hexdigest()

    @cached_property
    def words(self) -> tuple[str, ...]:
        """The words that have a probability after some history, sorted."""
        labels, weights = self.automaton.labels, self.automaton.weights
        possible = np.zeros(len(self.vocabulary), bool)
        for arcs in (slice(self.automaton.offsets[1]), slice(None)):
            possible[labels[arcs][weights[arcs] > -np.inf]] = True
            if possible[self._spelled].all():  # The 1-grams nearly always settle it.
                break
        return tuple(sorted(w for w, own in self._labels.items() if any(possible[k] for k in own)))

    @cached_property
    def repeats(self) -> bool:
        return True

    @property
    def is_loop(self) -> bool:
        return False

    def followers(self, word: str) -> Iterable[str]:
        automaton = self.automaton
        states = [automaton.step(0, label)[0] for label in self._labels.get(word, ())]
        arcs = (slice(*automaton.offsets[state : state + 2]) for state in states if state > 0)
        return filter(
            None, (self.vocabulary[n] for own in arcs for n in automaton.labels[own].tolist())
        )

    def log_frequency(self, word: str) -> float:
        """The weight of its 1-gram."""
        weights = (self.automaton.step(0, label)[1] for label in self._labels.get(word, ()))
        return max(weights, default=-math.inf)

    def with_words(self, words: Sequence[str], log_weights: np.ndarray) -> Self:
        """With a new label for each, which is only a 1-gram. Nothing is normalised again."""
        old, labels = self.automaton, len(self.vocabulary) + np.arange(len(words))
        end, offsets = old.offsets[1], old.offsets + np.int32(len(words))
        offsets[0] = 0

        def inserted(array: np.ndarray, values: np.ndarray) -> np.ndarray:
            return np.concatenate([array[:end], values.astype(array.dtype), array[end:]])

        automaton = replace(
            old,
            offsets=offsets,
            labels=inserted(old.labels, labels),
            weights=inserted(old.weights, log_weights),
            targets=inserted(old.targets, 0 * labels),
        )
        return type(self)([*self.vocabulary, *words], automaton)

    def log_probability(self, words: Iterable[str]) -> float:
        """Weigh a sentence and its end, by the best of the labels that share a spelling."""
        scores = {self.automaton.start: 0.0}
        for word in words:
            reached: dict[int, float] = {}
            for state, score in scores.items():
                for label in self._labels.get(word, ()):
                    target, weight = self.automaton.step(state, label)
                    if score + weight > reached.get(target, -math.inf):
                        reached[target] = score + weight
            scores = reached
        endings = (score + float(self.automaton.finals[state]) for state, score in scores.items())
        return max(endings, default=-math.inf)

    def check_sentences(self, origin: str) -> None:
        """Refuse a model that allows no sentence with a word in it, calling it ``origin``."""
        automaton = self.automaton
        untried: dict[int, np.ndarray] = {}
        pending, seen = [automaton.start], {automaton.start}
        while pending:
            state, overridden = pending.pop(), automaton.labels[:0]
            while state >= 0:
                first, end = automaton.offsets[state : state + 2]
                arcs = untried[state] if state in untried else np.arange(first, end)
                closed = np.isin(automaton.labels[arcs], overridden)
                untried[state], arcs = arcs[closed], arcs[~closed]
                usable = self._spelled[automaton.labels[arcs]] & (automaton.weights[arcs] > -np.inf)
                targets = automaton.targets[arcs[usable]]
                if (automaton.finals[targets] > -np.inf).any():
                    return
                fresh = set(targets.tolist()) - seen
                seen |= fresh
                pending += fresh
                if automaton.back_off_weights[state] == -np.inf:
                    break
                overridden = np.concatenate([overridden, automaton.labels[first:end]])
                state = int(automaton.back_offs[state])
        raise InputError(f"{origin} allows no sentence with a word in it: let one reach its end.")

    @cached_property
    def estimated_arcs(self) -> int:
        """Roughly ``len(arcs)``, found without building the acceptor."""
        return estimate_arcs(self.vocabulary, self.automaton)

    @property
    def num_nodes(self) -> int:
        return self._acceptor.num_nodes

    @property
    def start(self) -> int:
        return self._acceptor.start

    @property
    def arcs(self) -> tuple[Arc, ...]:
        return self._acceptor.arcs

    @property
    def finals(self) -> dict[int, float]:
        return self._acceptor.finals

    @cached_property
    def _acceptor(self) -> Grammar:
        return build_acceptor(self.vocabulary, self.automaton)

    @cached_property
    def _spelled(self) -> np.ndarray:
        return np.array([word is not None for word in self.vocabulary], bool)

    @cached_property
    def _labels(self) -> dict[str, list[int]]:
        labels: dict[str, list[int]] = {}
        for label, word in enumerate(self.vocabulary):
            if word is not None:
                labels.setdefault(word, []).append(label)
        return labels


def automaton_arrays(automaton: Automaton) -> list[np.ndarray]:
    """The arrays, in the order in which ``Automaton`` takes them after its start."""
    return [np.ascontiguousarray(getattr(automaton, f.name)) for f in fields(automaton)[1:]]


def automaton_digest(automaton: Automaton) -> str:
    """A hash of all that an automaton holds."""
    if automaton not in _DIGESTS:
        digest = hashlib.sha256(f"{automaton.start} {len(automaton.finals)} ".encode())
        for array in automaton_arrays(automaton):
            digest.update(array.data)
        _DIGESTS[automaton] = digest.hexdigest()
    return _DIGESTS[automaton]
