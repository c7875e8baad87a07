"""The forward recursion, as a maximum with back-pointers (``BEST``) or as a log-sum.

A frame needs one barrier for the states and one for each level of junctions. The rule that
makes them enough is in ``blocks``.
"""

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

# A peak further away than this is a finite stand-in for log zero, and taking it out could overflow.
_LARGEST_SHIFT = tl.constexpr(1e6)


@triton.jit(do_not_specialize=["frames", "width", "longest", "stride", "rows", "wrap"])
def forward(
    emissions: tl.tensor,
    model: tl.tuple,
    graphs: tl.tuple,
    plan: tl.tuple,
    trellis: tl.tuple,
    pointers: tl.tuple,
    lengths: tl.tensor,
    defined: tl.tensor,
    scores: tl.tensor,
    frames: tl.tensor,
    width: tl.tensor,
    longest: tl.tensor,
    stride: tl.tensor,
    rows: tl.tensor,
    wrap: tl.tensor,
    BEST: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Fill in the trellis and ``scores``, and with ``BEST`` the back-pointers.

    Args:
        pointers: ``choices (B, T + 1, N)``, the place in ``in_arcs`` of the best way to a node;
            ``spans (B, T + 1, N)``, the length of the best visit that ends with a frame; and
            ``ages (B, 2, N)``, the length of the visit that ``lasting`` scores.
        defined: ``(B, P)``, whether a column is free of NaN and ``+inf``.
    """
    index = tl.program_id(0).to(tl.int64)
    graph = select_graph(graphs, index)
    given = tl.load(lengths + index)
    if (given < 0) | (given > frames) | is_undefined(graph, defined + index * width, BLOCK):
        tl.store(scores + index, float("nan"))
        return
    arcs = select_arcs(graph, graphs, plan, stride, index, 0)
    item = select_item(model, trellis, (width, longest, stride, rows, wrap), index)
    emissions += index * frames * width
    own, length = select_pointers(pointers, frames, stride, index), given.to(tl.int32)

    begin(item, graph, BLOCK)
    # The first level of junctions and the first frame read the row just written.
    tl.debug_barrier()

    shift, shifted = tl.full((), 0, scores.dtype.element_ty), tl.full((), 0, tl.float64)
    for t in range(length + 1):
        # The end node is alone on the last level, and matters only after the last frame.
        for level in range(1, graph.levels - (t < length).to(tl.int32)):
            reach_level(item, graph, arcs, own, t, level, 0, 1, BEST, BLOCK)
            # This level read only states and lower levels in `leaving[t]`, and wrote only its
            # own part, which higher levels and the states are about to read.
            tl.debug_barrier()
        if t < length:
            frame = emissions + t * item.width
            peaks = emit_states(item, graph, arcs, own, frame, shift, t, 0, 1, BEST, BLOCK)
            shifted += shift.to(tl.float64)
            shift = shift_for(peaks)
            # The states wrote `leaving` at t + 1 and read it at t. They wrote `arriving`,
            # `emitted`, `lasting` and `ages` at t, and read them before t. No read goes back as
            # far as the ring is long, so the two never met. The next frame reads all of these,
            # and reuses rows that were being read until here.
            tl.debug_barrier()

    # Written by the last level, before its barrier.
    final = tl.load(item.leaving + (length & wrap) * item.stride + graph.nodes - 1)
    tl.store(scores + index, shifted + final.to(tl.float64))


@triton.jit
def select_pointers(
    pointers: tl.tuple, frames: tl.tensor, stride: tl.tensor, index: tl.tensor
) -> tuple[tl.tensor, ...]:
    choices, spans, ages = pointers
    first = index * (frames + 1) * stride
    return choices + first, spans + first, ages + index * 2 * stride


@triton.jit
def begin(item: Item, graph: ItemGraph, BLOCK: tl.constexpr) -> None:
    """Before the first frame, paths leave only the start node."""
    for first in range(0, graph.states + 1, BLOCK):
        node = first + tl.arange(0, BLOCK)
        initial = tl.where(node < graph.states, NOTHING, 0.0)
        tl.store(item.leaving + node, initial, node <= graph.states)


@triton.jit
def reach_level(
    item: Item,
    graph: ItemGraph,
    arcs: Arcs,
    pointers: tl.tuple,
    t: tl.tensor,
    level: tl.tensor,
    part: tl.tensor,
    parts: tl.tensor,
    BEST: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Cross one program's blocks of a level of junctions, just before frame ``t``."""
    leaving, last = item.leaving + (t & item.wrap) * item.stride, graph.level_offsets + level + 1
    start, last = tl.load(last - 1), tl.load(last)
    for first in range(start + part * BLOCK, last, parts * BLOCK):
        node = first + tl.arange(0, BLOCK)
        reached = _arrive(item, graph, arcs, pointers[0], t, first, last, BEST, BLOCK)
        tl.store(leaving + node, reached, node < last)


@triton.jit
def emit_states(
    item: Item,
    graph: ItemGraph,
    arcs: Arcs,
    pointers: tl.tuple,
    frame: tl.tensor,
    shift: tl.tensor,
    t: tl.tensor,
    part: tl.tensor,
    parts: tl.tensor,
    BEST: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """Take one program's blocks of states through frame ``t``. Returns each thread's best."""
    choices, spans, ages = pointers
    peaks = tl.full((BLOCK,), NOTHING, shift.dtype)
    for first in range(part * BLOCK, graph.states, parts * BLOCK):
        state = first + tl.arange(0, BLOCK)
        entering = _arrive(item, graph, arcs, choices, t, first, graph.states, BEST, BLOCK)
        peak = _emit(item, graph, spans, ages, frame, shift, t, state, entering, BEST)
        peaks = tl.maximum(peaks, peak)
    if part == 0:
        tl.store(item.leaving + ((t + 1) & item.wrap) * item.stride + graph.states, NOTHING)
    return peaks


@triton.jit
def shift_for(peaks: tl.tensor) -> tl.tensor:
    """A frame gives up the best score of the one before, so float32 lasts for any length."""
    shift = tl.max(peaks, 0)
    shift = tl.where(shift > NOTHING, shift, 0.0)
    return tl.minimum(tl.maximum(shift, -_LARGEST_SHIFT), _LARGEST_SHIFT)


@triton.jit
def is_undefined(graph: ItemGraph, defined: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    """Whether the graph uses a NaN or ``+inf``. Maxima would hide it, so it is looked for."""
    sound = tl.full((BLOCK,), 1, tl.int32)
    for first in range(0, tl.maximum(graph.states, graph.arcs), BLOCK):
        k = first + tl.arange(0, BLOCK)
        column = tl.load(graph.columns + k, k < graph.states, 0)
        sound &= tl.load(defined + column, k < graph.states, 1)
        sound &= (tl.load(graph.weights + k, k < graph.arcs, 0.0) < float("inf")).to(tl.int32)
    return tl.min(sound, 0) == 0


@triton.jit
def _fold(
    peak: tl.tensor, tally: tl.tensor, offer: tl.tensor, name: tl.tensor, BEST: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """Take one more offer into each thread's running reduction.

    ``tally`` is the name of the first best offer if ``BEST``, or else the sum of
    ``exp(offer - peak)``.
    """
    better = offer > peak
    top = tl.where(better, offer, peak)
    if BEST:
        tally = tl.where(better, name, tally)
    else:
        ratio = share(tl.where(better, peak, offer), top)
        tally = tl.where(better, tally * ratio + 1.0, tally + ratio)
    return top, tally


@triton.jit
def _fold_arcs(
    arcs: Arcs,
    leaving: tl.tensor,
    start: tl.tensor,
    count: tl.tensor,
    most: tl.tensor,
    STEP: tl.constexpr,
    BEST: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """Each thread reduces every ``STEP``-th of the ``count`` incoming arcs from its ``start``."""
    peak = tl.full(start.shape, NOTHING, leaving.dtype.element_ty)
    tally = tl.full(start.shape, 0, tl.int32 if BEST else peak.dtype)
    for rank in range(0, most, STEP):
        real, k = count > rank, start + rank
        offer = tl.load(leaving + tl.load(arcs.ends + k, real, 0), real, NOTHING)
        peak, tally = _fold(peak, tally, offer + tl.load(arcs.weights + k, real, 0.0), k, BEST)
    return peak, tally


@triton.jit
def _arrive(
    item: Item,
    graph: ItemGraph,
    arcs: Arcs,
    choices: tl.tensor,
    t: tl.tensor,
    first: tl.tensor,
    last: tl.tensor,
    BEST: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """Store and return the score of reaching a block of nodes just before frame ``t``."""
    row, lane = (t & item.wrap) * item.stride, tl.arange(0, BLOCK)
    leaving = item.leaving + row
    hub_peak = tl.full((BLOCK,), NOTHING, leaving.dtype.element_ty)
    hub_tally = tl.full((BLOCK,), 0, tl.int32 if BEST else hub_peak.dtype)
    for number in range(tl.load(arcs.hub_counts + first)):
        hub = tl.load(arcs.hubs + first + number)
        start = tl.load(arcs.offsets + first + hub)
        most = tl.load(arcs.offsets + first + hub + 1) - start
        peaks, tallies = _fold_arcs(arcs, leaving, start + lane, most - lane, most, BLOCK, BEST)
        top = tl.max(peaks, 0)
        if BEST:
            total = tl.min(tl.where(peaks == top, tallies, graph.arcs), 0)
        else:
            total = tl.sum(tallies * share(peaks, top), 0)
        hub_peak = tl.where(lane == hub, top, hub_peak)
        hub_tally = tl.where(lane == hub, total, hub_tally)
    node = first + lane
    starts = tl.load(arcs.offsets + node, node < last, 0)
    degree = tl.load(arcs.degrees + node, node < last, 0)
    peak, tally = _fold_arcs(arcs, leaving, starts, degree, tl.load(arcs.rounds + first), 1, BEST)
    peak, tally = tl.where(degree > 0, peak, hub_peak), tl.where(degree > 0, tally, hub_tally)

    if BEST:
        tl.store(choices + t * item.stride + node, tally, node < last)
    else:
        peak += tl.log(tl.maximum(tally, 1.0))
    tl.store(item.arriving + row + node, peak, node < last)
    return peak


@triton.jit
def _emit(
    item: Item,
    graph: ItemGraph,
    spans: tl.tensor,
    ages: tl.tensor,
    frame: tl.tensor,
    shift: tl.tensor,
    t: tl.tensor,
    state: tl.tensor,
    entering: tl.tensor,
    BEST: tl.constexpr,
) -> tl.tensor:
    """Take a block of states through frame ``t``. Returns each one's best visit under way.

    Emissions are summed backwards from ``t``. A difference of running sums would be cheaper, but
    could not undo ``-inf`` and would lose precision on long input.
    """
    real, row = state < graph.states, (t & item.wrap) * item.stride
    column = tl.load(graph.columns + state, real, 0)
    emitted = tl.load(frame + column, real, 0.0) - shift
    tl.store(item.emitted + row + state, emitted, real)
    staying = overstays(item, t, state, column, real, emitted)

    # The visit that begins here comes from registers: its stores have not met a barrier yet.
    table, inside, visit = item.durations + column, emitted, entering + emitted
    ending = tl.load(table, real, NOTHING)
    leaving, peak = visit + ending, tl.maximum(visit, staying)
    tally = tl.full(state.shape, 1, tl.int32 if BEST else visit.dtype)
    for age in range(1, tl.minimum(item.longest, t + 1)):
        began = ((t - age) & item.wrap) * item.stride + state
        inside += tl.load(item.emitted + began, real, 0.0)
        visit = tl.load(item.arriving + began, real, NOTHING) + inside
        ending = tl.load(table + age * item.width, real, NOTHING)
        leaving, tally = _fold(leaving, tally, visit + ending, age + 1, BEST)
        peak = tl.maximum(peak, visit)

    # Unless the loop was cut short, `visit` and `ending` are those of `longest` frames. If it
    # was, `staying` is log zero.
    mature = tl.where(item.longest <= t + 1, visit, NOTHING)
    lasting = tl.maximum(mature, staying)
    if BEST:
        older = tl.load(ages + ((t + 1) & 1) * item.stride + state, real & (t > 0), 0) + 1
        oldest = tl.where(staying > mature, older, item.longest)
        tl.store(ages + (t & 1) * item.stride + state, oldest, real)
        leaving, tally = _fold(leaving, tally, staying + ending, older, BEST)
        tl.store(spans + t * item.stride + state, tally, real)
    else:
        leaving, tally = _fold(leaving, tally, staying + ending, 0, BEST)
        leaving += tl.log(tally)
        lasting += tl.log(1.0 + share(tl.minimum(mature, staying), lasting))
    tl.store(item.lasting + row + state, lasting, real)
    tl.store(item.leaving + ((t + 1) & item.wrap) * item.stride + state, leaving, real)
    return peak
