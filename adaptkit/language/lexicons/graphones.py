"""Aligning spellings with pronunciations, so that each letter has its own run of units.

A letter with its units, of which there may be none or several, is a graphone (Bisani and Ney,
2008). Since every letter makes exactly one, EM has no bias towards long or short ones.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_ITERATIONS = 10
# A few hundred probabilities need no more words than this, besides some for each rare letter.
_SAMPLE_WORDS, _SAMPLE_LETTERS = 10_000, 20
_BATCH_WORDS = 2_000
# A prior for each unit more or fewer than one, which keeps a small lexicon's alignments plain.
_UNEVEN = 0.3
_UNSEEN = 1e-6
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class Strings(NamedTuple):
    """Strings of integers end to end: ``symbols`` is ``(lengths.sum(),)``."""

    symbols: np.ndarray
    lengths: np.ndarray

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths


class Graphones(NamedTuple):
    """An inventory of ``G`` graphones, and a lexicon written in them.

    Attributes:
        letters: ``(G,)``, rising.
        units: The units of each.
        tokens: The graphone of each letter of the spellings.
    """

    letters: np.ndarray
    units: list[tuple[int, ...]]
    tokens: np.ndarray


class _Batch(NamedTuple):
    """``N`` entries of ``L`` letters and ``U`` units.

    Attributes:
        places: ``(L, N)``, where their letters are among all.
        arcs: For each run length ``k``, ``(L, U + 1 - k, N)``: the graphone by which each letter
            would take ``k`` units from each position.
    """

    places: np.ndarray
    arcs: list[np.ndarray]


def align_letters(spellings: Strings, pronunciations: Strings) -> Graphones:
    """Find the likeliest graphones of each entry, with their probabilities learnt by EM."""
    everything = np.arange(len(spellings.lengths))
    known, probabilities = _estimate(list(_batches(spellings, pronunciations, _sample(spellings))))
    keys, runs = (np.empty(len(spellings.symbols), kind) for kind in (np.uint64, np.int32))
    for places, arcs in _batches(spellings, pronunciations, everything):
        weights = []
        for run, candidates in enumerate(arcs):
            found = known.searchsorted(candidates).clip(max=len(known) - 1)
            chance = np.where(known[found] == candidates, probabilities[found], _UNSEEN)
            weights.append(np.log(chance * _prior(run)))
        runs[places], keys[places] = _best_paths(weights, arcs)

    _, examples, tokens = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(spellings.symbols[examples], kind="stable")
    examples = examples[order]
    ends = np.cumsum(runs)[examples]
    units = [
        tuple(pronunciations.symbols[end - run : end].tolist())
        for end, run in zip(ends, runs[examples], strict=True)
    ]
    return Graphones(spellings.symbols[examples], units, order.argsort().astype(np.int32)[tokens])


def _prior(run: int) -> float:
    return _UNEVEN ** abs(run - 1)


def _sample(spellings: Strings) -> np.ndarray:
    """Entries drawn at random, and more where those would have too few of some letter."""
    count, generator = len(spellings.lengths), np.random.default_rng(0)
    ranks = generator.permutation(count).astype(np.int32)
    chosen, owners = ranks < _SAMPLE_WORDS, np.repeat(np.arange(count), spellings.lengths)
    seen = np.bincount(spellings.symbols, chosen[owners])
    rare = np.flatnonzero(seen[spellings.symbols] < _SAMPLE_LETTERS)
    totals = np.bincount(spellings.symbols)[spellings.symbols[rare]]
    chosen[owners[rare[generator.random(len(rare)) * totals < _SAMPLE_LETTERS]]] = True
    return np.flatnonzero(chosen)


def _batches(spellings: Strings, pronunciations: Strings, entries: np.ndarray) -> Iterator[_Batch]:
    """Group entries by their shape. A graphone is named by a 64-bit hash of what it holds."""
    # Runs may be as long as is usual in this script, and longer in an entry that needs it.
    needed = -(-pronunciations.lengths // spellings.lengths)
    usual = int(np.quantile(needed, 0.9)) + 1
    shapes = spellings.lengths * (pronunciations.lengths.max() + 1) + pronunciations.lengths
    letter_starts, unit_starts = spellings.starts, pronunciations.starts
    for shape in np.unique(shapes[entries]):
        alike = entries[shapes[entries] == shape]
        for batch in np.array_split(alike, -(-len(alike) // _BATCH_WORDS)):
            length, size = spellings.lengths[batch[0]], pronunciations.lengths[batch[0]]
            places = letter_starts[batch] + np.arange(length)[:, None]
            units = pronunciations.symbols[unit_starts[batch] + np.arange(size)[:, None]]
            letters = spellings.symbols[places].astype(np.uint64) + np.uint64(1)
            arcs = [np.repeat(letters[:, None], size + 1, axis=1)]
            for run in range(min(size, max(usual, needed[batch[0]]))):
                arcs.append(arcs[-1][:, :-1] * _MULTIPLIER + units[run:].astype(np.uint64))
            yield _Batch(places, arcs)


def _estimate(batches: list[_Batch]) -> tuple[np.ndarray, np.ndarray]:
    """The sorted hashes of the graphones that EM finds a use for, and their probabilities."""
    keys = np.unique(np.concatenate([np.unique(a) for batch in batches for a in batch.arcs]))
    lattices = [[keys.searchsorted(a).astype(np.int32) for a in batch.arcs] for batch in batches]
    letters = np.empty(len(keys), np.int32)
    for lattice in lattices:
        for arcs in lattice:
            letters[arcs] = lattice[0][:, :1]
    probabilities = np.ones(len(keys))
    for _ in range(_ITERATIONS):
        counts = np.full(len(keys), 1e-30)
        for lattice in lattices:
            weights = [probabilities[arcs] * _prior(run) for run, arcs in enumerate(lattice)]
            for arcs, posteriors in zip(lattice, _posteriors(weights), strict=True):
                np.add.at(counts, arcs.ravel(), posteriors.ravel())
        probabilities = counts / np.bincount(letters, counts)[letters]
    return keys[probabilities > _UNSEEN], probabilities[probabilities > _UNSEEN]


def _posteriors(weights: list[np.ndarray]) -> list[np.ndarray]:
    """Forward-backward over (letters read, units read), for arcs laid out as in a batch."""
    length, positions, count = weights[0].shape
    forward, backward = np.zeros((2, length + 1, positions, count))
    forward[0, 0] = backward[-1, -1] = 1
    for letter, mirror in enumerate(reversed(range(length))):
        for run, weight in enumerate(weights):
            forward[letter + 1, run:] += forward[letter, : positions - run] * weight[letter]
            backward[mirror, : positions - run] += backward[mirror + 1, run:] * weight[mirror]
    forward /= forward[-1, -1].clip(min=1e-250)
    return [
        forward[:-1, : positions - run] * weight * backward[1:, run:]
        for run, weight in enumerate(weights)
    ]


def _best_paths(weights: list[np.ndarray], arcs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Viterbi over log weights: each letter's run length and graphone, both ``(L, N)``."""
    length, positions, count = weights[0].shape
    scores = np.full((length + 1, positions, count), -np.inf)
    scores[0, 0] = 0
    choices = np.empty((length, positions, count), np.int32)
    for letter in range(length):
        options = np.full((len(weights), positions, count), -np.inf)
        for run, weight in enumerate(weights):
            # Rounded so that sums are exact, and a double letter's tie always falls one way.
            options[run, run:] = scores[letter, : positions - run] + (weight[letter] * 1e6).round()
        scores[letter + 1], choices[letter] = options.max(0), options.argmax(0)
    runs, keys = np.empty((length, count), np.int32), np.empty((length, count), np.uint64)
    position, entries = np.full(count, positions - 1), np.arange(count)
    for letter in reversed(range(length)):
        runs[letter] = choices[letter, position, entries]
        position -= runs[letter]
        for run, candidates in enumerate(arcs):
            taking = runs[letter] == run
            keys[letter, taking] = candidates[letter, position[taking], taking]
    return runs, keys
