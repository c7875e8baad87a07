"""Laying out the states and arcs of words whose units go from left to right."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np
import torch

from adaptkit.errors import InputError
from adaptkit.language.grammars.grammar import Arc
from adaptkit.language.lexicons.lexicon import Pronunciation
from adaptkit.language.units import BOUNDARY, Units
from adaptkit.search import Graph

MAX_STATES = 10_000_000

Contexts = list[list[str]]
# A word's first states for each left context, and its last states with their right contexts.
Ends = tuple[dict[str, list[int]], list[tuple[int, str]]]


@dataclass(frozen=True, eq=False)
class WordGraph:
    """A search graph, and what its numbers mean.

    Attributes:
        graph: An arc that begins a word is labelled with the word's index in ``words``.
        words: In the lexicon's spelling.
        state_words: ``(S,)``, the index of each state's word, or -1 for silence between words.
        chains: The first state and the pronunciation of each copy of a word.
    """

    graph: Graph
    words: tuple[str, ...]
    state_words: np.ndarray
    chains: tuple[tuple[int, tuple[str, ...]], ...]

    def weighted(self, language_weight: float, insertion_penalty: float) -> Self:
        """Scale the grammar's weights, and charge for each word."""
        weights = language_weight * self.graph.weights
        weights = weights - insertion_penalty * (self.graph.labels >= 0).to(weights)
        return replace(self, graph=self.graph.with_weights(weights))


def check_size(states: int) -> None:
    if states > MAX_STATES:
        raise InputError(
            f"The grammar would need at least {states:,} states, and the limit is {MAX_STATES:,}. "
            "Prune the language model or shorten the transcript."
        )


class GraphBuilder:
    """Until the states have all been counted, junctions are numbered from ``2 * MAX_STATES``."""

    def __init__(self, units: Units, lefts: Contexts, rights: Contexts) -> None:
        self.units, self.lefts, self.rights = units, lefts, rights
        self.junctions: dict[tuple[int, str, str], int] = {}
        self.columns, self.lengths, self.owners = list[int](), list[int](), list[int]()
        self.chains: list[tuple[int, Pronunciation]] = []
        self.arcs: list[tuple[int, int, float, int]] = []

    def junction(self, node: int, left: str, right: str) -> int:
        return self.junctions.setdefault((node, left, right), 2 * MAX_STATES + len(self.junctions))

    def link(self, source: int, target: int, weight: float = 0.0, label: int = -1) -> None:
        self.arcs.append((source, target, weight, label))

    def leave(self, node: int, target: int, weight: float = 0.0) -> None:
        """From a node of the grammar to what its words take for a pause."""
        for left in self.lefts[node]:
            self.link(self.junction(node, left, BOUNDARY), target, weight)

    def enter(self, source: int, node: int) -> None:
        """The reverse of :meth:`leave`."""
        for right in self.rights[node]:
            self.link(source, self.junction(node, BOUNDARY, right))

    def jump(self, source: int, target: int, weight: float = 0.0) -> None:
        """From one node of the grammar to another, with no word."""
        for left, right in product(self.lefts[source], self.rights[target]):
            self.link(
                self.junction(source, left, right), self.junction(target, left, right), weight
            )

    def add_chain(self, columns: Sequence[int], word: int) -> tuple[int, int]:
        """Add states that follow one another. Gives the first and the last."""
        self.columns += columns
        self.lengths.append(len(columns))
        self.owners.append(word)
        return len(self.columns) - len(columns), len(self.columns) - 1

    def add_word(
        self,
        word: int,
        spelling: Pronunciation,
        arcs: list[Arc],
        *usage: float,
        begins: bool = True,
    ) -> None:
        """Add one pronunciation for arcs that all lead to the same node.

        ``usage`` has the weights of this variant, of going on after it, and of a pause after it.
        A later part of a phrase ``begins`` no word.
        """
        variant, onward, pause = usage
        units, node = self.units, arcs[0].target
        lefts = dict.fromkeys(left for arc in arcs for left in self.lefts[arc.source])
        self.chains.append((len(self.columns), spelling))
        add = self._add_units if len(spelling) > 1 else self._add_only_unit
        heads, tails = add(word, spelling, list(lefts), self.rights[node])
        first, last = units.edge(spelling[0]), units.edge(spelling[-1])
        for source, _, _, weight in arcs:
            for left in self.lefts[source]:
                for head in heads[left]:
                    self.link(
                        self.junction(source, left, first),
                        head,
                        weight + variant,
                        word if begins else -1,
                    )
        for tail, right in tails:
            ending = onward if right != BOUNDARY else pause * units.cross_word
            self.link(tail, self.junction(node, last, right), ending)
        check_size(len(self.columns))

    def _add_units(self, word: int, p: Pronunciation, lefts: list[str], rights: list[str]) -> Ends:
        """The first unit in each left context, the inner ones, and the last in each right one."""
        states, lengths = self.units.states, self.units.lengths
        firsts = {left: states(p[0], left, p[1], "first") for left in lefts}
        lasts = {right: states(p[-1], p[-2], right, "last") for right in rights}
        heads = {chain: self.add_chain(chain, word) for chain in dict.fromkeys(firsts.values())}
        sources = [end for _, end in heads.values()]
        if inner := self.units.columns(p)[lengths[p[0]] : -lengths[p[-1]]]:
            first, last = self.add_chain(inner, word)
            self.arcs += [(source, first, 0.0, -1) for source in sources]
            sources = [last]
        tails = {chain: self.add_chain(chain, word) for chain in dict.fromkeys(lasts.values())}
        self.arcs += [(source, first, 0.0, -1) for source in sources for first, _ in tails.values()]
        return (
            {left: [heads[chain][0]] for left, chain in firsts.items()},
            [(tails[chain][1], right) for right, chain in lasts.items()],
        )

    def _add_only_unit(
        self, word: int, p: Pronunciation, lefts: list[str], rights: list[str]
    ) -> Ends:
        """Left contexts share a copy if it serves the same right contexts for each of them."""
        heads, copies = defaultdict[str, list[int]](list), {}
        for left in lefts:
            served = defaultdict[tuple[int, ...], tuple[str, ...]](tuple)
            for right in rights:
                served[self.units.states(p[0], left, right, "only")] += (right,)
            for copy in served.items():
                if copy not in copies:
                    copies[copy] = self.add_chain(copy[0], word)
                heads[left].append(copies[copy][0])
        return heads, [(last, right) for (_, after), (_, last) in copies.items() for right in after]

    def add_pause(self, node: int, word: int = -1) -> None:
        for columns in self.units.silence_columns:
            first, last = self.add_chain(columns, word)
            self.leave(node, first)
            self.enter(last, node)

    def finish(self, words: tuple[str, ...]) -> WordGraph:
        count = len(self.columns)
        inner = np.delete(np.arange(count), np.cumsum(self.lengths, dtype=np.int64) - 1)
        in_chains: list[np.ndarray] = [
            inner,
            inner + 1,
            np.zeros(len(inner), np.float32),
            np.full(len(inner), -1),
        ]
        sources, targets, weights, labels = (
            np.concatenate([chained, np.array(linked, chained.dtype)])
            for chained, linked in zip(in_chains, zip(*self.arcs, strict=True), strict=True)
        )
        for nodes in (sources, targets):
            nodes[nodes >= 2 * MAX_STATES] -= 2 * MAX_STATES - count
        columns, junctions = np.array(self.columns, np.int64), len(self.junctions)
        graph = Graph(columns, sources, targets, torch.from_numpy(weights), labels, junctions)
        owners = np.array(self.owners, np.int64).repeat(self.lengths)
        return WordGraph(graph, words, owners, tuple(self.chains))
