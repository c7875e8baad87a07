"""Two back-off models as one, by linear interpolation (Stolcke, "SRILM")."""

from collections.abc import Sequence

import numpy as np

from adaptkit.language.ngrams.ngram_tables import NGramTable

_ODD = np.uint64(0x9E3779B97F4A7C15)
_LEAST_MASS, _ITERATIONS = 1e-7, 50


class BackOff:
    """Scores n-grams under tables whose 1-grams need not have every label."""

    def __init__(self, tables: Sequence[NGramTable] = ()) -> None:
        self.tables, self._keys = list[NGramTable](), list[np.ndarray]()
        for table in tables:
            self.add(table)

    def add(self, table: NGramTable) -> None:
        """Of the next order."""
        order = (keys := _hashed(table.labels)).argsort()
        self.tables.append(NGramTable(*(part[order] for part in table)))
        self._keys.append(keys[order])

    def find(self, ngrams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row of each of ``(N, order)`` that is listed, and which are."""
        keys, wanted = self._keys[ngrams.shape[1] - 1], _hashed(ngrams)
        rows, order = np.empty(len(wanted), np.int64), wanted.argsort()
        rows[order] = keys.searchsorted(wanted[order])  # In order, it is several times as fast.
        found = np.append(keys, np.uint64(0))[rows] == wanted
        return rows[found], found

    def __call__(self, ngrams: np.ndarray) -> np.ndarray:
        """The log probability of each row's last label after its others."""
        scores, pending = np.zeros(len(ngrams)), np.arange(len(ngrams))
        for size in range(min(ngrams.shape[1], len(self.tables)), 0, -1):
            rows, found = self.find(ngrams[pending, -size:])
            scores[pending[found]] += self.tables[size - 1].log_probabilities[rows]
            pending = pending[~found]
            if size > 1:
                rows, found = self.find(ngrams[pending, -size:-1])
                scores[pending[found]] += self.tables[size - 2].back_off_weights[rows]
        scores[pending] = -np.inf
        return scores


def mixed(own: BackOff, base: BackOff, weight: float) -> list[NGramTable]:
    """Every n-gram of either has the mixture's probability, and back-offs keep the sums at 1."""
    unions: list[np.ndarray] = []
    for size in range(max(len(own.tables), len(base.tables)), 0, -1):
        parts = [table.labels for model in (own, base) for table in model.tables[size - 1 : size]]
        labels = np.concatenate([*parts, *(longer[:, :-1] for longer in unions[:1])])
        unions.insert(0, labels[np.unique(_hashed(labels), return_index=True)[1]])
    result = BackOff()
    for labels in unions:
        scores = np.logaddexp(np.log(weight) + own(labels), np.log1p(-weight) + base(labels))
        if result.tables:
            histories, back_offs = result.find(labels[:, :-1])[0], result.tables[-1][2]
            left, lower = (
                (1 - np.bincount(histories, np.exp(taken), len(back_offs))).clip(min=_LEAST_MASS)
                for taken in (scores, result(labels[:, 1:]))
            )
            back_offs[:] = np.log(left / lower)
        result.add(NGramTable(labels, scores.astype(np.float32), np.zeros(len(labels), np.float32)))
    orders = (np.lexsort(table.labels.T[::-1]) for table in result.tables)
    pairs = zip(result.tables, orders, strict=True)
    return [NGramTable(*(part[order] for part in table)) for table, order in pairs]


def best_weight(own: np.ndarray, base: np.ndarray) -> float:
    """The first model's share that makes words of these log probabilities likeliest, by EM."""
    weight, ratios = 0.5, np.exp((base - own).clip(-50, 50))
    for _ in range(_ITERATIONS if len(ratios) else 0):
        weight = float(np.mean(weight / (weight + (1 - weight) * ratios)))
    return weight


def _hashed(labels: np.ndarray) -> np.ndarray:
    """Of ten million n-grams, two share a key in about one model of 400,000."""
    keys = np.ones(len(labels), np.uint64)
    for column in labels.T:
        keys = (
            keys ^ (keys >> np.uint64(29)) ^ (column + 2).astype(np.uint64) << np.uint64(8)
        ) * _ODD
    return keys
