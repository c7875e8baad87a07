"""What the automaton can still give a path through each exit (Ortmanns, Ney and Eiden, 1996).

A path is charged the best weight of the labels ahead of it, and the charge is corrected at every
exit until the label is known. The figures for one node and one state of the automaton form a
table, which is made when it is first wanted from that of the back-off state. A state with no arc
for any label ahead needs no table of its own, so deep in a tree most states share the root's.
"""

from typing import Any, NamedTuple

import numpy as np

from adaptkit.search.automaton import Automaton
from adaptkit.search.cpu.compiling import inline, kernel, larger
from adaptkit.search.cpu.memory import Pointer
from adaptkit.search.cpu.simd import LANES, choose
from adaptkit.search.tree.chains import Chains

_NOTHING = np.float32(-np.inf)
_ODD = np.uint64(0x9E3779B97F4A7C15)
_INDEX_SIZE, _POOL_SIZE = 1 << 16, 1 << 20
# The arcs of a state with no more than this are put in order as they are copied.
_FEW_ARCS = 200
_RANKED = np.dtype([("rank", np.int32), ("weight", np.float32), ("target", np.int32)])
_ENTRY = np.dtype([("node", np.int32), ("state", np.int32), ("table", np.int32)])
_USAGE = np.dtype([("tables", np.int64), ("cells", np.int64)])


class Ranked(NamedTuple):
    """The automaton, with its arcs by the graph's ranks instead of by label."""

    start: int
    depth: int  # the most states on a chain of back-offs
    offsets: np.ndarray
    arcs: np.ndarray  # of _RANKED
    back_offs: np.ndarray
    back_off_weights: np.ndarray
    finals: np.ndarray


class Tables(NamedTuple):
    """One thread's cache. A table has a cell for the node itself, and then one for each exit."""

    blank_cells: int  # The first table changes nothing, and serves every node that does not narrow.
    most_cells: int
    usage: np.ndarray  # one _USAGE
    entries: np.ndarray  # of _ENTRY, by open addressing. A table of 0 marks a free place.
    charges: np.ndarray  # the best weight ahead
    states: np.ndarray  # the state after the exit's label, or else whose table its target needs


def rank_arcs(automaton: Automaton, labels: np.ndarray) -> Ranked:
    """Rearrange ``automaton`` for a graph whose ranks have these ``labels``."""
    size = max(labels.max(initial=0), automaton.labels.max(initial=0)) + 1
    firsts = np.bincount(labels + 1, minlength=size + 1).cumsum()
    ranks = np.argsort(labels, kind="stable").astype(np.int32)
    # Plain, read-only arrays whatever their source, so that the kernels are compiled only once.
    offsets, own, weights, targets = (
        _frozen(getattr(automaton, name)) for name in ("offsets", "labels", "weights", "targets")
    )
    ends = np.zeros(len(offsets), np.int64)
    _count_arcs(offsets, own, firsts, ends)
    arcs = np.empty(ends[-1], _RANKED)
    _copy_arcs(offsets, own, weights, targets, firsts, ranks, arcs)
    for state in np.flatnonzero(np.diff(ends) > _FEW_ARCS).tolist():
        part = arcs[ends[state] : ends[state + 1]]
        part[:] = part.take(part["rank"].argsort())
    return ranked_from(automaton, ends, arcs)


def ranked_from(automaton: Automaton, offsets: np.ndarray, arcs: np.ndarray) -> Ranked:
    """Given the ``offsets`` and the ``arcs`` that :func:`rank_arcs` made of it."""
    names = "back_offs", "back_off_weights", "finals"
    back_offs, back_off_weights, finals = (_frozen(getattr(automaton, name)) for name in names)
    depth, states = 0, np.arange(len(back_offs))
    while len(states):
        depth, states = depth + 1, back_offs[states]
        states = states[states >= 0]
    return Ranked(automaton.start, depth, offsets, arcs, back_offs, back_off_weights, finals)


def _frozen(array: np.ndarray) -> np.ndarray:
    view = np.ascontiguousarray(array).view(np.ndarray)
    view.flags.writeable = False
    return view


@kernel
def _count_arcs(
    offsets: np.ndarray, labels: np.ndarray, firsts: np.ndarray, ends: np.ndarray
) -> None:
    for state in range(len(offsets) - 1):
        ends[state + 1] = ends[state]
        for arc in range(offsets[state], offsets[state + 1]):
            ends[state + 1] += firsts[labels[arc] + 1] - firsts[labels[arc]]


@kernel
def _copy_arcs(
    offsets: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    targets: np.ndarray,
    firsts: np.ndarray,
    ranks: np.ndarray,
    arcs: np.ndarray,
) -> None:
    made = 0
    for state in range(len(offsets) - 1):
        first = made
        for arc in range(offsets[state], offsets[state + 1]):
            for k in range(firsts[labels[arc]], firsts[labels[arc] + 1]):
                place = made
                while made - first < _FEW_ARCS and place > first:
                    if arcs[place - 1].rank < ranks[k]:
                        break
                    arcs[place] = arcs[place - 1]
                    place -= 1
                new = arcs[place]
                new.rank, new.weight, new.target = ranks[k], weights[arc], targets[arc]
                made += 1


def empty_tables(chains: Chains, ranked: Ranked) -> Tables:
    widest = int(chains.nodes["num_exits"].max()) + 1
    most = _POOL_SIZE + (1 + ranked.depth) * widest
    size = most + ranked.depth * widest + LANES
    usage, entries = np.array([(0, widest)], _USAGE), np.zeros(_INDEX_SIZE, _ENTRY)
    cells = np.zeros(size, np.float32), np.full(size, -1, np.int32)
    return Tables(widest, most, usage, entries, *cells)


@inline
def scatter(first: int, second: int) -> Any:
    """A hash of two numbers, whose low bits are good."""
    return np.int64((np.uint64((np.int64(first) << 32) + second) * _ODD) >> np.uint64(36))


@inline
def is_full(tables: Tables) -> bool:
    """Whether :func:`forget` must come before the next :func:`table_for`."""
    usage = tables.usage[0]
    return usage.cells > tables.most_cells or usage.tables > _INDEX_SIZE // 2


@inline
def forget(tables: Tables) -> None:
    tables.usage[0].tables, tables.usage[0].cells = 0, tables.blank_cells
    for place in range(_INDEX_SIZE):
        tables.entries[place].table = 0


@inline
def table_for(tables: Tables, chains: Chains, ranked: Ranked, node: int, state: int) -> Any:
    """The cell of the node's first exit. Tables that are missing are made, the root's first."""
    if not chains.nodes[node].narrows:
        return 1
    usage, wanted = tables.usage[0], tables.entries[_find(tables, node, state)]
    while not wanted.table:
        missing, backed = np.int64(state), np.int64(0)
        while not backed and ranked.back_offs[missing] >= 0:
            backed = np.int64(tables.entries[_find(tables, node, ranked.back_offs[missing])].table)
            missing = missing if backed else np.int64(ranked.back_offs[missing])
        entry = tables.entries[_find(tables, node, missing)]
        entry.node, entry.state, entry.table = node, missing, usage.cells + 1
        _fill(tables, chains, ranked, node, missing, entry.table, backed)
        usage.cells += 1 + chains.nodes[node].num_exits
        usage.tables += 1
        wanted = tables.entries[_find(tables, node, state)]
    return np.int64(wanted.table)


@inline
def _find(tables: Tables, node: int, state: int) -> int:
    """The place of a table's entry, or else the free one where it belongs."""
    place, entries = scatter(node, state) & (_INDEX_SIZE - 1), tables.entries
    while entries[place].table and (entries[place].node != node or entries[place].state != state):
        place = (place + 1) & (_INDEX_SIZE - 1)
    return place


@inline
def _fill(
    tables: Tables, chains: Chains, ranked: Ranked, node: int, state: int, table: int, backed: int
) -> None:
    """Write a table, given that of the back-off state, or 0 if there is none."""
    own, arcs, back_off = chains.nodes[node], ranked.arcs, ranked.back_off_weights[state]
    first, last = ranked.offsets[state], ranked.offsets[state + 1]
    for cell in range(-1, own.num_exits):
        low, high, labelled = own.low, own.high, False
        if cell >= 0:
            way = chains.exits[own.first_exit + cell]
            low, high, labelled = way.low, way.high, way.label >= 0
        charge, following = _NOTHING, np.int32(-1)
        if low == high:
            charge = np.float32(0)
        elif backed:
            charge = back_off + tables.charges[backed + cell]
            following = tables.states[backed + cell]
        arc = first = _seek(arcs, first, last, low)
        while arc < last and arcs[arc].rank < high:
            charge, following = larger(arcs[arc].weight, charge), np.int32(state)
            arc += 1
        if labelled and arc > first:
            charge, following = arcs[first].weight, arcs[first].target
        tables.charges[table + cell], tables.states[table + cell] = charge, following
        if cell < 0 and low < high:  # The exits' ranges lie within the node's.
            last = arc


@inline
def _seek(arcs: Pointer, first: int, last: int, rank: int) -> int:
    """The first of the arcs ``first:last`` that has at least this rank, by bisection."""
    if first == last or arcs[first].rank >= rank:
        return first
    count = last - first
    while count > 1:
        half = count >> 1
        first += choose(arcs[first + half].rank < rank, half, 0)
        count -= half
    return first + 1
