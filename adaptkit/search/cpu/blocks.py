"""A graph arranged for vector instructions: states in blocks of 16, and their arcs as rows."""

from typing import NamedTuple

import numpy as np

from adaptkit.search.cpu.compiling import inline
from adaptkit.search.cpu.items import Item
from adaptkit.search.cpu.memory import Pointer, take
from adaptkit.search.cpu.simd import LANES, store

# What is true of a block, and so which work it can skip.
RUN = 1  # its columns are consecutive
MERGES = 2  # one of its states has two ways in
TAILS = 4  # one of its visits may outlast the table
SKIPS = 8  # one of its states is entered from two before, as in CTC


class Blocks(NamedTuple):
    """Each block has rows of weights with a lane for each state, and ``-inf`` for no arc.

    The first three rows hold the arcs from ``s - 2``, ``s - 1`` and ``s``. Each further row holds
    the arcs from one other node. So a chain, a word loop and a dense matrix all fill their
    rows well. The arcs into junctions are kept apart, in the order of ``in_arcs``.
    """

    size: int
    kinds: Pointer  # (blocks,)
    columns: Pointer  # (blocks, 16)
    durations: Pointer  # (blocks, D, 16)
    tails: Pointer  # (blocks, 16)
    first_rows: Pointer  # (blocks + 1,)
    row_sources: Pointer  # (rows,)
    rows: Pointer  # (rows, 16)
    places: Pointer  # (A,) where each arc into a state is in `rows`, or -1 if its weight is -inf
    latest_rows: Pointer  # (N,) the last row that was made for each source
    in_sources: Pointer  # (A,)
    in_weights: Pointer  # (A,)


@inline
def most_rows(item: Item) -> int:
    rows = 3 * ((item.states + LANES - 1) // LANES)
    for state in range(item.states):
        chained = False
        for k in range(item.in_offsets[state], item.in_offsets[state + 1]):
            chained |= item.sources[item.in_arcs[k]] == state - 1
        rows += item.in_offsets[state + 1] - item.in_offsets[state] - chained
    return rows


@inline
def reserve_blocks(item: Item, rows: int) -> Blocks:
    arena, real, size = item.arena, item.nothing, (item.states + LANES - 1) // LANES
    return Blocks(
        size=size,
        kinds=take(arena, np.int32, size),
        columns=take(arena, np.int32, size * LANES),
        durations=take(arena, real, size * item.longest * LANES),
        tails=take(arena, real, size * LANES),
        first_rows=take(arena, np.int32, size + 1),
        row_sources=take(arena, np.int32, rows),
        rows=take(arena, real, rows * LANES),
        places=take(arena, np.int64, item.arcs),
        latest_rows=take(arena, np.int32, item.nodes),
        in_sources=take(arena, np.int32, item.arcs),
        in_weights=take(arena, real, item.arcs),
    )


@inline
def arrange(item: Item, blocks: Blocks) -> bool:
    """Fill in the blocks. Returns False if the graph uses a NaN or ``+inf``."""
    defined, longest, made = True, item.longest, 0
    for node in range(item.nodes):
        blocks.latest_rows[node] = -1
    for k in range(item.arcs):
        arc = item.in_arcs[k]
        blocks.in_sources[k] = item.sources[arc]
        blocks.in_weights[k] = item.weights[arc]
        blocks.places[k] = -1
        defined &= item.weights[k] < np.inf

    for block in range(blocks.size):
        first, own, kind = block * LANES, made, RUN
        blocks.first_rows[block] = own
        made += 3
        for row in range(own, made):
            store(blocks.rows, row * LANES, item.nothing)
        for lane in range(LANES):
            state = first + lane
            # Spare lanes repeat a column that is in use, and nothing enters them.
            column = item.columns[state if state < item.states else first]
            blocks.columns[state], blocks.tails[state] = column, item.tails[column]
            if column != item.columns[first] + lane:
                kind &= ~RUN
            if item.tails[column] > -np.inf:
                kind |= TAILS
            defined &= item.tails[column] < np.inf
            for d in range(longest):
                value = item.durations[column * longest + d]
                blocks.durations[(block * longest + d) * LANES + lane] = value
                defined &= value < np.inf
            if state >= item.states:
                continue
            if item.in_offsets[state + 1] > item.in_offsets[state] + 1:
                kind |= MERGES
            for k in range(item.in_offsets[state], item.in_offsets[state + 1]):
                source, weight = blocks.in_sources[k], blocks.in_weights[k]
                if weight == -np.inf:
                    continue
                row = blocks.latest_rows[source]
                if state - 2 <= source <= state:
                    row = own + 2 + source - state
                    kind |= SKIPS if row == own else 0
                if row < own or blocks.rows[row * LANES + lane] > -np.inf:
                    row = blocks.latest_rows[source] = made
                    blocks.row_sources[row] = source
                    store(blocks.rows, row * LANES, item.nothing)
                    made += 1
                blocks.rows[row * LANES + lane] = weight
                blocks.places[item.in_arcs[k]] = row * LANES + lane
        blocks.kinds[block] = kind
    blocks.first_rows[blocks.size] = made
    return defined
