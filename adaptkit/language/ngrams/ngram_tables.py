"""From lists of n-grams, whatever file they came from, to a back-off automaton."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from adaptkit.search.automaton import Automaton

_CHUNK = 1 << 16  # N-grams linked at a time, which bounds the temporary arrays.


class NGramTable(NamedTuple):
    """The ``N`` distinct n-grams of one order, in any sequence. Weights are natural logs.

    Attributes:
        labels: ``(N, order)`` int32, the oldest word first.
        log_probabilities: ``(N,)`` float32, of the last word after the others.
        back_off_weights: ``(N,)`` float32, of the n-gram as a history; 0 where it has none.
    """

    labels: np.ndarray
    log_probabilities: np.ndarray
    back_off_weights: np.ndarray


class _Arcs(NamedTuple):
    """N-grams in rising order of their key, ``history's state * labels + last label``."""

    keys: np.ndarray
    log_probabilities: np.ndarray  # NaN for a prefix that the model does not list.
    back_off_weights: np.ndarray
    targets: np.ndarray  # The n-gram's own state, or -1 if nothing continues it.


def build_automaton(tables: Sequence[NGramTable], begin: int | None, end: int) -> Automaton:
    """The automaton, in read-only arrays, that weighs sentences by the back-off rule.

    ``P(w | h)`` is that of the n-gram ``h w`` if it is listed, and else ``b(h) P(w | h[1:])``
    (Katz, 1987). State 0 is the empty history, and its arc ``k`` has the label ``k``. The other
    states are the histories that some n-gram continues, the shorter first. Any other history is
    sure to back off, so the arcs that lead to it pay for that at once.

    Args:
        tables: One for each order from 1 up. The first has every label from 0 up. An n-gram's
            prefix and suffix need not be listed.
        begin: The label of ``<s>``, if there is one.
        end: The label of ``</s>``.
    """
    size = len(tables[0].labels)
    arcs, bounds = _prefix_tree(tables, begin)
    keys, probabilities, owed, targets = arcs
    states = int(targets.max(initial=0)) + 1
    back_offs = np.full(states, -1, np.int32)
    back_off_weights = np.zeros(states, np.float32)

    def follow(sources: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The arc that each source takes for its label, and the weight of backing off to it."""
        sources, pending = sources.astype(np.int64), np.arange(len(sources))
        taken, weights = np.empty_like(sources), np.zeros(len(sources))
        while len(pending):
            taken[pending], found = _find(keys, sources[pending] * size + labels[pending])
            pending = pending[~found]
            weights[pending] += back_off_weights[sources[pending]]
            sources[pending] = back_offs[sources[pending]]
        return taken, weights

    # Each n-gram is linked through its longest listed suffix, which is of a lower order.
    for first, last in pairwise(bounds):
        for chunk in _chunks(first, last):
            shorter = np.zeros(chunk.stop - chunk.start, np.int32)
            if first:
                sources, labels = np.divmod(keys[chunk], size)
                suffixes, weights = follow(back_offs[sources], labels)
                weights += back_off_weights[sources] + probabilities[suffixes]
                np.copyto(probabilities[chunk], weights, where=np.isnan(probabilities[chunk]))
                owed[chunk] += owed[suffixes]
                shorter = targets[suffixes]
            continued = targets[chunk] >= 0
            own = targets[chunk][continued]
            back_offs[own], back_off_weights[own] = shorter[continued], owed[chunk][continued]
            owed[chunk][continued] = 0
            np.copyto(targets[chunk], shorter, where=~continued)

    finals = np.empty(states, np.float32)
    for chunk in _chunks(0, states):
        sources = np.arange(chunk.start, chunk.stop)
        endings, weights = follow(sources, np.full_like(sources, end))
        finals[chunk] = weights + probabilities[endings]
    offsets = keys.searchsorted(np.arange(states + 1, dtype=np.int64) * size).astype(np.int32)
    keys %= size
    probabilities += owed
    arrays = offsets, keys.astype(np.int32), probabilities, targets, back_offs, back_off_weights
    for array in (*arrays, finals):
        array.flags.writeable = False
    return Automaton(0 if begin is None else int(targets[begin]), *arrays, finals)


def _prefix_tree(tables: Sequence[NGramTable], begin: int | None) -> tuple[_Arcs, list[int]]:
    """Sort the n-grams and number their histories. Also give the bounds of each order's arcs."""
    size = len(tables[0].labels)
    if not np.array_equal(np.sort(tables[0].labels[:, 0]), np.arange(size)):
        raise ValueError("The 1-grams must list each label once.")
    if any(len(t.labels) and not 0 <= t.labels.min() <= t.labels.max() < size for t in tables):
        raise ValueError("An n-gram has a label that is not among the 1-grams.")
    # For every n-gram, the state of as many of its first words as have been dealt with.
    histories = [np.zeros(len(table.labels), np.int32) for table in tables]
    levels, states = [], 1
    for depth, table in enumerate(tables):
        own, *prefixes = (
            history.astype(np.int64) * size + longer.labels[:, depth]
            for history, longer in zip(histories, tables[depth:], strict=True)
        )
        level = _level(table, own, prefixes)
        places = [level.keys.searchsorted(prefix) for prefix in prefixes]
        continued = np.zeros(len(level.keys), bool)
        for place in places:
            continued[place] = True
        if depth == 0 and begin is not None and level.back_off_weights[begin]:
            continued[begin] = True  # No arc leads to the start, so none can pay for it.
        count = int(continued.sum())
        level.targets[continued] = np.arange(states, states + count)
        states += count
        histories = [level.targets[place] for place in places]
        levels.append(level)
        del own, prefixes, places
    bounds = np.cumsum([0, *(len(level.keys) for level in levels)]).tolist()
    return _Arcs(*map(np.concatenate, zip(*levels, strict=True))), bounds


def _level(table: NGramTable, keys: np.ndarray, prefixes: list[np.ndarray]) -> _Arcs:
    """One order's n-grams, with those that pruning removed but longer ones begin with."""
    order = keys.argsort()
    keys.sort()
    if (keys[1:] == keys[:-1]).any():
        raise ValueError("An n-gram is listed twice.")
    probabilities = table.log_probabilities[order].astype(np.float32, copy=False)
    back_off_weights = table.back_off_weights[order].astype(np.float32, copy=False)
    for prefix in prefixes:
        missing = np.unique(prefix[~_find(keys, prefix)[1]])
        if len(missing):
            places = keys.searchsorted(missing)
            keys = np.insert(keys, places, missing)
            probabilities = np.insert(probabilities, places, np.nan)
            back_off_weights = np.insert(back_off_weights, places, 0)
    return _Arcs(keys, probabilities, back_off_weights, np.full(len(keys), -1, np.int32))


def _find(keys: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each wanted key belongs among the sorted keys, and whether it is there."""
    places = keys.searchsorted(wanted)
    if not len(keys):
        return places, np.zeros(len(wanted), bool)
    return places, keys.take(places, mode="clip") == wanted


def _chunks(first: int, last: int) -> list[slice]:
    return [slice(start, min(start + _CHUNK, last)) for start in range(first, last, _CHUNK)]
