"""A graph as the tree search reads it: short chains of states, and the exits that join them."""

from typing import NamedTuple

import numpy as np

from adaptkit.errors import InputError
from adaptkit.search.cpu.simd import LANES
from adaptkit.search.graph import Graph
from adaptkit.search.layout import Topology, unpack

CHAIN = 3
"""The most states in a chain. A shorter one leaves its first places empty."""

JUNCTION = -1
"""In place of a column: the exit leads to a junction."""

# Labelled arcs are ranked in the graph's order, and neighbours with one label share a rank.
# `low:high` covers the ranks of all that can come next. It is empty where a junction can come
# before any label, and then nothing is looked ahead to.
NODE = np.dtype(
    [
        ("first_exit", np.int32),
        ("num_exits", np.int32),
        ("low", np.int32),
        ("high", np.int32),
        ("columns", np.int32, CHAIN),
        ("narrows", np.int16),  # Whether any exit has a label, or another range than the node.
        ("entry", np.int16),  # A chain's first place that holds a state, or a junction's level.
    ]
)
EXIT = np.dtype([("target", np.int32), ("label", np.int32), ("low", np.int32), ("high", np.int32)])


class Chains(NamedTuple):
    """Nodes are the chains, the start, the junctions level by level, and then the end."""

    start: int
    end: int
    levels: int
    nodes: np.ndarray  # of NODE
    exits: np.ndarray  # of EXIT, by node and then by `low`
    columns: np.ndarray  # (exits + 16,) the first column of each exit's target
    arcs: np.ndarray  # (exits,) the graph's arc that each exit is
    labels: np.ndarray  # the label of each rank


def chains_of(graph: Graph) -> Chains:
    return chain_up(unpack(graph._layout.cpu().numpy(), 0), (graph.weights != 0).cpu().numpy())


def junction_nodes(graph: Graph, chains: Chains, count: int) -> np.ndarray:
    """The node of each of the graph's first junctions, or -1 for one that has no arc."""
    owners, found = (
        np.arange(len(chains.nodes)).repeat(chains.nodes["num_exits"]),
        np.full(count, -1),
    )
    for ends, nodes in (graph.sources, owners), (graph.targets, chains.exits["target"]):
        numbers = np.asarray(ends)[chains.arcs] - graph.num_states
        wanted = (numbers >= 0) & (numbers < count)
        found[numbers[wanted]] = nodes[wanted]
    return found


def chain_up(graph: Topology, weighted: np.ndarray) -> Chains:
    """Join states that can only follow one another, unless the arc between them is ``weighted``."""
    sources, targets, labels = graph.sources, graph.targets, graph.labels
    states, count = len(graph.columns), len(graph.in_offsets) - 1
    if (targets[labels >= 0] < states).any():
        raise InputError("For the tree search, every labelled arc must lead to a junction.")
    only = (np.diff(graph.out_offsets)[sources] == 1) & (np.diff(graph.in_offsets)[targets] == 1)
    links = only & (targets == sources + 1) & (targets < states) & ~weighted
    follows, order = np.zeros(count, bool), np.arange(count, dtype=np.int32)
    follows[targets[links]] = True
    follows &= (order - np.maximum.accumulate(np.where(follows, 0, order))) % CHAIN > 0
    numbers, heads = (~follows).cumsum(dtype=np.int32) - 1, np.flatnonzero(~follows)
    start = int(numbers[states])

    nodes = np.zeros(len(heads), NODE)
    nodes["entry"][:start] = CHAIN - np.diff(heads)[:start]
    places = (np.arange(CHAIN) - nodes["entry"][:start, None]).clip(min=0)
    nodes["columns"][:start] = graph.columns[heads[:start, None] + places]
    nodes["columns"][start:] = JUNCTION
    levels = np.diff(graph.level_offsets)
    nodes["entry"][start:] = np.arange(len(levels)).repeat(levels)

    arcs = np.flatnonzero(~follows[targets])
    exits, owners = np.zeros(len(arcs), EXIT), numbers[sources[arcs]]
    exits["target"], exits["label"] = numbers[targets[arcs]], labels[arcs]
    ranked = _set_ranges(nodes, exits, owners, start)
    ways = np.lexsort((exits["low"], owners))
    nodes["num_exits"] = np.bincount(owners, minlength=len(nodes))
    nodes["first_exit"] = nodes["num_exits"].cumsum() - nodes["num_exits"]
    exits = exits[ways]
    columns = np.pad(nodes["columns"][exits["target"], 0], (0, LANES))
    return Chains(start, len(nodes) - 1, len(levels), nodes, exits, columns, arcs[ways], ranked)


def _set_ranges(nodes: np.ndarray, exits: np.ndarray, owners: np.ndarray, start: int) -> np.ndarray:
    """Hand the ranks back along the exits until nothing changes. Returns each rank's label."""
    labelled, targets = exits["label"] >= 0, exits["target"]
    new, none = labelled.copy(), np.iinfo(np.int32).max
    new[labelled] = np.diff(exits["label"][labelled], prepend=-1) != 0
    ranks = new.cumsum(dtype=np.int32) - 1
    low, high = np.full(len(nodes), none, np.int32), np.zeros(len(nodes), np.int32)
    low[start:] = -1  # A junction spoils the range of all that lead to it.
    np.minimum.at(low, owners[labelled], ranks[labelled])
    np.maximum.at(high, owners[labelled], ranks[labelled] + 1)
    parents, children = owners[~labelled], targets[~labelled]
    while (stale := (low[children] < low[parents]) | (high[children] > high[parents])).any():
        np.minimum.at(low, parents[stale], low[children[stale]])
        np.maximum.at(high, parents[stale], high[children[stale]])
    blind = (low < 0) | (low == none)
    nodes["low"], nodes["high"] = np.where(blind, 0, low), np.where(blind, 0, high)
    exits["low"] = np.where(labelled, ranks, nodes["low"][targets])
    exits["high"] = np.where(labelled, ranks + 1, nodes["high"][targets])
    same = (exits["low"] == nodes["low"][owners]) & (exits["high"] == nodes["high"][owners])
    nodes["narrows"][owners[labelled | ~same]] = True
    return exits["label"][new]
