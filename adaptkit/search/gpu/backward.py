"""The gradient of the log partition: the posterior count of each state, duration and arc.

Each node's posterior goes back to the choices that led there, in proportion to their forward
scores. A node pulls its shares along its outgoing arcs, so no two threads add to one address and
the result does not depend on their timing. The rule for barriers is in ``blocks``.

The counts are float64, since float32 would stop counting small shares on long input. They grow
by atomic additions, which need no load to wait for. Nothing reads them during the launch, and
each gets at most one addition between two barriers.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from adaptkit.search.gpu.blocks import (
    NOTHING,
    Arcs,
    Item,
    ItemGraph,
    overstays,
    select_arcs,
    select_graph,
    select_item,
    share,
)


class Flow(NamedTuple):
    """One item's ``counts`` and ``pending``, and the size of a half of that."""

    occupancy: tl.tensor
    ended: tl.tensor
    taken: tl.tensor
    pending: tl.tensor
    half: tl.tensor


@triton.jit(do_not_specialize=["frames", "width", "longest", "stride", "most_arcs"])
def backward(
    model: tl.tuple,
    graphs: tl.tuple,
    plan: tl.tuple,
    trellis: tl.tuple,
    counts: tl.tuple,
    pending: tl.tensor,
    lengths: tl.tensor,
    scores: tl.tensor,
    frames: tl.tensor,
    width: tl.tensor,
    longest: tl.tensor,
    stride: tl.tensor,
    most_arcs: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Fill in the ``counts`` of the items whose score is finite.

    The trellis needs no barrier: it comes from an earlier launch on the same stream.

    Args:
        counts: Zeros. ``occupancy (B, T, N)``; ``ended (B, D + 2, N)``, the visits of each length
            up to ``D``, the longer ones, and their frames beyond ``D``; and ``taken (B, A)``.
        pending: ``(B, 2, D + 1, N)`` zeros. Half ``t & 1`` gets the posterior that frame ``t`` is
            in a visit of each age. So its row 0 is that of arriving at a state just before
            ``t``, and holds the same for the junctions.
    """
    index = tl.program_id(0).to(tl.int64)
    if not tl.abs(tl.load(scores + index)) < float("inf"):
        return
    graph = select_graph(graphs, index)
    unwrapped = tl.full((), -1, tl.int32)
    item = select_item(model, trellis, (width, longest, stride, frames + 1, unwrapped), index)
    arcs = select_arcs(graph, graphs, plan, stride, index, 1)
    flow = select_flow(counts, pending, frames, longest, stride, most_arcs, index)
    length = tl.load(lengths + index).to(tl.int32)

    tl.store(flow.pending + (length & 1) * flow.half + graph.nodes - 1, 1.0)
    # Every thread with an arc into the end node reads that.
    tl.debug_barrier()

    scale = tl.full((), 1, scores.dtype.element_ty)
    for step in range(length + 1):
        t = length - step
        # The start node is alone on level 0, and matters only before the first frame.
        for below in range(2, graph.levels + (t == 0).to(tl.int32)):
            leave_level(item, graph, arcs, flow, t, graph.levels - below, 0, 1, BLOCK)
            # This level read only states and higher levels in half `t & 1`, and wrote only its
            # own part, which lower levels and the states are about to read.
            tl.debug_barrier()
        if t > 0:
            scale = scale_for(occupy_states(item, graph, arcs, flow, t, scale, 0, 1, BLOCK))
            # The states read only one half and wrote only the other. The two now change places.
            tl.debug_barrier()


@triton.jit
def select_flow(
    counts: tl.tuple,
    pending: tl.tensor,
    frames: tl.tensor,
    longest: tl.tensor,
    stride: tl.tensor,
    most_arcs: tl.tensor,
    index: tl.tensor,
) -> Flow:
    occupancy, ended, taken = counts
    half = (longest + 1) * stride.to(tl.int64)
    return Flow(
        occupancy + index * frames * stride,
        ended + index * (longest + 2) * stride,
        taken + index * most_arcs,
        pending + index * 2 * half,
        half,
    )


@triton.jit
def leave_level(
    item: Item,
    graph: ItemGraph,
    arcs: Arcs,
    flow: Flow,
    t: tl.tensor,
    level: tl.tensor,
    part: tl.tensor,
    parts: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """The posteriors of one program's blocks of a level of junctions, just before frame ``t``."""
    later, last = flow.pending + (t & 1) * flow.half, tl.load(graph.level_offsets + level + 1)
    for first in range(tl.load(graph.level_offsets + level) + part * BLOCK, last, parts * BLOCK):
        node = first + tl.arange(0, BLOCK)
        left = _leave(item, arcs, later, flow.taken, t, first, last, BLOCK)
        tl.store(later + node, left, node < last)


@triton.jit
def occupy_states(
    item: Item,
    graph: ItemGraph,
    arcs: Arcs,
    flow: Flow,
    t: tl.tensor,
    scale: tl.tensor,
    part: tl.tensor,
    parts: tl.tensor,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """Take one program's blocks of states back through frame ``t - 1``. Returns their totals."""
    later, earlier = flow.pending + (t & 1) * flow.half, flow.pending + (~t & 1) * flow.half
    totals = tl.full((BLOCK,), 0, scale.dtype)
    for first in range(part * BLOCK, graph.states, parts * BLOCK):
        state = first + tl.arange(0, BLOCK)
        left = _leave(item, arcs, later, flow.taken, t, first, graph.states, BLOCK)
        occupied = _occupy(item, graph, later, earlier, flow.ended, t - 1, state, left, scale)
        tl.store(flow.occupancy + (t - 1) * item.stride + state, occupied, state < graph.states)
        totals += occupied
    if part == 0:
        tl.store(earlier + graph.nodes - 1, 0.0)
    return totals


@triton.jit
def scale_for(totals: tl.tensor) -> tl.tensor:
    """Each frame undoes the rounding of the one before, so that it cannot build up."""
    total = tl.sum(totals, 0)
    return 1.0 / tl.where(total > 0, total, 1.0)


@triton.jit
def _count(counts: tl.tensor, posterior: tl.tensor) -> None:
    """A thread that has no node or arc has no posterior either, so that is mask enough."""
    tl.atomic_add(counts, posterior.to(tl.float64), posterior > 0, sem="relaxed")


@triton.jit
def _pull_arcs(
    arcs: Arcs,
    arriving: tl.tensor,
    arrived: tl.tensor,
    taken: tl.tensor,
    leaving: tl.tensor,
    begin: tl.tensor,
    count: tl.tensor,
    most: tl.tensor,
    STEP: tl.constexpr,
) -> tl.tensor:
    """Each thread sums every ``STEP``-th of the ``count`` outgoing arcs from its ``begin``."""
    left = tl.full(begin.shape, 0, leaving.dtype)
    for rank in range(0, most, STEP):
        real, k = count > rank, begin + rank
        arc, target = tl.load(arcs.numbers + k, real, 0), tl.load(arcs.ends + k, real, 0)
        offer = leaving + tl.load(arcs.weights + k, real, 0.0)
        posterior = tl.load(arrived + target, real, 0.0)
        # Most nodes have no posterior, and the end node has no score until the last frame.
        posterior *= share(offer, tl.load(arriving + target, posterior > 0, 0.0))
        _count(taken + arc, posterior)
        left += posterior
    return left


@triton.jit
def _leave(
    item: Item,
    arcs: Arcs,
    arrived: tl.tensor,
    taken: tl.tensor,
    t: tl.tensor,
    first: tl.tensor,
    last: tl.tensor,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """The posterior of leaving a block of nodes just before frame ``t``. Counts their arcs."""
    lane, arriving = tl.arange(0, BLOCK), item.arriving + t * item.stride
    leaving = item.leaving + t * item.stride + first
    left = tl.full((BLOCK,), 0, leaving.dtype.element_ty)
    for number in range(tl.load(arcs.hub_counts + first)):
        hub = tl.load(arcs.hubs + first + number)
        score, start = tl.load(leaving + hub), tl.load(arcs.offsets + first + hub)
        most = tl.load(arcs.offsets + first + hub + 1) - start
        pulled = _pull_arcs(
            arcs, arriving, arrived, taken, score, start + lane, most - lane, most, BLOCK
        )
        left = tl.where(lane == hub, tl.sum(pulled, 0), left)
    real = first + lane < last
    scores, rounds = tl.load(leaving + lane, real, NOTHING), tl.load(arcs.rounds + first)
    begin = tl.load(arcs.offsets + first + lane, real, 0)
    degree = tl.load(arcs.degrees + first + lane, real, 0)
    return left + _pull_arcs(arcs, arriving, arrived, taken, scores, begin, degree, rounds, 1)


@triton.jit
def _occupy(
    item: Item,
    graph: ItemGraph,
    later: tl.tensor,
    earlier: tl.tensor,
    ended: tl.tensor,
    t: tl.tensor,
    state: tl.tensor,
    left: tl.tensor,
    scale: tl.tensor,
) -> tl.tensor:
    """The posterior of a block of states at frame ``t``, given that of leaving them after it."""
    real, cell = state < graph.states, t * item.stride + state
    column = tl.load(graph.columns + state, real, 0)
    table = item.durations + column
    lasting = tl.load(item.lasting + cell, real, NOTHING)
    leaving = tl.load(item.leaving + item.stride + cell, real, NOTHING)
    left *= scale

    staying = overstays(item, t, state, column, real, tl.load(item.emitted + cell, real, 0.0))
    ending = tl.load(table + (item.longest - 1) * item.width, real, NOTHING)
    oldest = item.longest * item.stride + state
    ends = left * share(staying + ending, leaving)
    occupied = ends + scale * tl.load(later + oldest, real, 0.0) * share(staying, lasting)
    tl.store(earlier + oldest, occupied, real)
    _count(ended + oldest, ends)
    _count(ended + item.stride + oldest, occupied)

    inside = tl.full(state.shape, 0, left.dtype)
    # Ages above t are impossible. Their rows go stale, but earlier frames do not read them.
    for age in range(tl.minimum(item.longest, t + 1)):
        back = age * item.stride
        began, here = cell - back, state + back
        inside += tl.load(item.emitted + began, real, 0.0)
        visit = tl.load(item.arriving + began, real, NOTHING) + inside
        ends = left * share(visit + tl.load(table + age * item.width, real, NOTHING), leaving)
        # A visit that goes on is one frame older there. The two oldest rows share one successor.
        goes_on = scale * tl.load(later + item.stride + here, real, 0.0)
        if item.longest == age + 1:
            goes_on *= share(visit, lasting)
        posterior = ends + goes_on
        tl.store(earlier + here, posterior, real)
        _count(ended + here, ends)
        occupied += posterior
    return occupied
