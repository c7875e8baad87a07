"""The graph of a transcript that may leave out some speech, and hold words that were never said.

With three more kinds of arc it is the graph of a text that someone reads aloud.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from adaptkit.language.grammars.grammar import Arc, Grammar
from adaptkit.language.graphs.compiler import WordGraph, builder_for
from adaptkit.language.graphs.detours import GAP, OTHER, Detours
from adaptkit.language.lexicons.lexicon import Lexicon
from adaptkit.language.lexicons.usage import WordUsage
from adaptkit.language.spoken.reading_aloud import Token
from adaptkit.language.units import Units
from adaptkit.search import Graph

OTHER_WORD, PART_WORD = "<other word>", "<part of a word>"
"""Among a graph's words: speech in a token's place, and a false start of it."""


class Costs(NamedTuple):
    """What a path loses by each way of leaving the text. Only a reader has the last three.

    Attributes:
        gap: Speech that the text lacks.
        skip, skipped: Starting a skip, and each token that a skip or a turn passes.
        replace: Other speech in a token's place.
        back: Turning back, to say a token or a phrase again.
        restart: Saying the start of a word, before all of it.
    """

    gap: float
    skip: float
    skipped: float
    replace: float = math.inf
    back: float = math.inf
    restart: float = math.inf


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
    """The filler serves for gaps, and for tokens with no reading.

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
    graph, words = builder_for(spoken, lexicon, units), [arc.word or "" for arc in arcs]
    detours, is_read = Detours(graph, tokens, filler_frames), bool(costs and costs.back < math.inf)
    parts = detours.loosen(lexicon) if is_read else []

    def miscue(word: str, place: int) -> int:
        words.append(word)
        owners.append(place)
        return len(words) - 1

    for number, arc in enumerate(arcs):
        if arc.word is None:
            detours.bridge(arc.source, arc.target, number, arc.log_weight)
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
        for node in range(len(tokens) + 1):
            detours.bridge(node, node, GAP, -costs.gap)
        detours.add_skips(-costs.skip, -costs.skipped)
    if costs is not None and is_read:
        detours.add_turns(-costs.back, -costs.skipped)
        for place in range(len(tokens)):
            detours.bridge(place, place + 1, miscue(OTHER_WORD, place), -costs.replace, OTHER)
        for place, part in parts:
            again = Arc(place, place, PART_WORD, -costs.restart)
            graph.add_word(miscue(PART_WORD, place), part, [again], 0.0, 0.0, 0.0)
    return graph.finish(tuple(words)), owners
