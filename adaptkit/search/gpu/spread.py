"""The recursions for a large graph and a small batch, with several programs for each item.

Programs cannot wait for each other, so each stretch between two barriers of ``forward`` and
``backward`` is a launch of its own. The grid is ``(items, parts)``, and an item's parts take its
blocks in turn. What a whole frame has to agree on goes through ``partials (B, 2, parts)``, whose
half ``t & 1`` is written at frame ``t`` and read at the next.
"""

import triton
import triton.language as tl

from adaptkit.search.gpu.backward import leave_level, occupy_states, scale_for, select_flow
from adaptkit.search.gpu.blocks import NOTHING, select_arcs, select_graph, select_item
from adaptkit.search.gpu.forward import (
    begin,
    emit_states,
    is_undefined,
    reach_level,
    select_pointers,
    shift_for,
)

# The stages that are no level of junctions.
BEGIN, STATES, FINISH = tl.constexpr(-1), tl.constexpr(0), tl.constexpr(-2)


@triton.jit(
    do_not_specialize=["frames", "width", "longest", "stride", "rows", "wrap", "t", "stage"]
)
def forward_stage(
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
    carried: tl.tuple,
    t: tl.tensor,
    stage: tl.tensor,
    BEST: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One stage of ``forward``. A positive one is that level of junctions before frame ``t``.

    Args:
        carried: ``partials``, the peaks; ``shifted (B,)``, float64 zeros for the sum of the
            shifts; and ``sound (B,)``, the length of an item that can be searched, or -1.
    """
    index, part, parts = tl.program_id(0).to(tl.int64), tl.program_id(1), tl.num_programs(1)
    graph = select_graph(graphs, index)
    arcs = select_arcs(graph, graphs, plan, stride, index, 0)
    item = select_item(model, trellis, (width, longest, stride, rows, wrap), index)
    own = select_pointers(pointers, frames, stride, index)
    partials, shifted, sound = carried
    if stage == BEGIN:
        if part == 0:
            given = tl.load(lengths + index)
            bad = (
                (given < 0) | (given > frames) | is_undefined(graph, defined + index * width, BLOCK)
            )
            tl.store(sound + index, tl.where(bad, -1, given).to(tl.int32))
            tl.store(scores + index, float("nan"), bad)
            begin(item, graph, BLOCK)
        return
    length = tl.load(sound + index)
    if stage == STATES:
        if t < length:
            lane, partials = tl.arange(0, BLOCK), partials + 2 * index * parts
            before = tl.load(partials + (~t & 1) * parts + lane, (lane < parts) & (t > 0), NOTHING)
            shift, frame = shift_for(before), emissions + (index * frames + t) * item.width
            peaks = emit_states(item, graph, arcs, own, frame, shift, t, part, parts, BEST, BLOCK)
            tl.store(partials + (t & 1) * parts + part, tl.max(peaks, 0))
            tl.atomic_add(shifted + index, shift.to(tl.float64), part == 0, sem="relaxed")
        return
    finishing = stage == FINISH
    if (t > length) | (stage >= graph.levels - 1):
        return
    time, level = tl.where(finishing, length, t), tl.where(finishing, graph.levels - 1, stage)
    reach_level(item, graph, arcs, own, time, level, part, parts, BEST, BLOCK)
    if finishing & (part == 0):
        # The end node is this part's, and every thread is about to read it.
        tl.debug_barrier()
        final = tl.load(item.leaving + (length & wrap) * item.stride + graph.nodes - 1)
        tl.store(scores + index, tl.load(shifted + index) + final.to(tl.float64))


@triton.jit(do_not_specialize=["frames", "width", "longest", "stride", "most_arcs", "t", "stage"])
def backward_stage(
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
    partials: tl.tensor,
    t: tl.tensor,
    stage: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """One stage of ``backward``. A positive one is the level so far below the end node's."""
    index, part, parts = tl.program_id(0).to(tl.int64), tl.program_id(1), tl.num_programs(1)
    length = tl.load(lengths + index).to(tl.int32)
    if (t > length) | ~(tl.abs(tl.load(scores + index)) < float("inf")):
        return
    graph = select_graph(graphs, index)
    arcs = select_arcs(graph, graphs, plan, stride, index, 1)
    unwrapped = tl.full((), -1, tl.int32)
    item = select_item(model, trellis, (width, longest, stride, frames + 1, unwrapped), index)
    flow = select_flow(counts, pending, frames, longest, stride, most_arcs, index)
    if stage == BEGIN:
        tl.store(flow.pending + (length & 1) * flow.half + graph.nodes - 1, 1.0, part == 0)
    elif stage == STATES:
        lane, partials = tl.arange(0, BLOCK), partials + 2 * index * parts
        after = tl.load(partials + (~t & 1) * parts + lane, (lane < parts) & (t < length), 0.0)
        totals = occupy_states(item, graph, arcs, flow, t, scale_for(after), part, parts, BLOCK)
        tl.store(partials + (t & 1) * parts + part, tl.sum(totals, 0))
    elif graph.levels - 1 - stage >= (t > 0).to(tl.int32):
        leave_level(item, graph, arcs, flow, t, graph.levels - 1 - stage, part, parts, BLOCK)
