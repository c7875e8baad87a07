"""The forward recursion, as a maximum with back-pointers (``BEST``) or as a log-sum.

A frame needs one barrier for the states and one for each level of junctions. The rule that
makes them enough is in ``blocks``.
"""

import triton
import triton.language as tl

from adaptkit.search.gpu.blocks import (
    NOTHING,
    Item,
    ItemGraph,
    arc_ranges,
    is_hub,
    overstays,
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
        pointers: ``choices (B, T + 1, N)``, the arc that best reaches a node before a frame;
            ``spans (B, T + 1, N)``, the length of the best visit that ends with a frame; and
            ``ages (B, 2, N)``, the length of the visit that ``lasting`` scores.
        defined: ``(B, P)``, whether a column is free of NaN and ``+inf``.
    """
    index = tl.program_id(0).to(tl.int64)
    graph = select_graph(graphs, index)
    given = tl.load(lengths + index)
    if (given < 0) | (given > frames) | _is_undefined(graph, defined + index * width, BLOCK):
        tl.store(scores + index, float("nan"))
        return
    item = select_item(model, trellis, (width, longest, stride, rows, wrap), index)
    emissions += index * frames * width
    choices, spans, ages = pointers
    choices += index * (frames + 1) * stride
    spans += index * (frames + 1) * stride
    ages += index * 2 * stride
    length, lane = given.to(tl.int32), tl.arange(0, BLOCK)

    for first in range(0, graph.states + 1, BLOCK):
        node = first + lane
        initial = tl.where(node < graph.states, NOTHING, 0.0)
        tl.store(item.leaving + node, initial, node <= graph.states)
    # The first level of junctions and the first frame read the row just written.
    tl.debug_barrier()

    shift, shifted = tl.full((), 0, scores.dtype.element_ty), tl.full((), 0, tl.float64)
    for t in range(length + 1):
        leaving = item.leaving + (t & wrap) * item.stride
        # The end node is alone on the last level, and matters only after the last frame.
        for level in range(1, graph.levels - (t < length).to(tl.int32)):
            last = tl.load(graph.level_offsets + level + 1)
            for first in range(tl.load(graph.level_offsets + level), last, BLOCK):
                reached = _arrive(item, graph, choices, t, first, last, BEST, BLOCK)
                tl.store(leaving + first + lane, reached, first + lane < last)
            # This level read only states and lower levels in `leaving[t]`, and wrote only its
            # own part, which higher levels and the states are about to read.
            tl.debug_barrier()
        if t < length:
            frame = emissions + t * item.width
            peaks = tl.full((BLOCK,), NOTHING, shift.dtype)
            for first in range(0, graph.states, BLOCK):
                entering = _arrive(item, graph, choices, t, first, graph.states, BEST, BLOCK)
                peak = _emit(
                    item, graph, spans, ages, frame, shift, t, first + lane, entering, BEST
                )
                peaks = tl.maximum(peaks, peak)
            # The next frame gives up this one's best score, so float32 lasts for any length.
            shifted += shift.to(tl.float64)
            shift = tl.max(peaks, 0)
            shift = tl.where(shift > NOTHING, shift, 0.0)
            shift = tl.minimum(tl.maximum(shift, -_LARGEST_SHIFT), _LARGEST_SHIFT)
            tl.store(item.leaving + ((t + 1) & wrap) * item.stride + graph.states, NOTHING)
            # The states wrote `leaving` at t + 1 and read it at t. They wrote `arriving`,
            # `emitted`, `lasting` and `ages` at t, and read them before t. No read goes back as
            # far as the ring is long, so the two never met. The next frame reads all of these,
            # and reuses rows that were being read until here.
            tl.debug_barrier()

    # Written by the last level, before its barrier.
    final = tl.load(item.leaving + (length & wrap) * item.stride + graph.nodes - 1)
    tl.store(scores + index, shifted + final.to(tl.float64))


@triton.jit
def _is_undefined(graph: ItemGraph, defined: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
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
    graph: ItemGraph,
    leaving: tl.tensor,
    begin: tl.tensor,
    count: tl.tensor,
    most: tl.tensor,
    STEP: tl.constexpr,
    BEST: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """Each thread reduces every ``STEP``-th of the ``count`` incoming arcs from its ``begin``."""
    peak = tl.full(begin.shape, NOTHING, leaving.dtype.element_ty)
    tally = tl.full(begin.shape, 0, tl.int32 if BEST else peak.dtype)
    arcs = graph.in_arcs + begin
    for rank in range(0, most, STEP):
        real = count > rank
        arc = tl.load(arcs + rank, real, 0)
        offer = tl.load(leaving + tl.load(graph.sources + arc, real, 0), real, NOTHING)
        peak, tally = _fold(peak, tally, offer + tl.load(graph.weights + arc, real, 0.0), arc, BEST)
    return peak, tally


@triton.jit
def _arrive(
    item: Item,
    graph: ItemGraph,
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
    begin, degree, arcs = arc_ranges(graph.in_offsets, first, last, BLOCK)
    hub_peak = tl.full((BLOCK,), NOTHING, leaving.dtype.element_ty)
    hub_tally = tl.full((BLOCK,), 0, tl.int32 if BEST else hub_peak.dtype)
    most = tl.max(degree, 0)
    while is_hub(most, arcs):
        hub = tl.argmax(degree, 0)
        start = tl.load(graph.in_offsets + first + hub) + lane
        peaks, tallies = _fold_arcs(graph, leaving, start, most - lane, most, BLOCK, BEST)
        top = tl.max(peaks, 0)
        if BEST:
            total = tl.min(tl.where(peaks == top, tallies, graph.arcs), 0)
        else:
            total = tl.sum(tallies * share(peaks, top), 0)
        hub_peak = tl.where(lane == hub, top, hub_peak)
        hub_tally = tl.where(lane == hub, total, hub_tally)
        degree, arcs = tl.where(lane == hub, 0, degree), arcs - most
        most = tl.max(degree, 0)
    peak, tally = _fold_arcs(graph, leaving, begin, degree, most, 1, BEST)
    peak, tally = tl.where(degree > 0, peak, hub_peak), tl.where(degree > 0, tally, hub_tally)

    node = first + lane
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
