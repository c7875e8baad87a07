"""The sum over all paths and its gradient (forward-backward).

The backward pass hands each node's posterior on to the choices that led there, in proportion to
their scores, and in float64. So a frame's posteriors sum to 1 however long the input is, and
blocks with no posterior to speak of cost nothing. It does by hand what autograd does for
``reference.log_partition``: :func:`_leave_junction`, :func:`_end_visits` and :func:`_enter_states`
undo ``_join``, ``_age`` and ``_enter`` of ``sweep.py``.
"""

from typing import NamedTuple

import numpy as np

from adaptkit.search.cpu.blocks import MERGES, RUN, SKIPS, TAILS, Blocks, most_rows, reserve_blocks
from adaptkit.search.cpu.compiling import inline, kernel
from adaptkit.search.cpu.items import Batch, Item, Share, select
from adaptkit.search.cpu.memory import Pointer, fits, point, take
from adaptkit.search.cpu.simd import (
    LANES,
    Vector,
    bits,
    exp,
    load,
    log,
    maximum,
    splat,
    store,
    sum_of_lanes,
    where,
)
from adaptkit.search.cpu.sweep import (
    EMITTED,
    ENTERING,
    LASTING,
    RECORD,
    Trellis,
    reserve_trellis,
    sweep,
)


class Sums(NamedTuple):
    """The addresses of the tensors of :class:`Partition`."""

    score: int
    emissions: int
    durations: int
    tails: int
    arcs: int
    most_arcs: int
    counts: bool
    precision: float  # the spacing of numbers near 1 in the results' type


class Flow(NamedTuple):
    """Posteriors that are still to be handed on, then the counts so far, then scratch space."""

    left: Pointer  # (2, 16 + stride) of leaving each node, at this boundary and the one before
    going_on: Pointer  # (blocks, 1 + D, 16) of entering, then of lasting past this frame by age
    ended: Pointer  # (blocks, D, 16)
    stayed: Pointer  # (blocks, 16)
    rows: Pointer  # like Blocks.rows
    joined: Pointer  # (A,) in the order of `in_arcs`
    live: Pointer  # (blocks,) whether `going_on` holds anything
    shares: Pointer  # of the choices being weighed; no function reads what another left here
    lanes: Pointer  # (16,) a vector, to be read lane by lane
    listed: Pointer  # the rows that `_enter_states` works on


@kernel
def sum_paths(batch: Batch, share: Share, sums: Sums) -> int:
    for turn in range(share.size):
        item = select(batch, share, turn)
        rows = most_rows(item)
        blocks = reserve_blocks(item, rows)
        trellis = reserve_trellis(item, blocks, True, sums.counts)
        flow = _reserve_flow(item, blocks, trellis, rows)
        if not fits(item.arena):
            return turn
        score = sweep(item, blocks, trellis, True)
        if score > -np.inf:
            for t in range(item.frames):
                score += trellis.shifts[t]
        point(sums.score, item.nothing)[item.number] = score
        if sums.counts and score > -np.inf:
            posteriors = point(sums.emissions, item.nothing)
            posteriors = posteriors + item.number * batch.frames * item.width
            # What is dropped must stay under the results' precision when added up over all frames.
            tiny = sums.precision / (100 * (item.frames + 1))
            _backward(item, blocks, trellis, flow, posteriors, tiny)
            _write_counts(item, blocks, flow, sums)
    return share.size


@inline
def _reserve_flow(item: Item, blocks: Blocks, trellis: Trellis, rows: int) -> Flow:
    arena, cells = item.arena, blocks.size * LANES
    return Flow(
        left=take(arena, np.float64, 2 * (LANES + trellis.stride)),
        going_on=take(arena, np.float64, cells * (1 + item.longest)),
        ended=take(arena, np.float64, cells * item.longest),
        stayed=take(arena, np.float64, cells),
        rows=take(arena, np.float64, rows * LANES),
        joined=take(arena, np.float64, item.arcs),
        live=take(arena, np.int64, blocks.size),
        shares=take(arena, item.nothing, (rows + item.longest) * LANES + item.arcs),
        lanes=take(arena, np.float64, LANES),
        listed=take(arena, np.int64, rows),
    )


@inline
def _backward(
    item: Item, blocks: Blocks, trellis: Trellis, flow: Flow, posteriors: Pointer, tiny: float
) -> None:
    _zero(flow.left, 2 * (1 + trellis.stride // LANES))
    _zero(flow.going_on, blocks.size * (1 + item.longest))
    _zero(flow.ended, blocks.size * item.longest)
    _zero(flow.stayed, blocks.size)
    _zero(flow.rows, blocks.first_rows[blocks.size])
    for k in range(item.arcs):
        flow.joined[k] = 0
    for block in range(blocks.size):
        flow.live[block] = 0
    left, earlier = flow.left + LANES, flow.left + (2 * LANES + trellis.stride)
    left[item.nodes - 1], faintest = 1, log(tiny)

    for t in range(item.frames, -1, -1):
        leaving = trellis.leaving + t * trellis.stride
        for node in range(item.nodes - 1, item.states, -1):
            if left[node] > tiny:
                _leave_junction(item, blocks, flow, leaving, left, node)
            left[node] = 0
        left[item.states] = 0
        if t == 0:
            break
        frame = posteriors + (t - 1) * item.width
        for block in range(blocks.size):
            exits = load(left, block * LANES)
            store(left, block * LANES, 0)
            if not (flow.live[block] or bits(exits > tiny)):
                continue
            record = trellis.records + ((t - 1) * blocks.size + block) * RECORD
            occupied = _end_visits(item, blocks, flow, record, block, t, exits, tiny)
            flow.live[block] = bits(occupied > 0)
            columns = blocks.columns + block * LANES
            if blocks.kinds[block] & RUN:
                store(frame, columns[0], load(frame, columns[0]) + occupied)
            else:
                store(flow.lanes, 0, occupied)
                for lane in range(LANES):
                    frame[columns[lane]] += flow.lanes[lane]
            entered = load(flow.going_on, block * (1 + item.longest) * LANES)
            if bits(entered > 0):
                before = trellis.leaving + (t - 1) * trellis.stride
                entering = load(record, ENTERING)
                _enter_states(blocks, flow, before, earlier, block, entered, entering, faintest)
        left, earlier = earlier, left


@inline
def _zero(values: Pointer, vectors: int) -> None:
    for k in range(vectors):
        store(values, k * LANES, 0)


@inline
def _leave_junction(
    item: Item, blocks: Blocks, flow: Flow, leaving: Pointer, left: Pointer, node: int
) -> None:
    """Share a junction's posterior among the arcs into it, and their sources."""
    first, last, total = item.in_offsets[node], item.in_offsets[node + 1], 0.0
    for k in range(first, last):
        offer = leaving[blocks.in_sources[k]] + blocks.in_weights[k]
        flow.shares[k] = exp(offer - leaving[node])
        total += flow.shares[k]
    scale = left[node] / total
    for k in range(first, last):
        flow.joined[k] += flow.shares[k] * scale
        left[blocks.in_sources[k]] += flow.shares[k] * scale


@inline
def _end_visits(
    item: Item,
    blocks: Blocks,
    flow: Flow,
    record: Pointer,
    block: int,
    t: int,
    exits: Vector,
    tiny: float,
) -> Vector:
    """Share the posterior of leaving after ``t`` frames among the visit's possible lengths.

    Then make every visit a frame younger. Returns the posterior of being in each state.
    """
    longest, step, shares = item.longest, blocks.size * RECORD, flow.shares
    reach, first = longest if longest < t else t, block * longest * LANES
    going_on, zero = flow.going_on + (first + block * LANES), splat(0.0)
    arrived = peak = splat(item.nothing)
    inside = exp(peak)
    for d in range(reach):
        inside += load(record, EMITTED - d * step)
        arrived = load(record, ENTERING - d * step) + inside
        visit = arrived if d < longest - 1 else load(record, LASTING)
        visit += load(blocks.durations, first + d * LANES)
        store(shares, d * LANES, visit)
        peak = maximum(visit, peak)
    if longest > 1:
        total = zero
        for d in range(reach):
            store(shares, d * LANES, exp(load(shares, d * LANES) - peak))
            total += load(shares, d * LANES)
        exits = exits / maximum(total, 1)
    else:
        store(shares, 0, 1)

    occupied = here = stays = zero
    for d in range(reach):
        ends = exits * load(shares, d * LANES)
        store(flow.ended, first + d * LANES, load(flow.ended, first + d * LANES) + ends)
        here = ends + load(going_on, (d + 1) * LANES)
        here = where(here > tiny, here, 0)
        store(going_on, d * LANES, here)
        occupied += here
    if t > longest and blocks.kinds[block] & TAILS:
        staying = load(record, LASTING - step) + load(blocks.tails, block * LANES)
        staying += load(record, EMITTED)
        longer = staying > arrived
        odds = zero + exp(where(longer, arrived - staying, staying - arrived))
        likelier = here / (1 + odds)
        stays = where(longer, likelier, likelier * odds)
        store(going_on, (longest - 1) * LANES, where(longer, likelier * odds, likelier))
        store(flow.stayed, block * LANES, load(flow.stayed, block * LANES) + stays)
    store(going_on, longest * LANES, stays)
    return occupied


@inline
def _enter_states(
    blocks: Blocks,
    flow: Flow,
    leaving: Pointer,
    left: Pointer,
    block: int,
    entered: Vector,
    entering: Vector,
    faintest: float,
) -> None:
    """Share the posterior of entering each state among the arcs into it, and their sources."""
    s, own, last = block * LANES, blocks.first_rows[block], blocks.first_rows[block + 1]
    total, none, merges = splat(0.0), exp(entering - np.inf), blocks.kinds[block] & MERGES
    # Only the rows that have a share in some posterior are listed, to be worked on.
    wanted, count = bits(entered > 0), 0
    for row in range(own + (blocks.kinds[block] & SKIPS == 0), last):
        weights = load(blocks.rows, row * LANES)
        if row < own + 3:
            # A lane with no arc may read a neighbour that holds anything.
            offer = where(weights > -np.inf, load(leaving, s - 2 + row - own) + weights, weights)
        else:
            offer = leaving[blocks.row_sources[row]] + weights
        flow.listed[count] = row
        store(flow.shares, count * LANES, offer - entering)
        count += bits(offer - entering > faintest) & wanted != 0
    for k in range(count):
        gap = load(flow.shares, k * LANES)
        share = exp(gap) if merges else where(gap > -np.inf, 1, none)
        store(flow.shares, k * LANES, share)
        total += share
    scale = where(total > 0, entered / total, 0) if merges else entered
    for k in range(count):
        row, taken = flow.listed[k], scale * load(flow.shares, k * LANES)
        store(flow.rows, row * LANES, load(flow.rows, row * LANES) + taken)
        if row < own + 3:
            store(left, s - 2 + row - own, load(left, s - 2 + row - own) + taken)
        else:
            left[blocks.row_sources[row]] += sum_of_lanes(taken)


@inline
def _write_counts(item: Item, blocks: Blocks, flow: Flow, sums: Sums) -> None:
    longest = item.longest
    durations = point(sums.durations, item.nothing) + item.number * item.width * longest
    tails = point(sums.tails, item.nothing) + item.number * item.width
    arcs = point(sums.arcs, item.nothing) + item.number * sums.most_arcs
    for state in range(item.states):
        column, ended = item.columns[state], flow.ended + state // LANES * longest * LANES
        tails[column] += flow.stayed[state]
        for d in range(longest):
            durations[column * longest + d] += ended[d * LANES + state % LANES]
    for k in range(item.arcs):
        arc = item.in_arcs[k]
        arcs[arc] = flow.joined[k] if blocks.places[arc] < 0 else flow.rows[blocks.places[arc]]
