"""A back-off automaton as an ordinary acceptor, exactly and with one path for each sentence.

An arc without a word that led to the back-off state would also offer the words that a history
lists itself. So the words are put in a row, which is halved again and again into intervals. A node
stands for one state's words within one interval, and a history backs off to the largest intervals
that hold none of its own words. Histories share those nodes, as in a persistent segment tree.
No path has more wordless arcs in a row than the model's order.
"""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence

import numpy as np

from adaptkit.errors import InputError
from adaptkit.language.grammars.grammar import Arc, Grammar, trimmed
from adaptkit.search.automaton import Automaton

MAX_ACCEPTOR_ARCS = 5_000_000

_Vocabulary = Sequence[str | None]
# An arc without its source. The target is a state after a word, and else an interval's node.
_Step = tuple[int, str | None, float]


def estimate_arcs(vocabulary: _Vocabulary, automaton: Automaton) -> int:
    """Roughly how many arcs the acceptor has, in time linear in the automaton."""
    return _estimate(vocabulary, _usable_arcs(vocabulary, automaton)[1])


def build_acceptor(vocabulary: _Vocabulary, automaton: Automaton) -> Grammar:
    """The acceptor over the labels that have a word. It is refused if it would be too large."""
    arcs, sources = _usable_arcs(vocabulary, automaton)
    if (size := _estimate(vocabulary, sources)) > MAX_ACCEPTOR_ARCS:
        raise InputError(
            f"As an acceptor this language model would have about {size:,} arcs, and the limit is "
            f"{MAX_ACCEPTOR_ARCS:,}. Use its automaton or log_probability, or prune it."
        )
    intervals = _Intervals(vocabulary, automaton, arcs, sources)
    states = np.union1d(automaton.targets[arcs], [automaton.start]).tolist()
    leaving = {state: intervals.enter(state, 0, intervals.width, 0.0) for state in states}
    _bypass(intervals.nodes, leaving)
    acceptor = [Arc(source, *step) for source, steps in leaving.items() for step in steps]
    finals = dict(zip(states, automaton.finals[states].tolist(), strict=True))
    return trimmed(automaton.start, acceptor, finals, "The language model")


def _usable_arcs(vocabulary: _Vocabulary, automaton: Automaton) -> tuple[np.ndarray, np.ndarray]:
    """The arcs that have a word and leave a state that words lead to, and those states."""
    spelled = np.array([word is not None for word in vocabulary], bool)
    arcs = np.flatnonzero(spelled[automaton.labels])
    sources = automaton.offsets.searchsorted(arcs, "right") - 1
    targets = automaton.targets[arcs]
    reached = np.zeros(len(automaton.finals), bool)
    reached[automaton.start] = True
    count = 0
    while count < (count := int(reached.sum())):
        reached[automaton.back_offs[reached & (automaton.back_offs >= 0)]] = True
        reached[targets[reached[sources]]] = True
    return arcs[reached[sources]], sources[reached[sources]]


def _estimate(vocabulary: _Vocabulary, sources: np.ndarray) -> int:
    # Leaving k of V words out takes at most k log2(V / k) intervals.
    counts = np.bincount(sources)
    counts = counts[counts > 0]
    words = sum(word is not None for word in vocabulary)
    return int((counts * (1 + np.log2(words / counts))).sum())


class _Intervals:
    """Makes the nodes for intervals of words, each when it is first needed.

    Attributes:
        width: The power of two that covers all the words.
        nodes: What leaves each node. A node leads only to earlier ones.
    """

    def __init__(
        self, vocabulary: _Vocabulary, automaton: Automaton, arcs: np.ndarray, sources: np.ndarray
    ) -> None:
        # With the words that many histories list side by side, the gaps are fewer and wider.
        labels = automaton.labels[arcs]
        counts = np.bincount(labels)
        places = (-counts).argsort(kind="stable").argsort()[labels]
        self.width = 1 << int(places.max(initial=0)).bit_length()
        self.nodes: dict[int, list[_Step]] = {}
        keys = sources * self.width + places
        order = keys.argsort()
        self._keys: list[int] = keys[order].tolist()
        self._steps: list[_Step] = list(
            zip(
                automaton.targets[arcs[order]].tolist(),
                [vocabulary[label] for label in labels[order].tolist()],
                automaton.weights[arcs[order]].tolist(),
                strict=True,
            )
        )
        self._back_offs: list[int] = automaton.back_offs.tolist()
        self._back_off_weights: list[float] = automaton.back_off_weights.tolist()
        self._numbers: dict[tuple[int, int], int] = {}

    def enter(self, state: int, low: int, width: int, weight: float) -> list[_Step]:
        """The step, if any, to the words that ``state`` allows at ``low:low + width``."""
        while state >= 0 and weight > -math.inf:
            key = state * self.width + low
            first, end = bisect_left(self._keys, key), bisect_left(self._keys, key + width)
            if first < end:
                if (key, width) not in self._numbers:
                    steps = [step for step in self._steps[first:end] if step[2] > -math.inf]
                    steps += self._gaps(state, low, width, first, end)
                    self._numbers[key, width] = len(self._back_offs) + len(self.nodes)
                    self.nodes[self._numbers[key, width]] = steps
                return [(self._numbers[key, width], None, weight)]
            weight += self._back_off_weights[state]
            state = self._back_offs[state]
        return []

    def _gaps(self, state: int, low: int, width: int, first: int, end: int) -> list[_Step]:
        """Back off for the part of an interval that the state's arcs ``first:end`` leave."""
        if first == end:
            return self.enter(self._back_offs[state], low, width, self._back_off_weights[state])
        if end - first == width:
            return []
        half = width // 2
        middle = bisect_left(self._keys, state * self.width + low + half, first, end)
        lower = self._gaps(state, low, half, first, middle)
        return lower + self._gaps(state, low + half, half, middle, end)


def _bypass(nodes: dict[int, list[_Step]], leaving: dict[int, list[_Step]]) -> None:
    """Move the intervals' nodes into ``leaving``, except where direct arcs are no more."""
    uses = Counter(
        target
        for steps in (*nodes.values(), *leaving.values())
        for target, word, _ in steps
        if word is None
    )
    states = list(leaving)
    bypassed: dict[int, list[_Step]] = {}

    def direct(steps: list[_Step]) -> list[_Step]:
        result = []
        for step in steps:
            if step[0] in bypassed:
                result += [(to, word, step[2] + weight) for to, word, weight in bypassed[step[0]]]
            else:
                result.append(step)
        return result

    for node in list(nodes):
        steps = direct(nodes.pop(node))
        cheaper = uses[node] * len(steps) <= uses[node] + len(steps)
        (bypassed if cheaper else leaving)[node] = steps
    for state in states:
        leaving[state] = direct(leaving[state])
