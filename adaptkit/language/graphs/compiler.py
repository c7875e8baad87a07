"""From words to states: a grammar, a lexicon and units become one search graph."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from adaptkit.errors import InputError
from adaptkit.language.grammars.grammar import Arc, Grammar, trimmed
from adaptkit.language.lexicons.lexicon import Lexicon, Pronunciation
from adaptkit.language.lexicons.usage import WordUsage
from adaptkit.language.ngrams.ngram import NGram
from adaptkit.language.units import BOUNDARY, Units
from adaptkit.search import Graph

logger = logging.getLogger(__name__)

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
        state_words: ``(S,)``, the index of each state's word, or -1 for silence.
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


def spelled_by(grammar: Grammar, lexicon: Lexicon) -> Grammar:
    """The grammar in the lexicon's spelling, less the words that the lexicon lacks."""
    spellings = {word: lexicon.find(word) for word in grammar.words}
    origin = "The grammar, with the model's words,"
    unknown = [word for word, spelling in spellings.items() if spelling is None]
    if unknown:
        listing = ", ".join(unknown[:20]) + (", ..." if len(unknown) > 20 else "")
        if len(unknown) == len(spellings):
            raise InputError(f"The model knows none of the grammar's words: {listing}.")
        logger.warning(
            "The model has no pronunciation for %d of the grammar's words, so it will never "
            "recognise them: %s.",
            len(unknown),
            listing,
        )
    if isinstance(grammar, NGram):
        respelled = NGram((spellings.get(w or "") for w in grammar.vocabulary), grammar.automaton)
        respelled.check_sentences(origin)
        return respelled
    arcs = [
        arc if arc.word is None else arc._replace(word=spellings[arc.word])
        for arc in grammar.arcs
        if arc.word is None or spellings[arc.word] is not None
    ]
    return trimmed(grammar.start, arcs, grammar.finals, origin)


def compile_grammar(
    grammar: Grammar, lexicon: Lexicon, units: Units, usage: WordUsage | None = None
) -> WordGraph:
    """Replace each word by its pronunciations' states, and allow silence between words.

    Each node of the grammar becomes a junction for every pair of units that can meet there, which
    is one pair if contexts stay within words. Arcs that take the same word to the same node share
    their states, so a bigram needs one copy of each word.

    ``usage`` adds its weights. Pauses are weighed only where contexts reach across words, since
    only there does a word's end know what follows.
    """
    lexicon.check_units(grammar.words, units.lengths)
    numbers = {word: number for number, word in enumerate(grammar.words)}
    copies = defaultdict[tuple[str, int], list[Arc]](list)
    for arc in grammar.arcs:
        if arc.word is not None:
            copies[arc.word, arc.target].append(arc)
    pauses = dict.fromkeys([grammar.start, *(target for _, target in copies)])
    sizes = {word: sum(len(units.columns(p)) for p in lexicon[word]) for word in numbers}
    _check_size(sum(sizes[word] for word, _ in copies) + len(pauses) * sum(units.silences))
    lefts, rights = find_contexts(grammar, lexicon, units)
    graph = GraphBuilder(units, lefts, rights)
    graph.enter(Graph.START, grammar.start)
    for node, weight in grammar.finals.items():
        graph.leave(node, Graph.END, weight)
    for (word, _), arcs in copies.items():
        for spelling in lexicon[word]:
            extras = (0.0, 0.0, 0.0) if usage is None else usage.log_weights(word, spelling)
            graph.add_word(numbers[word], spelling, arcs, *extras)
    for node in pauses:
        graph.add_pause(node)
    for source, target, label, weight in grammar.arcs:
        for left in lefts[source] if label is None else ():
            for right in rights[target]:
                ends = graph.junction(source, left, right), graph.junction(target, left, right)
                graph.link(*ends, weight)
    return graph.finish(grammar.words)


def find_contexts(grammar: Grammar, lexicon: Lexicon, units: Units) -> tuple[Contexts, Contexts]:
    """The units that can come just before each node, and those that can come just after it."""
    if not units.cross_word:
        return [[BOUNDARY]] * grammar.num_nodes, [[BOUNDARY]] * grammar.num_nodes
    lefts, rights = ([{BOUNDARY} for _ in range(grammar.num_nodes)] for _ in range(2))
    for source, target, word, _ in grammar.arcs:
        for spelling in () if word is None else lexicon[word]:
            rights[source].add(spelling[0])
            lefts[target].add(spelling[-1])
    silent = [arc for arc in grammar.arcs if arc.word is None]
    silent.sort(key=lambda arc: grammar._epsilon_ranks[arc.source])
    for forward, backward in zip(silent, reversed(silent), strict=True):
        lefts[forward.target] |= lefts[forward.source]
        rights[backward.source] |= rights[backward.target]
    return list(map(sorted, lefts)), list(map(sorted, rights))


def _check_size(states: int) -> None:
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
        variant: float,
        onward: float,
        pause: float,
    ) -> None:
        """Add one pronunciation for arcs that all lead to the same node."""
        units, node = self.units, arcs[0].target
        lefts = dict.fromkeys(left for arc in arcs for left in self.lefts[arc.source])
        self.chains.append((len(self.columns), spelling))
        add = self._add_units if len(spelling) > 1 else self._add_only_unit
        heads, tails = add(word, spelling, list(lefts), self.rights[node])
        first, last = units.edge(spelling[0]), units.edge(spelling[-1])
        for source, _, _, weight in arcs:
            for left in self.lefts[source]:
                for head in heads[left]:
                    self.link(self.junction(source, left, first), head, weight + variant, word)
        for tail, right in tails:
            ending = onward if right != BOUNDARY else pause * units.cross_word
            self.link(tail, self.junction(node, last, right), ending)
        _check_size(len(self.columns))

    def _add_units(self, word: int, p: Pronunciation, lefts: list[str], rights: list[str]) -> Ends:
        """The first unit in each left context, the inner ones, and the last in each right one."""
        states, lengths = self.units.states, self.units.lengths
        firsts = {left: states(p[0], left, p[1], "first") for left in lefts}
        lasts = {right: states(p[-1], p[-2], right, "last") for right in rights}
        heads = {own: self.add_chain(own, word) for own in dict.fromkeys(firsts.values())}
        sources = [end for _, end in heads.values()]
        if inner := self.units.columns(p)[lengths[p[0]] : -lengths[p[-1]]]:
            first, last = self.add_chain(inner, word)
            self.arcs += [(source, first, 0.0, -1) for source in sources]
            sources = [last]
        tails = {own: self.add_chain(own, word) for own in dict.fromkeys(lasts.values())}
        self.arcs += [(source, first, 0.0, -1) for source in sources for first, _ in tails.values()]
        return (
            {left: [heads[own][0]] for left, own in firsts.items()},
            [(tails[own][1], right) for right, own in lasts.items()],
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
        return heads, [(last, right) for (_, own), (_, last) in copies.items() for right in own]

    def add_pause(self, node: int) -> None:
        for columns in self.units.silence_columns:
            first, last = self.add_chain(columns, -1)
            self.leave(node, first)
            self.enter(last, node)

    def finish(self, words: tuple[str, ...]) -> WordGraph:
        count = len(self.columns)
        inner = np.delete(np.arange(count), np.cumsum(self.lengths, dtype=np.int64) - 1)
        own: list[np.ndarray] = [
            inner,
            inner + 1,
            np.zeros(len(inner), np.float32),
            np.full(len(inner), -1),
        ]
        sources, targets, weights, labels = (
            np.concatenate([chained, np.array(linked, chained.dtype)])
            for chained, linked in zip(own, zip(*self.arcs, strict=True), strict=True)
        )
        for nodes in (sources, targets):
            nodes[nodes >= 2 * MAX_STATES] -= 2 * MAX_STATES - count
        columns, junctions = np.array(self.columns, np.int64), len(self.junctions)
        graph = Graph(columns, sources, targets, torch.from_numpy(weights), labels, junctions)
        owners = np.array(self.owners, np.int64).repeat(self.lengths)
        return WordGraph(graph, words, owners, tuple(self.chains))
