"""Which word may follow which: one weighted acceptor for every kind of language model."""

import graphlib
import heapq
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

from adaptkit.errors import InputError

MAX_ARCS = 2_000_000
"""Readers refuse a grammar that would be larger."""

_MOST_STEPS = 1_000_000


class Arc(NamedTuple):
    """A step between nodes that takes ``word``, or no word if that is ``None``."""

    source: int
    target: int
    word: str | None
    log_weight: float


@dataclass(frozen=True, repr=False)
class Grammar:
    """A weighted word acceptor. Weights are natural logs.

    Attributes:
        num_nodes: Nodes are numbered from 0.
        start: The node where every sentence starts.
        arcs: Those without a word must form no cycle.
        finals: The weight of ending at each node where a sentence may end.
    """

    num_nodes: int
    start: int
    arcs: tuple[Arc, ...]
    finals: dict[int, float]

    def __post_init__(self) -> None:
        nodes = [self.start, *self.finals, *(node for arc in self.arcs for node in arc[:2])]
        if min(nodes) < 0 or max(nodes) >= self.num_nodes:
            raise InputError(f"A grammar's nodes must lie between 0 and {self.num_nodes - 1}.")
        self._epsilon_ranks  # noqa: B018  (Computing them refuses a cycle.)

    def __hash__(self) -> int:
        return hash((self.num_nodes, self.start, len(self.arcs), self.words))

    def __repr__(self) -> str:
        return f"Grammar({len(self.words)} words, {self.num_nodes} nodes, {len(self.arcs)} arcs)"

    @classmethod
    def sequence(cls, words: Iterable[str]) -> Self:
        """Accept exactly these words in this order."""
        arcs = tuple(Arc(node, node + 1, word, 0.0) for node, word in enumerate(words))
        return cls(len(arcs) + 1, 0, arcs, {len(arcs): 0.0})

    @classmethod
    def loop(cls, words: Iterable[str]) -> Self:
        """Accept one or more words in any order, all equally likely."""
        vocabulary = dict.fromkeys(words)
        if not vocabulary:
            raise InputError("A word loop needs at least one word.")
        arcs = [Arc(0, 1, word, -math.log(len(vocabulary))) for word in vocabulary]
        return cls(2, 0, (*arcs, Arc(1, 0, None, 0.0)), {1: 0.0})

    @cached_property
    def words(self) -> tuple[str, ...]:
        """The words on the arcs, sorted."""
        return tuple(sorted({arc.word for arc in self.arcs if arc.word is not None}))

    @cached_property
    def repeats(self) -> bool:
        """Whether any sentence may be followed by any other. If that is hard to tell, false."""

        def reached(nodes: Iterable[int]) -> frozenset[int]:
            return frozenset(self._follow_epsilons(dict.fromkeys(nodes, 0.0)))

        def after(nodes: frozenset[int], word: str) -> frozenset[int]:
            return reached(a.target for node in nodes for a in self._leaving.get((node, word), ()))

        # Each string is followed from the start and from the end of a sentence, side by side.
        start, ends, steps = reached([self.start]), self.finals.keys(), 0
        pending, seen = [(start, start)], {(start, start)}
        while pending:
            first, second = pending.pop()
            if steps > _MOST_STEPS or not second or (ends & first and not ends & second):
                return False
            words = {arc.word for arc in self.arcs if arc.word and arc.source in first}
            fresh = {(after(first, word), after(second, word)) for word in words}
            fresh = (fresh | {(start, first)} if ends & first else fresh) - seen
            pending += fresh
            seen, steps = seen | fresh, steps + len(self.arcs)
        return True

    @property
    def is_loop(self) -> bool:
        """Whether it has the form that :meth:`loop` gives."""
        returns = [arc for arc in self.arcs if arc.word is None]
        shape = (self.start, self.num_nodes, returns) == (0, 2, [Arc(1, 0, None, 0.0)])
        return shape and 1 in self.finals and all(a[:2] == (0, 1) for a in self.arcs if a.word)

    def followers(self, word: str) -> Iterable[str]:
        """The words that may come next after it. Of an n-gram model, those of its bigrams."""
        arriving, leaving = self._words_at_nodes
        nodes = self._follow_epsilons(dict.fromkeys(arriving[word], 0.0))
        return dict.fromkeys(following for node in nodes for following in leaving[node])

    @cached_property
    def _words_at_nodes(self) -> tuple[dict[str, list[int]], dict[int, list[str]]]:
        arriving, leaving = defaultdict(list), defaultdict(list)
        for source, target, word, _ in self.arcs:
            if word is not None:
                arriving[word].append(target)
                leaving[source].append(word)
        return arriving, leaving

    def log_probability(self, words: Iterable[str]) -> float:
        """Weigh a sentence by its best path; ``-inf`` if the grammar does not accept it."""
        scores = self._follow_epsilons({self.start: 0.0})
        for word in words:
            reached: dict[int, float] = {}
            for node, score in scores.items():
                for arc in self._leaving.get((node, word), ()):
                    best = reached.get(arc.target, -math.inf)
                    reached[arc.target] = max(best, score + arc.log_weight)
            scores = self._follow_epsilons(reached)
        endings = (score + self.finals.get(node, -math.inf) for node, score in scores.items())
        return max(endings, default=-math.inf)

    def without(self, words: Sequence[str]) -> "Grammar":
        """Every sentence but this one, with its own weight."""
        # A node is one of this grammar's, and how many words have matched so far, or -1.
        numbers, arcs, leaving = {(self.start, 0): 0}, [], defaultdict(list)
        for arc in self.arcs:
            leaving[arc.source].append(arc)
        for node, matched in (pending := list(numbers)):
            expected = words[matched] if 0 <= matched < len(words) else None
            for _, target, word, weight in leaving[node]:
                key = target, matched if word is None else matched + 1 if word == expected else -1
                if key not in numbers:
                    numbers[key] = len(numbers)
                    pending.append(key)
                arcs.append(Arc(numbers[node, matched], numbers[key], word, weight))
        finals = {
            number: self.finals[node]
            for (node, matched), number in numbers.items()
            if node in self.finals and matched != len(words)
        }
        return Grammar(len(numbers), 0, tuple(arcs), finals)

    def _follow_epsilons(self, scores: dict[int, float]) -> dict[int, float]:
        ranks = self._epsilon_ranks
        pending = sorted((ranks[node], node) for node in scores if node in ranks)
        while pending:
            _, node = heapq.heappop(pending)
            for arc in self._leaving.get((node, None), ()):
                if arc.target not in scores:
                    heapq.heappush(pending, (ranks[arc.target], arc.target))
                best = scores.get(arc.target, -math.inf)
                scores[arc.target] = max(best, scores[node] + arc.log_weight)
        return scores

    @cached_property
    def _leaving(self) -> dict[tuple[int, str | None], list[Arc]]:
        leaving = defaultdict(list)
        for arc in self.arcs:
            leaving[arc.source, arc.word].append(arc)
        return leaving

    @cached_property
    def _epsilon_ranks(self) -> dict[int, int]:
        sorter: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter()
        for arc in self.arcs:
            if arc.word is None:
                sorter.add(arc.target, arc.source)
        try:
            return {node: rank for rank, node in enumerate(sorter.static_order())}
        except graphlib.CycleError as error:
            raise InputError(
                f"The grammar can go round the nodes {error.args[1]} without taking a word."
            ) from None


def trimmed(start: int, arcs: Iterable[Arc], finals: Mapping[int, float], origin: str) -> Grammar:
    """Build a grammar from what lies on some sentence's path, renumbering the nodes.

    Args:
        start, arcs, finals: As in :class:`Grammar`.
        origin: The file to name if no sentence is left.
    """
    arcs = [arc for arc in arcs if arc.log_weight > -math.inf]
    finals = {node: weight for node, weight in finals.items() if weight > -math.inf}
    useful = _reachable([start], ((arc.source, arc.target) for arc in arcs))
    useful &= _reachable(finals, ((arc.target, arc.source) for arc in arcs))
    number = {node: index for index, node in enumerate(sorted(useful))}
    kept = tuple(
        Arc(number[source], number[target], word, weight)
        for source, target, word, weight in arcs
        if source in useful and target in useful
    )
    if all(arc.word is None for arc in kept):
        raise InputError(f"{origin} allows no sentence with a word in it: let one reach its end.")
    finals = {number[node]: weight for node, weight in finals.items() if node in useful}
    return Grammar(len(number), number[start], kept, finals)


def _reachable(seeds: Iterable[int], steps: Iterable[tuple[int, int]]) -> set[int]:
    successors = defaultdict(list)
    for source, target in steps:
        successors[source].append(target)
    pending = list(seeds)
    seen = set(pending)
    while pending:
        fresh = set(successors[pending.pop()]) - seen
        seen |= fresh
        pending.extend(fresh)
    return seen
