"""The ways in which a path may leave a text: gaps and skips, and a reader's miscues."""

from collections.abc import Sequence
from itertools import product

from adaptkit.language.graphs.builder import GraphBuilder
from adaptkit.language.lexicons.lexicon import Lexicon, Pronunciation
from adaptkit.language.spoken.reading_aloud import Token
from adaptkit.language.units import BOUNDARY

GAP = -2
"""In ``state_words``: speech that the transcript lacks."""
ANY, OTHER, TURN = range(3)
"""The filler's columns, after the units': any sound, another word, and the one frame of a turn."""

_LEAST_PART = 2  # The units of a false start, and those that it leaves unsaid.


class Detours:
    """Adds to a graph whose first nodes lie between the ``tokens``.

    A detour counts as a pause for the words beside it, until :meth:`loosen`.

    Args:
        filler_frames: The shortest stretch of the filler.
    """

    def __init__(self, graph: GraphBuilder, tokens: Sequence[Token], filler_frames: int) -> None:
        self._graph, self._tokens, self._frames = graph, tokens, filler_frames
        self._filler, self._nodes = graph.units.num_columns, range(len(tokens) + 1)
        self._is_loose = False

    def loosen(self, lexicon: Lexicon) -> list[tuple[int, Pronunciation]]:
        """Readers do not pause for their miscues, so let each begin and end in any context.

        Call it before any word is added. It gives the false starts, each with its token's place.
        """
        graph, edge = self._graph, self._graph.units.edge
        usual = {n: token.readings[0] for n, token in enumerate(self._tokens) if token.readings}
        parts = [
            (place, spelling[:size])
            for place, words in usual.items()
            for spelling in lexicon[words[0]][:1]
            for size in sorted({_LEAST_PART, (len(spelling) + 1) // 2})
            if _LEAST_PART <= size <= len(spelling) - _LEAST_PART
        ]
        # What a word meets after a false start, a repeat or a skip.
        lefts = [(place, part[-1]) for place, part in parts]
        lefts += [(n + k, lexicon[w[-1]][0][-1]) for n, w in usual.items() for k in (0, 2)]
        rights = [(n + k, lexicon[w[0]][0][0]) for n, w in usual.items() for k in (1, -1)]
        for contexts, added in (graph.lefts, lefts), (graph.rights, rights):
            for node, unit in added:
                if node in self._nodes and edge(unit) not in contexts[node]:
                    contexts[node] = [*contexts[node], edge(unit)]
        for node in self._nodes if graph.units.cross_word else ():
            for pair in product(graph.lefts[node], graph.rights[node]):
                graph.link(graph.junction(node, *pair), self._beside(node, "out"))
                graph.link(self._beside(node, "in"), graph.junction(node, *pair))
        self._is_loose = graph.units.cross_word
        return parts

    def bridge(self, source: int, target: int, word: int, weight: float, column: int = ANY) -> None:
        """Any sound between two nodes, by this ``column`` of the filler."""
        first, last = self._graph.add_chain([self._filler + column] * self._frames, word)
        self._leave(source, first, weight)
        self._enter(last, target)

    def add_skips(self, start: float, each: float) -> None:
        """Junctions beside the tokens carry a skip, so that it has no contexts to keep track of."""
        for node in self._nodes[:-1]:
            self._leave(node, junction := self._beside(node, "skip"), start + each)
            self._enter(junction, node + 1)
            if node:
                self._graph.link(self._beside(node - 1, "skip"), junction, each)

    def add_turns(self, start: float, each: float) -> None:
        """Skips in reverse. Each takes a frame of a gap, or a path could go round in no time."""
        for node in self._nodes[:-1]:
            turn, _ = self._graph.add_chain([self._filler + TURN], GAP)
            self._leave(node + 1, turn, start + each)
            self._graph.link(turn, junction := self._beside(node, "turn"))
            self._enter(junction, node)
            if node:
                self._graph.link(junction, self._beside(node - 1, "turn"), each)

    def _beside(self, node: int, kind: str) -> int:
        return self._graph.junction(-1 - node, kind, BOUNDARY)

    def _leave(self, node: int, target: int, weight: float) -> None:
        if self._is_loose and node in self._nodes:
            self._graph.link(self._beside(node, "out"), target, weight)
        else:
            self._graph.leave(node, target, weight)

    def _enter(self, source: int, node: int) -> None:
        if self._is_loose and node in self._nodes:
            self._graph.link(source, self._beside(node, "in"))
        else:
            self._graph.enter(source, node)
