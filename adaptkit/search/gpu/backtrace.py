"""Following the back-pointers, one step for each arc of the best path."""

import triton
import triton.language as tl

from adaptkit.search.gpu.blocks import select_graph


@triton.jit(do_not_specialize=["frames", "stride", "depth"])
def backtrace(
    graphs: tl.tuple,
    pointers: tl.tuple,
    lengths: tl.tensor,
    paths: tl.tuple,
    frames: tl.tensor,
    stride: tl.tensor,
    depth: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Fill in the ``paths`` whose score is finite.

    No barrier is needed: all that is read comes from an earlier launch on the same stream, and
    each output is written at most once.
    """
    index = tl.program_id(0).to(tl.int64)
    graph = select_graph(graphs, index)
    choices, spans, _ = pointers
    scores, states, columns, arcs = paths
    if tl.abs(tl.load(scores + index)) < float("inf"):
        origin = index * (frames + 1)
        node, t, slot = graph.nodes - 1, tl.load(lengths + index).to(tl.int32), depth - 1
        while node != graph.states:
            if node < graph.states:
                began = t - tl.load(spans + (origin + t - 1) * stride + node)
                column = tl.load(graph.columns + node)
                for first in range(began, t, BLOCK):
                    frame = first + tl.arange(0, BLOCK)
                    tl.store(states + index * frames + frame, node, frame < t)
                    tl.store(columns + index * frames + frame, column, frame < t)
                t, slot = began, depth - 1
            arc = tl.load(graph.in_arcs + tl.load(choices + (origin + t) * stride + node))
            tl.store(arcs + (origin + t) * depth + slot, arc)
            node, slot = tl.load(graph.sources + arc), slot - 1
