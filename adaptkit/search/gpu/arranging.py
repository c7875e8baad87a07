"""What the recursions need to know of a graph's topology, worked out once before the frames."""

import triton
import triton.language as tl

from adaptkit.search.gpu.blocks import Arcs, select_arcs, select_graph

# A guess at how many arcs a thread could take while the block does a hub's reductions.
_HUB_COST = tl.constexpr(8)


@triton.jit(do_not_specialize=["stride", "outgoing"])
def arrange(
    graphs: tl.tuple, plan: tl.tuple, stride: tl.tensor, outgoing: tl.tensor, BLOCK: tl.constexpr
) -> None:
    """Fill in the tables of :class:`Arcs`. No barrier is needed: none of them is read here."""
    index = tl.program_id(0).to(tl.int64)
    graph = select_graph(graphs, index)
    arcs = select_arcs(graph, graphs, plan, stride, index, outgoing)
    place = graphs[2] + 2 * index
    # Items that share a graph are neighbours, and the first of them writes its arcs.
    if tl.load(place) != tl.load(place - 2, index > 0, -1):
        ends = graph.sources + outgoing * graph.arcs
        for first in range(0, graph.arcs, BLOCK):
            k = first + tl.arange(0, BLOCK)
            real = k < graph.arcs
            arc = tl.load(arcs.numbers + k, real, 0)
            tl.store(arcs.ends + k, tl.load(ends + arc, real, 0), real)
            tl.store(arcs.weights + k, tl.load(graph.weights + arc, real, 0.0), real)
    for level in range(graph.levels + 1):  # The states come before the first level.
        last = tl.load(graph.level_offsets + level)
        for first in range(tl.load(graph.level_offsets + level - 1, level > 0, 0), last, BLOCK):
            _find_hubs(arcs, first, last, BLOCK)


@triton.jit
def _find_hubs(arcs: Arcs, first: tl.tensor, last: tl.tensor, BLOCK: tl.constexpr) -> None:
    """Take the nodes out of a block that should have all the threads to themselves.

    Left in the block, a node with ``most`` arcs costs as many rounds, with the other threads idle.
    To save them, every node of its size must be taken out, and there are at most ``total / most``.
    """
    lane = tl.arange(0, BLOCK)
    node, real = first + lane, first + lane < last
    degree = tl.load(arcs.offsets + 1 + node, real, 0) - tl.load(arcs.offsets + node, real, 0)
    total, most, count = tl.sum(degree, 0), tl.max(degree, 0), 0
    while most // _HUB_COST > total // tl.maximum(most, 1):
        hub = tl.argmax(degree, 0)
        tl.store(arcs.hubs + first + count, hub)
        degree, total, count = tl.where(lane == hub, 0, degree), total - most, count + 1
        most = tl.max(degree, 0)
    tl.store(arcs.degrees + node, degree, real)
    tl.store(arcs.rounds + first, most)
    tl.store(arcs.hub_counts + first, count)
