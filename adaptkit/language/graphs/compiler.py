"""From words to states: a grammar, a lexicon and units become one search graph."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from typing import cast

from adaptkit.errors import InputError
from adaptkit.language.grammars.grammar import Arc, Grammar, trimmed
from adaptkit.language.grammars.open_vocabulary import AnyWords, OpenNGram
from adaptkit.language.graphs.builder import MAX_STATES as MAX_STATES
from adaptkit.language.graphs.builder import Contexts, GraphBuilder, check_size
from adaptkit.language.graphs.builder import WordGraph as WordGraph
from adaptkit.language.graphs.ctc import UNDELIMITED, CTCBuilder
from adaptkit.language.lexicons.letters import Letters
from adaptkit.language.lexicons.lexicon import Lexicon
from adaptkit.language.lexicons.usage import WordUsage
from adaptkit.language.ngrams.ngram import NGram
from adaptkit.language.units import BOUNDARY, Units
from adaptkit.search import Graph

logger = logging.getLogger(__name__)


def spelled_by(grammar: Grammar, lexicon: Lexicon, units: Units | None = None) -> Grammar:
    """The grammar in the lexicon's spelling, less the words that the lexicon lacks.

    Where CTC's units are the lexicon's letters, an n-gram model's vocabulary is left open.
    """
    if isinstance(grammar, AnyWords | OpenNGram) and isinstance(lexicon, Letters):
        return grammar
    is_closed = isinstance(grammar, NGram) and not isinstance(lexicon, Letters)
    if is_closed and lexicon.has_all(filter(None, cast(NGram, grammar).vocabulary)):
        return grammar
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
        spells = isinstance(lexicon, Letters) and units is not None and units.is_ctc
        return OpenNGram.of(respelled) if spells else respelled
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
    check_size(sum(sizes[word] for word, _ in copies) + len(pauses) * sum(units.silences))
    parts, inner = _parts(copies, lexicon, grammar.num_nodes)
    jumps = [arc for arc in grammar.arcs if arc.word is None]
    spoken = grammar
    if not numbers.keys().isdisjoint(lexicon.phrases):
        arcs = (*jumps, *(arc for _, own, _ in parts for arc in own))
        spoken = Grammar(grammar.num_nodes + len(inner), grammar.start, arcs, {})
    graph = builder_for(spoken, lexicon, units)
    graph.enter(Graph.START, grammar.start)
    for node, weight in grammar.finals.items():
        graph.leave(node, Graph.END, weight)
    for written, own, begins in parts:
        for spelling in lexicon[word := own[0].word or ""]:
            extras = (0.0, 0.0, 0.0) if usage is None else usage.log_weights(word, spelling)
            graph.add_word(numbers[written], spelling, own, *extras, begins=begins)
    for node in pauses:
        graph.add_pause(node)
    for node, written in enumerate(inner, grammar.num_nodes):
        graph.add_pause(node, numbers[written])
    for source, target, _, weight in jumps:
        graph.jump(source, target, weight)
    return graph.finish(grammar.words)


def _parts(
    copies: Mapping[tuple[str, int], list[Arc]], lexicon: Lexicon, count: int
) -> tuple[list[tuple[str, list[Arc], bool]], list[str]]:
    """Spell the phrases out, through new nodes from ``count`` on.

    Returns:
        For each copy of a spoken word, the written one, its arcs and whether it begins that; and
        the phrase that each new node is inside.
    """
    parts, inner = [], list[str]()
    for (written, target), arcs in copies.items():
        if written not in lexicon.phrases:
            parts.append((written, arcs, True))
        for first, *rest in lexicon.phrases.get(written, ()):
            nodes = [*range(count + len(inner), count + len(inner) + len(rest)), target]
            inner += [written] * len(rest)
            parts.append((written, [a._replace(target=nodes[0], word=first) for a in arcs], True))
            steps = zip(nodes, nodes[1:], rest, strict=False)
            parts += [(written, [Arc(*step, 0.0)], False) for step in steps]
    return parts, inner


def builder_for(grammar: Grammar, lexicon: Lexicon, units: Units) -> GraphBuilder:
    """An empty graph of the units' topology."""
    if units.is_ctc:
        count = grammar.num_nodes
        return CTCBuilder(units, [[BOUNDARY, UNDELIMITED]] * count, [[BOUNDARY]] * count)
    return GraphBuilder(units, *find_contexts(grammar, lexicon, units))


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
