"""Relative-entropy pruning of a back-off model (Stolcke, 1998)."""

from collections.abc import Sequence

import numpy as np

from adaptkit.language.ngrams.kneser_ney import BEGIN, Ngrams

_ROUNDING = 1e-15


def prune(model: Sequence[Ngrams], threshold: float) -> list[Ngrams]:
    """Drop each n-gram whose loss alone raises perplexity by a share of less than ``threshold``.

    The unigrams stay, and so do the history and the suffix of every n-gram that stays. Back-off
    weights are then set so that each history's probabilities sum to 1 again.
    """
    if threshold == 0:
        return list(model)
    kept = [np.full(len(ngrams), index == 0) for index, ngrams in enumerate(model)]
    total = model[0].counts.sum() - model[0].counts[BEGIN]
    for index in range(len(model) - 1, 0, -1):
        below, ngrams = model[index - 1 : index + 1]
        kept[index] |= _relative_entropy(below, ngrams, total) >= np.log1p(threshold)
        kept[index - 1][ngrams.histories[kept[index]]] = True
        kept[index - 1][ngrams.suffixes[kept[index]]] = True
    pruned: list[Ngrams] = []
    new_rows = np.zeros(1, np.int32)
    for ngrams, rows in zip(model, kept, strict=True):
        rest = Ngrams(
            new_rows[ngrams.histories[rows]],
            new_rows[ngrams.suffixes[rows]],
            ngrams.tokens[rows],
            ngrams.counts[rows],
            ngrams.log_probabilities[rows],
            np.zeros(rows.sum()),
        )
        if pruned:
            left, lower_left = _left_over(pruned[-1], rest)
            np.log(left / lower_left, out=pruned[-1].back_offs)
        pruned.append(rest)
        new_rows = rows.cumsum(dtype=np.int32) - 1
    return pruned


def _relative_entropy(below: Ngrams, ngrams: Ngrams, total: int) -> np.ndarray:
    """Between the model with and without each n-gram ``h w``.

    ``P(h) (p(w|h) log(p(w|h) / (a'(h) p(w|h'))) + left(h) log(a(h) / a'(h)))``, where ``a`` and
    ``a'`` are the back-off weights before and after. ``P(h)`` is counted in the text: Kneser-Ney's
    lower orders are not frequencies, so the paper's product of them would misjudge it.
    """
    left, lower_left = (mass[ngrams.histories] for mass in _left_over(below, ngrams))
    own, lower = ngrams.log_probabilities, below.log_probabilities[ngrams.suffixes]
    before = below.back_offs[ngrams.histories]
    after = np.log((left + np.exp(own)) / (lower_left + np.exp(lower)))
    divergence = np.exp(own) * (own - after - lower) + left * (before - after)
    return below.counts[ngrams.histories] / total * divergence


def _left_over(below: Ngrams, ngrams: Ngrams) -> tuple[np.ndarray, np.ndarray]:
    """The probability of the tokens that each history does not list, after it and its suffix."""

    def rest(log_probabilities: np.ndarray) -> np.ndarray:
        listed = np.bincount(ngrams.histories, np.exp(log_probabilities), len(below))
        return np.maximum(1.0 - listed, _ROUNDING)

    return rest(ngrams.log_probabilities), rest(below.log_probabilities[ngrams.suffixes])
