"""The graph of a transcript that may leave out some speech, and hold words that were never said."""

from collections.abc import Sequence
from typing import NamedTuple

from adaptkit.language.grammars.grammar import Arc, Grammar
from adaptkit.language.graphs.compiler import WordGraph, builder_for
from adaptkit.language.lexicons.lexicon import Lexicon
from adaptkit.language.lexicons.usage import WordUsage
from adaptkit.language.spoken.reading_aloud import Token
from adaptkit.language.units import BOUNDARY, Units
from adaptkit.search import Graph

GAP = -2
"""In ``state_words``: speech that the transcript lacks."""


class Costs(NamedTuple):
    """What a path loses by opening a gap, by starting a skip, and for each token skipped."""

    gap: float
    skip: float
    skipped: float


def compile_transcript(
    tokens: Sequence[Token],
    lexicon: Lexicon,
    units: Units,
    usage: WordUsage | None,
    usage_weight: float,
    costs: Costs | None,
    open_ended: bool,
    filler_frames: int,
    optional_cost: float = 0.0,
) -> tuple[WordGraph, list[int]]:
    """The filler, for gaps and for tokens with no reading, is the column after ``units``' last.

    Args:
        costs: Without them there are neither gaps nor skips.
        open_ended: A path may end after any token.
        filler_frames: The shortest stretch of the filler.
        optional_cost: What a path loses by taking a token that it may pass for nothing.

    Returns:
        The graph, whose ``words`` are those of all the readings in turn, and each one's token.
        A token with no reading is one empty word.
    """
    arcs, owners, count = list[Arc](), list[int](), len(tokens) + 1
    for place, token in enumerate(tokens):
        for reading in token.readings or [(None,)]:
            nodes = [place, *range(count, count := count + len(reading) - 1), place + 1]
            weights = [-optional_cost * token.is_optional, *[0.0] * len(reading)]
            arcs += map(Arc, nodes, nodes[1:], reading, weights)
            owners += [place] * len(reading)
    lexicon.check_units((arc.word for arc in arcs), units.lengths)
    passes = [Arc(n, n + 1, None, 0.0) for n, token in enumerate(tokens) if token.is_optional]
    spoken = Grammar(count, 0, (*(arc for arc in arcs if arc.word), *passes), {})
    graph, filler = builder_for(spoken, lexicon, units), units.num_columns

    def bridge(source: int, target: int, word: int, weight: float) -> None:
        first, last = graph.add_chain([filler] * filler_frames, word)
        graph.leave(source, first, weight)
        graph.enter(last, target)

    for number, arc in enumerate(arcs):
        if arc.word is None:
            bridge(arc.source, arc.target, number, arc.log_weight)
            continue
        for spelling in lexicon[arc.word]:
            extras = (0.0, 0.0, 0.0) if usage is None else usage.log_weights(arc.word, spelling)
            graph.add_word(number, spelling, [arc], *(usage_weight * extra for extra in extras))
    for arc in passes:
        graph.jump(arc.source, arc.target)
    for node in range(count):
        graph.add_pause(node)
    graph.enter(Graph.START, 0)
    for node in range(len(tokens) + 1) if open_ended else [len(tokens)]:
        graph.leave(node, Graph.END)
    if costs is not None:
        # Junctions beside the tokens carry a skip, so that it has no contexts to keep track of.
        beside = [graph.junction(count + node, BOUNDARY, BOUNDARY) for node in range(len(tokens))]
        for node in range(len(tokens) + 1):
            bridge(node, node, GAP, -costs.gap)
        for node, junction in enumerate(beside):
            graph.leave(node, junction, -costs.skip - costs.skipped)
            graph.enter(junction, node + 1)
            if node:
                graph.link(beside[node - 1], junction, -costs.skipped)
    return graph.finish(tuple(arc.word or "" for arc in arcs)), owners
