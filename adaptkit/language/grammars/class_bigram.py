"""A bigram over classes of words, for when transcripts are too few for a bigram over words."""

import itertools
import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from adaptkit.errors import InputError
from adaptkit.language.grammars.grammar import Arc, Grammar
from adaptkit.progress import track
from adaptkit.text import fold

_MAX_CLASSES = 1000
_STARTS = 5
_MAX_PASSES = 20
_PSEUDO_COUNT = 0.5


@dataclass(frozen=True, eq=False)
class ClassBigram:
    """``P(word | previous) = P(word | its class) * P(its class | the previous word's class)``.

    Attributes:
        classes: Each word's class, numbered from 0 to ``C - 1``.
        log_memberships: ``log P(word | its class)``.
        log_transitions: From class to class, ``(C + 1, C + 1)``. The last row starts a sentence
            and the last column ends it.
    """

    classes: dict[str, int]
    log_memberships: dict[str, float]
    log_transitions: np.ndarray

    @classmethod
    def estimate(
        cls,
        sentences: Iterable[Sequence[str]],
        classes: Mapping[str, Hashable] | int,
        vocabulary: Iterable[str] = (),
    ) -> Self:
        """Count transcripts, smoothing so that every sentence over the vocabulary is possible.

        Args:
            sentences: Each a sequence of words. Spellings that fold alike are one word.
            classes: Each word's class, a word left out being a class of its own; or how many
                classes to find by exchange clustering (Kneser and Ney, 1993).
            vocabulary: Further words to allow, though no sentence has them.
        """
        sentences = _checked(sentences)
        given = {} if isinstance(classes, int) else classes
        spellings: dict[str, str] = {}
        for word in itertools.chain(vocabulary, *sentences, given):
            spellings.setdefault(fold(word), word)
        number = {key: index for index, key in enumerate(sorted(spellings))}
        words, edge = [spellings[key] for key in number], len(number)
        pairs = Counter(
            pair
            for sentence in sentences
            for pair in itertools.pairwise([edge, *(number[fold(w)] for w in sentence), edge])
        )
        left, right, counts = np.array([(*pair, count) for pair, count in pairs.items()]).T
        frequency = np.bincount(right, counts, edge + 1)[:edge]

        if isinstance(classes, int):
            _check_class_count(classes)
            labels = _cluster(left, right, counts, frequency, classes)
        else:
            named = {fold(word): (True, label) for word, label in classes.items()}
            ids: dict[Hashable, int] = {}
            labels = np.array([ids.setdefault(named.get(key, key), len(ids)) for key in number])
            _check_class_count(len(ids))
        labels = np.unique(labels, return_inverse=True)[1]

        smoothed = frequency + _PSEUDO_COUNT
        memberships = np.log(smoothed / np.bincount(labels, smoothed)[labels])
        with_edge = np.append(labels, labels.max() + 1)
        table = _class_counts(with_edge, left, right, counts)
        return cls(
            dict(zip(words, labels.tolist(), strict=True)),
            dict(zip(words, memberships.tolist(), strict=True)),
            np.log(_witten_bell(table)),
        )

    def perplexity(self, sentences: Iterable[Sequence[str]]) -> float:
        """The perplexity for each word, counting the end of each sentence as one."""
        spellings = {fold(word): word for word in self.classes}
        sentences = _checked(sentences)
        if unknown := {w for words in sentences for w in words if fold(w) not in spellings}:
            raise InputError(
                f"The class bigram lacks {', '.join(sorted(unknown))}. Estimate it with these "
                "words in its vocabulary."
            )
        total, count = 0.0, 0
        for sentence in sentences:
            words = [spellings[fold(word)] for word in sentence]
            path = [-1, *(self.classes[word] for word in words), -1]
            total += self.log_transitions[path[:-1], path[1:]].sum()
            total += sum(self.log_memberships[word] for word in words)
            count += len(words) + 1
        return math.exp(-total / count)

    def grammar(self) -> Grammar:
        """The same model as an acceptor, in which each word is on one arc."""
        # Node c follows a word of class c, node `size` is the start, and the rest precede words.
        size, table = len(self.log_transitions) - 1, self.log_transitions.tolist()
        arcs = [
            Arc(size + 1 + label, label, word, self.log_memberships[word])
            for word, label in self.classes.items()
        ]
        arcs += [
            Arc(previous, size + 1 + label, None, table[previous][label])
            for previous, label in itertools.product(range(size + 1), range(size))
        ]
        finals = {node: row[size] for node, row in enumerate(table)}
        return Grammar(2 * size + 1, size, tuple(arcs), finals)


def _checked(sentences: Iterable[Sequence[str]]) -> list[Sequence[str]]:
    sentences = list(sentences)
    if any(s is None or isinstance(s, str) for s in sentences) or not any(sentences):
        raise InputError("A class bigram needs sentences, each a list of words.")
    return sentences


def _check_class_count(count: int) -> None:
    if not 1 <= count <= _MAX_CLASSES:
        raise InputError(f"A class bigram takes from 1 to {_MAX_CLASSES} classes, not {count}.")


def _class_counts(
    labels: np.ndarray, left: np.ndarray, right: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    table = np.zeros((labels.max() + 1,) * 2)
    np.add.at(table, (labels[left], labels[right]), counts)
    return table


def _witten_bell(table: np.ndarray) -> np.ndarray:
    """Mix each row with the unigram, the more so the more kinds of successor it has had."""
    unigram = table.sum(0) + _PSEUDO_COUNT
    kinds = np.maximum((table > 0).sum(1, keepdims=True), 1)
    return (table + kinds * unigram / unigram.sum()) / (table.sum(1, keepdims=True) + kinds)


def _cluster(
    left: np.ndarray, right: np.ndarray, counts: np.ndarray, frequency: np.ndarray, size: int
) -> np.ndarray:
    """Give each word a class, taking the best of several starts since exchange gets stuck.

    ``left``, ``right`` and ``counts`` list the word pairs; word ``len(frequency)`` is the edge
    of a sentence, which keeps the last class to itself.
    """
    seen = np.argsort(-frequency, kind="stable")[: np.count_nonzero(frequency)]
    size = min(size, len(seen))
    generator = np.random.default_rng(0)
    results = []
    for start in track(range(_STARTS), "Clustering words"):
        # Some words start alone and the rest together, where unseen words stay.
        labels = np.append(np.full(len(frequency), size - 1), size)
        labels[(generator.permutation(seen) if start else seen)[: size - 1]] = np.arange(size - 1)
        results.append((_exchange(labels, seen, left, right, counts), labels[:-1]))
    return max(results, key=lambda result: result[0])[1]


def _exchange(
    labels: np.ndarray, seen: np.ndarray, left: np.ndarray, right: np.ndarray, counts: np.ndarray
) -> float:
    """Move each seen word to its best class until none moves, and return the log likelihood."""
    size = labels[-1]
    table = _class_counts(labels, left, right, counts)
    as_left, as_right = _group(left, len(labels)), _group(right, len(labels))
    for _ in range(_MAX_PASSES):
        before = labels.copy()
        for word in seen:
            old, after, ahead = labels[word], as_left[word], as_right[word]
            labels[word] = size + 1  # A spare class collects the word's pairs with itself.
            row = np.bincount(labels[right[after]], counts[after], size + 2)
            column = np.bincount(labels[left[ahead]], counts[ahead], size + 2)
            row, column, twice = row[:-1], column[:-1], row[-1]
            table[old] -= row
            table[:, old] -= column
            table[old, old] -= twice
            gains = _gains(table, row, column, twice)[:size]
            new = labels[word] = gains.argmax() if gains.max() > gains[old] + 1e-9 else old
            table[new] += row
            table[:, new] += column
            table[new, new] += twice
        if np.array_equal(labels, before):
            break
    return float(_n_log_n(table).sum() - 2 * _n_log_n(table.sum(1)).sum())


def _n_log_n(counts: np.ndarray) -> np.ndarray:
    return counts * np.log(np.maximum(counts, 1))


def _group(keys: np.ndarray, size: int) -> list[np.ndarray]:
    return np.split(np.argsort(keys), np.bincount(keys, minlength=size).cumsum()[:-1])


def _gains(table: np.ndarray, row: np.ndarray, column: np.ndarray, twice: float) -> np.ndarray:
    """The change in log likelihood from adding a word with these counts to each class."""

    def growth(count: np.ndarray, added: np.ndarray | float) -> np.ndarray:
        return _n_log_n(count + added) - _n_log_n(count)

    diagonal = table.diagonal()
    return (
        growth(table[:, row > 0], row[row > 0]).sum(1)
        + growth(table[column > 0].T, column[column > 0]).sum(1)
        # The two sums above each grew the diagonal by only their own share.
        - growth(diagonal, row)
        - growth(diagonal, column)
        + growth(diagonal, row + column + twice)
        - 2 * growth(table.sum(1) + column, row.sum() + twice)
    )
