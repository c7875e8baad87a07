"""Interpolated modified Kneser-Ney (Chen and Goodman, 1998), over integer tokens.

A text is one array in which every sentence is ``BEGIN``, its tokens from 2 up, then ``END``.
A model is a list of ``Ngrams``, unigrams first.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from adaptkit.checks import check_count

BEGIN, END = 0, 1
_LAST_RESORT_DISCOUNT = 0.5


@dataclass(frozen=True, eq=False)
class Ngrams:
    """The n-grams of one order, sorted by history and then token. Every array is ``(rows,)``.

    The unigrams list every token, so that a token is its own row. Their histories and suffixes
    are all 0, which stands for the empty string.

    Attributes:
        histories: The row, in the order below, of the n-gram without its last token.
        suffixes: The row, in the order below, of the n-gram without its first token.
        tokens: The last token.
        counts: How often the n-gram occurs in the text.
        log_probabilities: Natural logs, already interpolated, as an ARPA file holds them.
            That of the unigram ``BEGIN`` is ``-inf``.
        back_offs: Natural logs, for the n-gram as a history. 0 if nothing continues it.
    """

    histories: np.ndarray
    suffixes: np.ndarray
    tokens: np.ndarray
    counts: np.ndarray
    log_probabilities: np.ndarray
    back_offs: np.ndarray

    def __len__(self) -> int:
        return len(self.tokens)


def join(sentences: Iterable[Iterable[int]]) -> np.ndarray:
    """Sentences of tokens from 2 up, as one text."""
    return np.fromiter((t for sentence in sentences for t in (BEGIN, *sentence, END)), np.int32)


def estimate(tokens: np.ndarray, order: int, size: int | None = None) -> list[Ngrams]:
    """Estimate a model from a text, at the cost of one sort of the text for each order.

    ``p(w | h) = (c(h w) - D(c(h w))) / c(h .) + gamma(h) p(w | h')``, where ``gamma(h)`` is the
    mass that the discounts free, and the unigrams are interpolated with a uniform distribution.

    Args:
        tokens: The text, with at least one sentence.
        order: The longest n-gram. An order that no sentence reaches has no rows.
        size: How many tokens there are, ``BEGIN`` and ``END`` among them. Those that the text
            lacks get their uniform share. By default the text's highest token is the last.
    """
    check_count("order", order)
    size = size or int(tokens.max()) + 1
    model = _count(tokens, order, size)
    lower = np.array([1 / (size - 1)])
    for index, ngrams in enumerate(model):
        counts = ngrams.counts.copy()
        if index + 1 < order:
            # A lower order counts the different tokens that come before, unless none can.
            preceding = np.bincount(model[index + 1].suffixes, minlength=len(ngrams))
            counts = np.where(preceding > 0, preceding, counts)
        if index == 0:
            counts[BEGIN] = 0
        taken = discounts(counts)[np.minimum(counts, 3)]
        totals = np.bincount(ngrams.histories, counts, len(lower))
        freed = np.bincount(ngrams.histories, taken, len(lower))
        gamma = np.divide(freed, totals, out=np.ones(len(lower)), where=totals > 0)
        own = (counts - taken) / totals[ngrams.histories]
        lower = own + gamma[ngrams.histories] * lower[ngrams.suffixes]
        np.log(lower, out=ngrams.log_probabilities)
        if index:
            np.log(gamma, out=model[index - 1].back_offs)
    model[0].log_probabilities[BEGIN] = -np.inf
    return model


def discounts(counts: np.ndarray) -> np.ndarray:
    """What is taken from a count of 0, 1, 2, and 3 or more.

    ``D(k) = k - (k + 1) Y n(k + 1) / n(k)`` with ``Y = n(1) / (n(1) + 2 n(2))``, where ``n(k)``
    n-grams have the count ``k``. In a short or repetitive text that may be undefined, or not
    between 0 and ``k``. The discount of the count below then stands in.
    """
    n = np.bincount(np.minimum(counts, 5), minlength=5).tolist()
    y = n[1] / max(n[1] + 2 * n[2], 1)
    result = [0.0]
    for k in (1, 2, 3):
        discount = k - (k + 1) * y * n[k + 1] / n[k] if n[k] else 0.0
        result.append(discount if 1e-6 < discount < k else result[-1] or _LAST_RESORT_DISCOUNT)
    return np.array(result)


def _count(tokens: np.ndarray, order: int, size: int) -> list[Ngrams]:
    """Every n-gram of the text, with its weights still 0."""

    def unweighted(*columns: np.ndarray) -> Ngrams:
        histories, suffixes, last, counts = (column.astype(np.int32) for column in columns)
        return Ngrams(histories, suffixes, last, counts, np.zeros(len(last)), np.zeros(len(last)))

    empty = np.zeros(size)
    model = [unweighted(empty, empty, np.arange(size), np.bincount(tokens, minlength=size))]
    rows = tokens  # Of the n-gram that ends at each place, or -1 if the sentence is too short.
    for _ in range(1, order):
        ends, wanted = _extended(rows, tokens, size)
        keys, inverse, counts = np.unique(wanted, return_inverse=True, return_counts=True)
        suffixes = np.empty(len(keys), np.int32)
        suffixes[inverse] = rows[ends]
        model.append(unweighted(keys // size, suffixes, keys % size, counts))
        rows = np.full(len(tokens), -1, np.int32)
        rows[ends] = inverse
    return model


def _extended(rows: np.ndarray, tokens: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The places whose token continues the row before, and a sort key for each longer n-gram."""
    ends = np.flatnonzero((rows[:-1] >= 0) & (tokens[1:] != BEGIN)) + 1
    return ends, rows[ends - 1].astype(np.int64) * size + tokens[ends]


def spell(model: Sequence[Ngrams], rows: np.ndarray | None = None) -> np.ndarray:
    """The tokens of the last order's n-grams, ``(rows, order)``. ``model[:2]`` gives bigrams."""
    rows = np.arange(len(model[-1])) if rows is None else rows
    columns = []
    for ngrams in reversed(model):
        columns.append(ngrams.tokens[rows])
        rows = ngrams.histories[rows]
    return np.stack(columns[::-1], axis=1)


def score(model: Sequence[Ngrams], tokens: np.ndarray) -> np.ndarray:
    """The natural-log probability of each token of a text by the back-off rule; 0 for ``BEGIN``."""
    size, rows = len(model[0]), tokens
    scores = np.where(tokens == BEGIN, 0.0, model[0].log_probabilities[tokens])
    for below, ngrams in pairwise(model):
        ends, wanted = _extended(rows, tokens, size)
        scores[ends] += below.back_offs[rows[ends - 1]]
        keys = ngrams.histories.astype(np.int64) * size + ngrams.tokens
        places = keys.searchsorted(wanted)
        found = np.append(keys, -1)[places] == wanted
        scores[ends[found]] = ngrams.log_probabilities[places[found]]
        rows = np.full(len(tokens), -1, np.int32)
        rows[ends[found]] = places[found]
    return scores
