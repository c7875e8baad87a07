"""The forward pass of every exact search: one recursion, for the best path and for all paths.

Each frame's emissions are shifted so that the best visit under way stays near zero, and so
float32 lasts for any length of input.

This is ``reference._sweep``, a block of 16 states at a time. :func:`_join` is its
``through_junctions``, :func:`_enter` its ``arrivals``, and :func:`_age` the lines on ``under_way``.
``summing`` stands for its ``reduce``: a log-sum if true, and otherwise a maximum.
"""

from typing import NamedTuple

import numpy as np

from adaptkit.search.cpu.blocks import MERGES, RUN, SKIPS, TAILS, Blocks, arrange
from adaptkit.search.cpu.compiling import inline
from adaptkit.search.cpu.items import Item
from adaptkit.search.cpu.memory import Pointer, take
from adaptkit.search.cpu.simd import (
    LANES,
    Vector,
    bits,
    exp,
    gather,
    largest_lane,
    load,
    log,
    maximum,
    slide,
    splat,
    store,
    where,
)

# What the sum over paths keeps for each frame and block, as offsets into its record: the score
# of beginning a visit, the shifted emission, and the score of being at least D frames into one.
ENTERING, EMITTED, LASTING, RECORD = 0, LANES, 2 * LANES, 3 * LANES


class Trellis(NamedTuple):
    """Scores are less the shifts so far. Frame ``t`` is kept at ``t & wrap``."""

    stride: int  # N, rounded up to whole vectors
    wrap: int  # -1 to keep every frame, or 1 to keep two
    leaving: Pointer  # (T + 1, stride) the score of leaving each node between frames
    shifts: Pointer  # (T,) what was taken from each frame's emissions
    stayed: Pointer  # (T, blocks) a bit a state: the best visit of D frames or more is longer
    records: Pointer  # (T, blocks, RECORD)
    under_way: Pointer  # (blocks, D, 16) the visits of each age, the last being D or more


@inline
def reserve_trellis(item: Item, blocks: Blocks, summing: bool, keep: bool) -> Trellis:
    arena, real, frames = item.arena, item.nothing, item.frames if keep else 2
    stride = (item.nodes + LANES - 1) // LANES * LANES
    return Trellis(
        stride=stride,
        wrap=-1 if keep else 1,
        leaving=take(arena, real, (frames + 1) * stride),
        shifts=take(arena, real, item.frames),
        stayed=take(arena, np.uint16, 0 if summing else frames * blocks.size),
        records=take(arena, real, frames * blocks.size * RECORD if summing else 0),
        under_way=take(arena, real, blocks.size * item.longest * LANES),
    )


@inline
def sweep(item: Item, blocks: Blocks, trellis: Trellis, summing: bool) -> float:
    """Returns the end node's shifted score, or NaN if the graph uses a NaN or ``+inf``."""
    if not arrange(item, blocks):
        return np.nan
    nothing = splat(item.nothing)
    for k in range(blocks.size * item.longest):
        store(trellis.under_way, k * LANES, nothing)
    for k in range(trellis.stride // LANES):
        store(trellis.leaving, k * LANES, nothing)
    trellis.leaving[item.states] = 0
    peak, alarm = nothing, nothing

    for t in range(item.frames + 1):
        before = trellis.leaving + (t & trellis.wrap) * trellis.stride
        # Only the last boundary can lead to the end node.
        for node in range(item.states + 1, item.nodes - (t < item.frames)):
            before[node] = _join(item, blocks, before, node, summing)
        if t == item.frames:
            break
        after = trellis.leaving + ((t + 1) & trellis.wrap) * trellis.stride
        frame, cell = item.emissions + t * item.width, (t & trellis.wrap) * blocks.size
        top = largest_lane(peak)
        trellis.shifts[t] = top if top > item.nothing else 0
        shift = splat(trellis.shifts[t])
        peak = previous = nothing

        for block in range(blocks.size):
            s, kind = block * LANES, blocks.kinds[block]
            current = load(before, s)
            entering, previous = _enter(item, blocks, before, block, previous, summing), current
            if kind & RUN:
                emitted = load(frame, blocks.columns[s])
            else:
                emitted = gather(frame, blocks.columns + s)
            alarm = where(emitted < np.inf, alarm, 0)  # A maximum would hide a NaN.
            emitted = emitted - shift

            if summing or item.longest > 1 or kind & TAILS:
                leaving, best = _age(item, blocks, trellis, block, cell, entering, emitted, summing)
            else:  # A plain HMM has no visits to keep.
                best = entering + emitted
                leaving = best + load(blocks.durations, s)
                trellis.stayed[cell + block] = 0
            store(after, s, leaving)
            peak = maximum(best, peak)
        after[item.states] = item.nothing
    return np.nan if bits(alarm > nothing) else before[item.nodes - 1]


@inline
def _enter(
    item: Item, blocks: Blocks, leaving: Pointer, block: int, previous: Vector, summing: bool
) -> Vector:
    """The score of entering a block's states. ``previous`` is ``leaving`` of the block before."""
    kind, own, last = blocks.kinds[block], blocks.first_rows[block], blocks.first_rows[block + 1]
    rows, current = blocks.rows, load(leaving, block * LANES)
    neighbors = slide(previous, current)
    onward = neighbors + load(rows, (own + 1) * LANES)
    looped = current + load(rows, (own + 2) * LANES)
    entering, skipping = maximum(onward, looped), splat(item.nothing)
    if kind & SKIPS:
        skipping = slide(slide(previous, previous), neighbors) + load(rows, own * LANES)
        entering = maximum(skipping, entering)
    for row in range(own + 3, last):
        entering = maximum(leaving[blocks.row_sources[row]] + load(rows, row * LANES), entering)
    if summing and kind & MERGES:
        total = exp(onward - entering) + exp(looped - entering)
        if kind & SKIPS:
            total += exp(skipping - entering)
        for row in range(own + 3, last):
            total += exp(leaving[blocks.row_sources[row]] + load(rows, row * LANES) - entering)
        entering += log(total)
    return entering


@inline
def _age(
    item: Item,
    blocks: Blocks,
    trellis: Trellis,
    block: int,
    cell: int,
    entering: Vector,
    emitted: Vector,
    summing: bool,
) -> tuple[Vector, Vector]:
    """Make a block's visits a frame older. ``cell`` is where the trellis keeps the frame's blocks.

    Returns:
        The score of leaving each state after this frame, and that of its best visit under way.
    """
    span, nothing = item.longest * LANES, splat(item.nothing)
    visits, table = trellis.under_way + block * span, blocks.durations + block * span
    younger, leaving, best, oldest = entering, nothing, nothing, span - LANES
    for d in range(item.longest - 1):
        visit, younger = younger + emitted, load(visits, d * LANES)
        store(visits, d * LANES, visit)
        leaving = maximum(visit + load(table, d * LANES), leaving)
        best = maximum(visit, best)

    # The last place holds all the visits of D frames or more, which the tail continues.
    staying = load(visits, oldest) + load(blocks.tails, block * LANES)
    lasting = maximum(staying, younger)
    if not summing:
        trellis.stayed[cell + block] = bits(staying > younger)
    elif blocks.kinds[block] & TAILS:
        lasting += log(1 + exp(where(staying > younger, younger, staying) - lasting))
    lasting += emitted
    store(visits, oldest, lasting)
    leaving = maximum(lasting + load(table, oldest), leaving)

    if summing:
        record = trellis.records + (cell + block) * RECORD
        store(record, ENTERING, entering)
        store(record, EMITTED, emitted)
        store(record, LASTING, lasting)
        if oldest:
            total = exp(lasting + load(table, oldest) - leaving)
            for d in range(item.longest - 1):
                total += exp(load(visits, d * LANES) + load(table, d * LANES) - leaving)
            leaving += log(total)
    return leaving, maximum(lasting, best)


@inline
def _join(item: Item, blocks: Blocks, leaving: Pointer, node: int, summing: bool) -> float:
    """The score of reaching a junction."""
    first, last, best = item.in_offsets[node], item.in_offsets[node + 1], item.nothing
    for k in range(first, last):
        offer = leaving[blocks.in_sources[k]] + blocks.in_weights[k]
        best = offer if offer > best else best
    if summing and last > first + 1:
        total = exp(item.nothing)
        for k in range(first, last):
            total += exp(leaving[blocks.in_sources[k]] + blocks.in_weights[k] - best)
        best += log(total)
    return best
