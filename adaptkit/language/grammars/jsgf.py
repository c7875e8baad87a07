"""JSGF rules expanded into an acceptor.

Rules that refer to each other form a family, which is laid out as a whole wherever it is used.
Inside a family, a reference at the end of a rule is a jump to the other rule's entry, and one at
the start is a jump from its exit. Both are exact. Any other needs a fresh copy of the family,
and copies nest only to a given depth.
"""

import graphlib
import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import sparse

from adaptkit.errors import InputError
from adaptkit.files import read_text
from adaptkit.language.grammars.grammar import MAX_ARCS, Arc, Grammar, trimmed
from adaptkit.language.grammars.jsgf_imports import parse_rules
from adaptkit.language.grammars.jsgf_syntax import MAX_NESTING, Expansion

logger = logging.getLogger(__name__)

_MAX_WORDLESS_LOOP = 500


@dataclass(eq=False)
class _Family:
    """Mutually recursive rules, and their references to each other by how they are laid out."""

    names: list[str]
    heads: set[Expansion] = field(default_factory=set)
    tails: set[Expansion] = field(default_factory=set)
    centres: set[Expansion] = field(default_factory=set)


@dataclass(frozen=True)
class _Copy:
    """One laying out of a family, inside ``depth`` others of the same."""

    family: _Family
    entries: dict[str, int]
    exits: dict[str, int]
    depth: int


def parse_jsgf(
    text: str, origin: str, max_depth: int, read: Callable[[Path], str] = read_text
) -> Grammar:
    """Accept the sentences of the public rules, with centre recursion up to ``max_depth``.

    ``read`` gives the text of an imported file.
    """
    if not 0 <= max_depth <= MAX_NESTING:
        raise InputError(f"max_depth must be between 0 and {MAX_NESTING}, not {max_depth}.")
    rules, public = parse_rules(text, origin, read)
    families = _find_families(rules)
    sizes = _count_steps(rules, families, max_depth)
    if sum(sizes[name] for name in public) > MAX_ARCS:
        name = max(public, key=sizes.__getitem__)
        raise InputError(
            f"{origin}, line {rules[name].line}: <{name}> expands to over {MAX_ARCS:,} arcs. "
            "Use fewer nested references, or less centre recursion."
        )
    layout = _Layout(rules, families, max_depth)
    arcs = layout.expand(public)
    if layout.cut:
        logger.warning(
            "%s: centre recursion through %s is unrolled to a depth of %d; deeper sentences "
            "are not accepted.",
            origin,
            ", ".join(f"<{name}>" for name in sorted(layout.cut)),
            max_depth,
        )
    return trimmed(0, _without_wordless_loops(arcs, next(layout.nodes), origin), {1: 0.0}, origin)


def _walk(
    expansion: Expansion, first: bool = True, last: bool = True
) -> Iterator[tuple[Expansion, bool, bool]]:
    """Yield every part, with whether it always starts its rule and whether it always ends it."""
    yield expansion, first, last
    for index, part in enumerate(expansion.parts):
        if expansion.kind == "sequence":
            yield from _walk(part, first and index == 0, last and index == len(expansion.parts) - 1)
        else:
            once = expansion.kind == "choice"
            yield from _walk(part, first and once, last and once)


def _strong_components(size: int, edges: list[tuple[int, int]]) -> list[int]:
    sources, targets = np.array(edges, dtype=np.int32).reshape(-1, 2).T
    matrix = sparse.csr_array((np.ones(len(edges)), (sources, targets)), shape=(size, size))
    return sparse.csgraph.connected_components(matrix, connection="strong")[1].tolist()


def _find_families(rules: dict[str, Expansion]) -> dict[str, _Family]:
    number = {name: index for index, name in enumerate(rules)}
    references = [
        (name, part, first, last)
        for name, body in rules.items()
        for part, first, last in _walk(body)
        if part.kind == "reference"
    ]
    edges = [(number[name], number[part.text]) for name, part, _, _ in references]
    by_label: dict[int, _Family] = defaultdict(lambda: _Family([]))
    families = {}
    for name, label in zip(rules, _strong_components(len(rules), edges), strict=True):
        families[name] = by_label[label]
        families[name].names.append(name)
    for name, part, first, last in references:
        if (family := families[name]) is families[part.text]:
            family.centres.add(part)
            if first:
                family.heads.add(part)
            if last:
                family.tails.add(part)
    for family in by_label.values():
        # Across several rules, jumps of both kinds would lose track of where to go on.
        if len(family.names) > 1:
            min(family.heads, family.tails, key=len).clear()
        family.centres -= family.heads | family.tails
    return families


def _count_steps(
    rules: dict[str, Expansion], families: dict[str, _Family], max_depth: int
) -> dict[str, int]:
    """Estimate the arcs that a use of each rule costs, without making any."""
    parts = {
        family: [part for name in family.names for part, _, _ in _walk(rules[name])]
        for family in dict.fromkeys(families.values())
    }
    uses = {
        family: [families[part.text] for part in parts[family] if part.kind == "reference"]
        for family in parts
    }
    sizes: dict[_Family, int] = {}
    order = graphlib.TopologicalSorter({family: set(uses[family]) - {family} for family in uses})
    for family in order.static_order():
        one_copy = sum(3 if part.kind == "repeat" else 1 for part in parts[family])
        one_copy += sum(sizes[used] for used in uses[family] if used is not family)
        copies = sum(len(family.centres) ** depth for depth in range(max_depth + 1))
        sizes[family] = min(one_copy * copies, MAX_ARCS + 1)
    return {name: sizes[family] for name, family in families.items()}


class _Layout:
    """Lays expansions between nodes, from a list of work: a long chain of rules needs no stack."""

    def __init__(
        self, rules: dict[str, Expansion], families: dict[str, _Family], max_depth: int
    ) -> None:
        self._rules, self._families, self._max_depth = rules, families, max_depth
        self._pending: list[tuple[Expansion, int, int, float, _Copy | None]] = []
        self._arcs: list[Arc] = []
        self.nodes = itertools.count(2)
        self.cut: set[str] = set()

    def expand(self, public: list[str]) -> list[Arc]:
        """Return the arcs that lead from node 0 to node 1."""
        for name in public:
            self._use(name, 0, 1, -math.log(len(public)), 0)
        while self._pending:
            self._lay(*self._pending.pop())
        return self._arcs

    def _lay(
        self, expansion: Expansion, source: int, target: int, weight: float, copy: _Copy | None
    ) -> None:
        # The weight travels down to the first arc, since left recursion never leaves `source`.
        kind, parts, name = expansion.kind, expansion.parts, expansion.text
        if kind == "word":
            self._arcs.append(Arc(source, target, expansion.text, weight))
        elif kind == "choice":
            for part, share in zip(parts, expansion.log_weights, strict=True):
                self._pending.append((part, source, target, weight + share, copy))
        elif kind == "repeat":
            before, after = next(self.nodes), next(self.nodes)
            self._pending.append((parts[0], before, after, 0.0, copy))
            self._jump(source, before, weight)
            self._jump(after, before)
            self._jump(after, target)
        elif kind == "sequence":
            if not parts:
                self._jump(source, target, weight)
            stops = [source, *(next(self.nodes) for _ in parts[1:]), target]
            for index, part in enumerate(parts):
                self._pending.append((part, stops[index], stops[index + 1], weight, copy))
                weight = 0.0
        elif copy is None or self._families[name] is not copy.family:
            self._use(name, source, target, weight, 0)
        elif expansion in copy.family.tails:
            self._jump(source, copy.entries[name], weight)
        elif expansion in copy.family.heads:
            self._jump(copy.exits[name], target, weight)
        elif copy.depth < self._max_depth:
            self._use(name, source, target, weight, copy.depth + 1)
        else:
            self.cut.add(name)

    def _use(self, name: str, source: int, target: int, weight: float, depth: int) -> None:
        family = self._families[name]
        if not (family.heads or family.tails or family.centres):
            self._pending.append((self._rules[name], source, target, weight, None))
            return
        entries = {member: next(self.nodes) for member in family.names}
        exits = {member: next(self.nodes) for member in family.names}
        # Under left recursion all the rules start together; under right, they end together.
        if family.heads:
            entries = dict.fromkeys(family.names, entries[name])
        if family.tails:
            exits = dict.fromkeys(family.names, exits[name])
        self._jump(source, entries[name], weight)
        self._jump(exits[name], target)
        copy = _Copy(family, entries, exits, depth)
        for member in family.names if family.heads or family.tails else [name]:
            self._pending.append((self._rules[member], entries[member], exits[member], 0.0, copy))

    def _jump(self, source: int, target: int, weight: float = 0.0) -> None:
        if source != target:
            self._arcs.append(Arc(source, target, None, weight))


def _without_wordless_loops(arcs: list[Arc], num_nodes: int, origin: str) -> list[Arc]:
    """Break the loops that ``[a]*`` and the like leave, keeping every sentence's best weight.

    Each node of a loop is split into an arrival and a departure, and each arrival is joined to
    each departure by the weight of the best way between them.
    """
    labels = _strong_components(num_nodes, [arc[:2] for arc in arcs if arc.word is None])
    loops: dict[int, list[Arc]] = defaultdict(list)
    others: list[Arc] = []
    for arc in arcs:
        inside = arc.word is None and labels[arc.source] == labels[arc.target]
        (loops[labels[arc.source]] if inside else others).append(arc)
    result = [
        arc._replace(source=arc.source + num_nodes) if labels[arc.source] in loops else arc
        for arc in others
    ]
    for loop in loops.values():
        index = {node: i for i, node in enumerate(sorted({arc.source for arc in loop}))}
        if len(index) > _MAX_WORDLESS_LOOP or len(result) + len(index) ** 2 > 2 * MAX_ARCS:
            raise InputError(
                f"{origin} repeats too many parts that can all be empty. Write ([a] [b])* as "
                "(a | b)*."
            )
        best = np.where(np.eye(len(index)), 0.0, -np.inf)
        for arc in loop:
            cell = index[arc.source], index[arc.target]
            best[cell] = max(best[cell], arc.log_weight)
        for via in range(len(index)):
            best = np.maximum(best, best[:, via, None] + best[via])
        result += [
            Arc(source, target + num_nodes, None, float(best[index[source], index[target]]))
            for source, target in itertools.product(index, repeat=2)
        ]
    return result
