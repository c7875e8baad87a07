"""What the kernels share: one item's view of the batch, and the blocks that they work on.

One program searches one item, from its first frame to its last, unless the item is ``spread``. It
takes the nodes ``BLOCK`` at a time, one for each thread, and each thread loops over its node's
arcs and durations. Its working set is a few rows of global memory, so a graph may have any size.
Every tensor is a vector of ``BLOCK``: with two-dimensional tiles Triton shuffles layouts through
shared memory, spills registers and takes minutes to compile.

**Races.** Programs never touch each other's output. Within a program, Triton promises nothing
about which thread holds which element, and orders shared memory only. A load may not see an
earlier store through the very same pointers, and a scalar is stored by one thread but loaded by
all. So all the kernels keep one rule, which the tests check on every access:

    Between two barriers, an address that is written is neither read nor written again.

``tl.debug_barrier`` becomes the TritonGPU dialect's ``barrier all``, after which every thread of
the program sees the others' earlier accesses to global memory. Every branch and loop bound is a
scalar, the same in all threads, so all of them reach every barrier. Reductions synchronise by
themselves, but are not relied on to order global memory.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from adaptkit.search import layout

NOTHING = tl.constexpr(float("-inf"))
_HEADER = tl.constexpr(layout.HEADER)


class ItemGraph(NamedTuple):
    """A graph's sizes, pointers to the fields of its ``Topology``, and to its weights."""

    states: tl.tensor
    nodes: tl.tensor
    arcs: tl.tensor
    levels: tl.tensor
    columns: tl.tensor
    sources: tl.tensor
    in_offsets: tl.tensor
    in_arcs: tl.tensor
    level_offsets: tl.tensor
    weights: tl.tensor


class Arcs(NamedTuple):
    """The arcs into each node, or those out of it, as ``arranging`` lays them out.

    A hub is a node with so many arcs that all the threads share them. The last three tables are
    indexed by a block's first node.
    """

    offsets: tl.tensor  # (N + 1,) where a node's arcs begin in the next three
    numbers: tl.tensor  # (A,) as the graph numbers them
    ends: tl.tensor  # (A,) the node at the other end
    weights: tl.tensor  # (A,)
    degrees: tl.tensor  # (N,) 0 for a hub
    rounds: tl.tensor  # the greatest of the block's `degrees`
    hub_counts: tl.tensor
    hubs: tl.tensor  # their lanes, from that index on


class Item(NamedTuple):
    """The duration model, and an item's forward scores less the shifts so far.

    Time ``t`` is in row ``t & wrap``. The strides are int64, and so is any offset made from them.
    """

    durations: tl.tensor  # (longest, width)
    tails: tl.tensor  # (width,)
    leaving: tl.tensor  # (rows, stride) the paths that leave a node just before a frame
    arriving: tl.tensor  # (rows, stride) the paths that reach it there
    emitted: tl.tensor  # (rows, stride) a state's emission at a frame
    lasting: tl.tensor  # (rows, stride) the paths whose visit is `longest` or more old after it
    width: tl.tensor
    longest: tl.tensor
    stride: tl.tensor
    wrap: tl.tensor


@triton.jit
def select_graph(graphs: tl.tuple, index: tl.tensor) -> ItemGraph:
    """The counterpart of ``layout.unpack``."""
    weights, vector, offsets = graphs
    header = vector + tl.load(offsets + 2 * index)
    states, nodes, arcs = tl.load(header), tl.load(header + 1), tl.load(header + 2)
    sources = header + _HEADER + states
    incoming = sources + 3 * arcs
    outgoing = incoming + nodes + 1 + arcs
    return ItemGraph(
        states,
        nodes,
        arcs,
        tl.load(header + 3),
        header + _HEADER,
        sources,
        incoming,
        incoming + nodes + 1,
        outgoing + nodes + 1 + arcs,
        weights + tl.load(offsets + 2 * index + 1),
    )


@triton.jit
def select_arcs(
    graph: ItemGraph,
    graphs: tl.tuple,
    plan: tl.tuple,
    stride: tl.tensor,
    index: tl.tensor,
    outgoing: tl.tensor,
) -> Arcs:
    """``plan`` has ``ends`` and ``weights`` beside the graphs' weights, and ``(B, 4, N)`` more."""
    ends, weights, tables = plan
    first, turn = tl.load(graphs[2] + 2 * index + 1), outgoing * (graph.nodes + 1 + graph.arcs)
    tables += 4 * index * stride
    return Arcs(
        graph.in_offsets + turn,
        graph.in_arcs + turn,
        ends + first,
        weights + first,
        tables,
        tables + stride,
        tables + 2 * stride,
        tables + 3 * stride,
    )


@triton.jit
def select_item(model: tl.tuple, trellis: tl.tuple, sizes: tl.tuple, index: tl.tensor) -> Item:
    durations, tails = model
    leaving, arriving, emitted, lasting = trellis
    width, longest, stride, rows, wrap = sizes
    cell = index * rows * stride
    return Item(
        durations,
        tails,
        leaving + cell,
        arriving + cell,
        emitted + cell,
        lasting + cell,
        width.to(tl.int64),
        longest,
        stride.to(tl.int64),
        wrap,
    )


@triton.jit
def share(part: tl.tensor, whole: tl.tensor) -> tl.tensor:
    """``exp(part - whole)``, but 0 if both are log zero, and never rounded to more than 1."""
    return tl.exp(tl.minimum(part - tl.where(whole > NOTHING, whole, 0.0), 0.0))


@triton.jit
def overstays(
    item: Item,
    t: tl.tensor,
    state: tl.tensor,
    column: tl.tensor,
    real: tl.tensor,
    emitted: tl.tensor,
) -> tl.tensor:
    """The paths whose visit is more than ``longest`` old after frame ``t``."""
    before = item.lasting + ((t - 1) & item.wrap) * item.stride
    lasting = tl.load(before + state, real & (t > 0), NOTHING)
    return lasting + tl.load(item.tails + column, real, 0.0) + emitted
