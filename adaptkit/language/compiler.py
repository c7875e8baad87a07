"""From words to states: a grammar, a lexicon and units become one search graph."""

import logging
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from adaptkit.errors import InputError
from adaptkit.language.grammar import Grammar, trimmed
from adaptkit.language.lexicon import Lexicon
from adaptkit.language.units import Units
from adaptkit.search import Graph

logger = logging.getLogger(__name__)

MAX_STATES = 10_000_000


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
    arcs = [
        arc if arc.word is None else arc._replace(word=spellings[arc.word])
        for arc in grammar.arcs
        if arc.word is None or spellings[arc.word] is not None
    ]
    return trimmed(grammar.start, arcs, grammar.finals, "The grammar, with the model's words,")


def compile_grammar(grammar: Grammar, lexicon: Lexicon, units: Units) -> WordGraph:
    """Replace each word by its pronunciations' states, and allow silence between words.

    The grammar's nodes become junctions. Arcs that take the same word to the same node share
    their states, so a bigram needs one copy of each word.
    """
    numbers = {word: number for number, word in enumerate(grammar.words)}
    copies = dict.fromkeys((arc.word, arc.target) for arc in grammar.arcs if arc.word is not None)
    pauses = dict.fromkeys([grammar.start, *(target for _, target in copies)])
    sizes = {word: sum(len(units.columns(p)) for p in lexicon[word]) for word in numbers}
    total = sum(sizes[word] for word, _ in copies) + len(pauses) * sum(units.silences)
    if total > MAX_STATES:
        raise InputError(
            f"The grammar would need {total:,} states, and the limit is {MAX_STATES:,}. "
            "Prune the language model or shorten the transcript."
        )

    columns: list[int] = []
    state_words: list[int] = []
    successors: list[int] = []
    chains: list[tuple[int, tuple[str, ...]]] = []
    arcs = [(Graph.START, total + grammar.start, 0.0, -1)]
    arcs += [(total + node, Graph.END, weight, -1) for node, weight in grammar.finals.items()]

    def add_chain(chain: list[int], word: int, node: int) -> int:
        head = len(columns)
        columns.extend(chain)
        state_words.extend([word] * len(chain))
        successors.extend([*range(head + 1, len(columns)), total + node])
        return head

    heads: dict[tuple[str, int], list[int]] = {}
    for word, node in copies:
        heads[word, node] = [
            add_chain(units.columns(p), numbers[word], node) for p in lexicon[word]
        ]
        chains += zip(heads[word, node], lexicon[word], strict=True)
    for node in pauses:
        arcs += [(total + node, add_chain(s, -1, node), 0.0, -1) for s in units.silence_columns]
    for source, target, label, weight in grammar.arcs:
        if label is None:
            arcs.append((total + source, total + target, weight, -1))
        else:
            arcs += [
                (total + source, head, weight, numbers[label]) for head in heads[label, target]
            ]

    sources, targets, weights, labels = zip(*arcs, strict=True)
    graph = Graph(
        columns,
        [*range(total), *sources],
        [*successors, *targets],
        torch.from_numpy(np.concatenate([np.zeros(total), weights], dtype=np.float32)),
        [*[-1] * total, *labels],
        grammar.num_nodes,
    )
    return WordGraph(graph, grammar.words, np.array(state_words, dtype=np.int64), tuple(chains))
