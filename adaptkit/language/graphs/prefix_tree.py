"""A vocabulary as one prefix tree, for a search that keeps the language model apart.

A word's label comes before its last unit, so that all words which end alike share that unit in
its many right contexts (Soltau and Saon, "Dynamic network decoding revisited")::

    root(left, first) - first unit - inner units - label - ending - last unit - root(last, right)

Where contexts stay within words, there is only one root.
"""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import count, product
from typing import NamedTuple

import numpy as np
import torch

from adaptkit.language.graphs.ctc import ctc_tree
from adaptkit.language.lexicons.lexicon import Lexicon, Pronunciation
from adaptkit.language.units import BOUNDARY, Units
from adaptkit.search import Graph

Columns = tuple[int, ...]

# Until the states have all been counted, junctions are numbered from here.
_JUNCTIONS = 1 << 30


class PrefixTree(NamedTuple):
    """A graph that accepts any string of the words, with optional pauses.

    Attributes:
        graph: Its labels are the words' numbers.
        entries: ``(A,)`` bool, the arcs that begin a word.
        shared: How many of its first junctions every tree of these units has.
    """

    graph: Graph
    entries: np.ndarray
    shared: int


def compile_tree(vocabulary: Sequence[str | None], lexicon: Lexicon, units: Units) -> PrefixTree:
    """The tree of every pronunciation. A ``None`` in the vocabulary is passed over."""
    if units.is_ctc:
        return PrefixTree(*ctc_tree(vocabulary, lexicon, units), 2)
    beginnings = defaultdict[Pronunciation, list[tuple[Pronunciation, int]]](list)
    for label, word in enumerate(vocabulary):
        for spelling in () if word is None else lexicon[word]:
            beginnings[spelling[:2]].append((spelling, label))
    # Every context has its root, so that another tree of these units can be joined to this one.
    tree = _Builder(units, sorted({BOUNDARY, *map(units.edge, units.lengths)}))
    pairs: list[Pronunciation] = [beginning for beginning in beginnings if len(beginning) == 2]
    # Beginnings that share states become neighbours, which keeps the look-ahead sharp.
    pairs.sort(key=lambda pair: units.states(pair[0], BOUNDARY, pair[1], "first"))
    first_units = tree.add_first_units(pairs)
    for pair in pairs:
        tree.add_words(first_units[pair], beginnings.pop(pair))
    for (unit,), words in beginnings.items():
        tree.add_short_words(unit, [label for _, label in words])
    return tree.finish()


class _Builder:
    def __init__(self, units: Units, contexts: list[str]) -> None:
        self.units, self.lefts, self.rights = units, contexts, contexts
        self.columns, self.parents = array("i"), array("i")
        self.arcs = array("i")  # The source, target and label of each arc but those from parents.
        self.roots = dict(zip(product(contexts, contexts), count(_JUNCTIONS)))
        self.endings: dict[tuple[str, str, str], int] = {}

    def add_first_units(self, pairs: list[Pronunciation]) -> dict[Pronunciation, list[int]]:
        """For each pair of units that words begin with, the states that end the first."""
        by_root, ends = defaultdict[str, list[Pronunciation]](list), defaultdict(list)
        for pair in pairs:
            by_root[self.units.edge(pair[0])].append(pair)
        for left in self.lefts:
            for first, rooted in by_root.items():
                chains = [self.units.states(a, left, b, "first") for a, b in rooted]
                made = self._branch([self.roots[left, first]], chains)
                for pair, chain in zip(rooted, chains, strict=True):
                    ends[pair].append(made[chain])
        return ends

    def add_words(self, parents: list[int], words: list[tuple[Pronunciation, int]]) -> None:
        """Go on from the first unit of words whose first two units are the same."""
        states = self.units.states
        inner = [
            (sum((states(b, a, c, "inner") for a, b, c in zip(p, p[1:], p[2:])), ()), label, p)  # noqa: B905
            for p, label in words
        ]
        made = self._branch(parents, [chain for chain, *_ in inner])
        for chain, label, spelling in sorted(inner):
            ending = self._ending(spelling[-2], spelling[-1], "last")
            for source in [made[chain]] if chain else parents:
                self.arcs.extend((source, ending, label))

    def add_short_words(self, unit: str, labels: list[int]) -> None:
        """Words of one unit are known as soon as they begin."""
        for label in labels:
            for left in self.lefts:
                root = self.roots[left, self.units.edge(unit)]
                self.arcs.extend((root, self._ending(left, unit, "only"), label))

    def finish(self) -> PrefixTree:
        for right in self.rights:
            self.arcs.extend((Graph.START, self.roots[BOUNDARY, right], -1))
        for left in self.lefts:
            self.arcs.extend((self.roots[left, BOUNDARY], Graph.END, -1))
        speech, pauses = len(self.columns), [self.roots[left, BOUNDARY] for left in self.lefts]
        for last in self._branch(pauses, map(tuple, self.units.silence_columns)).values():
            for right in self.rights:
                self.arcs.extend((last, self.roots[BOUNDARY, right], -1))
        states, arcs = len(self.columns), np.array(self.arcs).reshape(-1, 3)
        sources = np.concatenate([self.parents, arcs[:, 0]])
        targets = np.concatenate([np.arange(states, dtype=np.int32), arcs[:, 1]])
        labels = np.concatenate([np.full(states, -1, np.int32), arcs[:, 2]])
        rooted = (sources >= _JUNCTIONS) & (sources < _JUNCTIONS + len(self.roots))
        entries = rooted & ((labels >= 0) | ((targets >= 0) & (targets < speech)))
        for nodes in (sources, targets):
            nodes[nodes >= _JUNCTIONS] -= _JUNCTIONS - states
        junctions = len(self.roots) + len(self.endings)
        weights = torch.zeros(len(sources))
        graph = Graph(np.array(self.columns), sources, targets, weights, labels, junctions)
        return PrefixTree(graph, entries, len(self.roots))

    def _ending(self, left: str, unit: str, place: str) -> int:
        """The junction before a word's last unit."""
        key = left, unit, place
        if key not in self.endings:
            self.endings[key] = _JUNCTIONS + len(self.roots) + len(self.endings)
            chains = [self.units.states(unit, left, right, place) for right in self.rights]
            made = self._branch([self.endings[key]], chains)
            for right, chain in zip(self.rights, chains, strict=True):
                self.arcs.extend((made[chain], self.roots[self.units.edge(unit), right], -1))
        return self.endings[key]

    def _branch(self, parents: list[int], chains: Iterable[Columns]) -> dict[Columns, int]:
        """Add chains that share their beginnings and follow any parent. Gives their last states."""
        ends, path, previous = {}, [parents[0]], tuple[int, ...]()
        for chain in sorted(set(chains) - {()}):
            shared = 0
            while shared < len(previous) and previous[shared] == chain[shared]:
                shared += 1
            new = range(len(self.columns), len(self.columns) + len(chain) - shared)
            for parent in () if shared else parents[1:]:
                self.arcs.extend((parent, new[0], -1))
            path[shared + 1 :] = new
            self.columns.extend(chain[shared:])
            self.parents.extend(path[shared:-1])
            ends[chain], previous = new[-1], chain
        return ends
