"""One item of a batch as the CPU kernels see it, and where they write its paths."""

from typing import Any, NamedTuple

import numpy as np

from adaptkit.search.cpu.compiling import inline
from adaptkit.search.cpu.memory import Pointer, clear, point
from adaptkit.search.layout import HEADER

_wide: Any = np.int64


class Batch(NamedTuple):
    """The addresses of a :class:`Problem`'s tensors, and its sizes."""

    emissions: int
    durations: int
    tails: int
    weights: int
    lengths: int
    layout: int
    offsets: int
    frames: int
    width: int
    longest: int


class Share(NamedTuple):
    """One thread's part of a batch. A kernel returns how many of these items it has finished."""

    indices: int  # the address of the items' int64 indices
    size: int
    arena: int
    nothing: float  # -inf, in the type of the scores


class Item(NamedTuple):
    """An item's scores, then its graph as in :class:`Topology`. Tables are flat, row by row."""

    number: int
    graph: int  # the same for items that share their graph
    arena: Pointer
    nothing: float
    frames: int  # T, this item's own
    width: int  # P
    longest: int  # D
    emissions: Pointer
    durations: Pointer
    tails: Pointer
    weights: Pointer
    states: int  # S, which is also the number of the start node
    nodes: int  # N
    arcs: int  # A
    levels: int
    columns: Pointer
    sources: Pointer
    targets: Pointer
    labels: Pointer
    in_offsets: Pointer
    in_arcs: Pointer
    out_offsets: Pointer
    out_arcs: Pointer
    level_offsets: Pointer


class Results(NamedTuple):
    """The addresses of the tensors of :class:`Paths`, and their sizes."""

    score: int
    states: int
    columns: int
    arcs: int
    ranks: int
    frames: int
    depth: int


@inline
def select(batch: Batch, share: Share, turn: int) -> Item:
    """The share's next item, with the arena to itself."""
    number, real = point(share.indices, np.int64)[turn], share.nothing
    offsets = point(batch.offsets, np.int64) + 2 * number
    header = point(batch.layout, np.int32) + offsets[0]
    states, nodes, arcs = _wide(header[0]), _wide(header[1]), _wide(header[2])
    sources = header + HEADER + states
    incoming = sources + 3 * arcs
    outgoing = incoming + nodes + 1 + arcs
    arena = point(share.arena, np.int64)
    clear(arena)
    return Item(
        number=number,
        graph=offsets[0],
        arena=arena,
        nothing=real,
        frames=point(batch.lengths, np.int64)[number],
        width=batch.width,
        longest=batch.longest,
        emissions=point(batch.emissions, real) + number * batch.frames * batch.width,
        durations=point(batch.durations, real),
        tails=point(batch.tails, real),
        weights=point(batch.weights, real) + offsets[1],
        states=states,
        nodes=nodes,
        arcs=arcs,
        levels=_wide(header[3]),
        columns=header + HEADER,
        sources=sources,
        targets=sources + arcs,
        labels=sources + 2 * arcs,
        in_offsets=incoming,
        in_arcs=incoming + nodes + 1,
        out_offsets=outgoing,
        out_arcs=outgoing + nodes + 1,
        level_offsets=outgoing + nodes + 1 + arcs,
    )


@inline
def path_arcs(item: Item, results: Results, rank: int) -> Pointer:
    """Where a path's arcs go, ``(T + 1, depth)``."""
    path = item.number * results.ranks + rank
    return point(results.arcs, np.int32) + path * (results.frames + 1) * results.depth


@inline
def mark_undefined(item: Item, results: Results) -> None:
    for rank in range(results.ranks):
        point(results.score, item.nothing)[item.number * results.ranks + rank] = np.nan


@inline
def complete(item: Item, results: Results, rank: int) -> None:
    """Given a path's arcs, fill in its states and columns, and its score summed in float64."""
    path, depth = item.number * results.ranks + rank, results.depth
    states = point(results.states, np.int64) + path * results.frames
    columns = point(results.columns, np.int64) + path * results.frames
    arcs, longest = path_arcs(item, results, rank), item.longest
    score, state, column, began = 0.0, 0, 0, 0
    for t in range(item.frames + 1):
        last = t * depth + depth - 1
        if arcs[last] >= 0:
            if t - began > longest:
                score += item.durations[column * longest + longest - 1]
                score += np.float64(item.tails[column]) * (t - began - longest)
            elif t > 0:
                score += item.durations[column * longest + t - began - 1]
            slot = last
            while slot > last - depth and arcs[slot] >= 0:
                score += item.weights[arcs[slot]]
                slot -= 1
            if t < item.frames:
                state, began = item.targets[arcs[last]], t
                column = item.columns[state]
        if t < item.frames:
            states[t], columns[t] = state, column
            score += item.emissions[t * item.width + column]
    point(results.score, item.nothing)[path] = score
