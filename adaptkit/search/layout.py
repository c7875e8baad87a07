"""A graph's topology as one int32 vector, which is all that a kernel needs to know of it.

Nodes are numbered: the ``S`` emitting states, the start node, the junctions in topological
order, then the end node. Junctions fall into levels: an arc between two of them always leads
to a higher level. The start node is level 0 and the end node is alone on the last.

The vector is ``S, N, A, L`` (states, nodes, arcs, levels) and then the fields of
:class:`Topology` in order. A batch is such vectors end to end.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from adaptkit.errors import InputError

HEADER = 4
START = -1
END = -2


class Topology(NamedTuple):
    """Views into one graph's layout vector."""

    columns: np.ndarray  # (S,) the emission column of each state
    sources: np.ndarray  # (A,)
    targets: np.ndarray  # (A,)
    labels: np.ndarray  # (A,) -1 for none
    in_offsets: np.ndarray  # (N + 1,) node n is entered by in_arcs[in_offsets[n]:in_offsets[n + 1]]
    in_arcs: np.ndarray  # (A,)
    out_offsets: np.ndarray  # (N + 1,)
    out_arcs: np.ndarray  # (A,)
    level_offsets: np.ndarray  # (L + 1,) level l is nodes level_offsets[l]:level_offsets[l + 1]


class Problem(NamedTuple):
    """A batch as the back ends take it: contiguous, on one device, in one floating type.

    ``B`` items, ``T`` frames, ``P`` columns and durations up to ``D``. The three integers are
    maxima over the batch, so that outputs can be allocated without reading the device.
    """

    emissions: Tensor  # (B, T, P)
    durations: Tensor  # (P, D)
    tails: Tensor  # (P,) -inf where no visit may outlast D
    weights: Tensor  # the graphs' arc weights end to end
    lengths: Tensor  # (B,) int64
    layout: Tensor  # int32, the graphs' layout vectors end to end
    offsets: Tensor  # (B, 2) int64, where each item starts in `layout` and in `weights`
    num_nodes: int
    num_arcs: int
    depth: int  # the most arcs that a path can take between two frames


def unpack(layout: np.ndarray, offset: int) -> Topology:
    """Read the graph that starts at ``offset``. Written so that numba can compile it too."""
    states, nodes = layout[offset], layout[offset + 1]
    arcs, levels = layout[offset + 2], layout[offset + 3]
    columns = offset + HEADER
    sources = columns + states
    incoming = sources + 3 * arcs
    outgoing = incoming + nodes + 1 + arcs
    last = outgoing + nodes + 1 + arcs
    return Topology(
        layout[columns:sources],
        layout[sources : sources + arcs],
        layout[sources + arcs : sources + 2 * arcs],
        layout[sources + 2 * arcs : incoming],
        layout[incoming : incoming + nodes + 1],
        layout[incoming + nodes + 1 : outgoing],
        layout[outgoing : outgoing + nodes + 1],
        layout[outgoing + nodes + 1 : last],
        layout[last : last + levels + 1],
    )


def pack(
    columns: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    labels: np.ndarray,
    num_junctions: int,
) -> np.ndarray:
    """Lay out a graph that is given in the node numbering of :class:`Graph`."""
    states = len(columns)
    nodes = states + num_junctions + 2
    inner = (sources >= states) & (targets >= states)
    levels = _levels(num_junctions, sources[inner] - states, targets[inner] - states)
    number = np.arange(nodes)
    number[states + np.argsort(levels, kind="stable")] = states + 1 + np.arange(num_junctions)
    number[START], number[END] = states, nodes - 1
    sources, targets = number[sources], number[targets]
    level_offsets = states + np.cumsum([0, 1, *np.bincount(levels), 1])

    parts = [np.array([states, nodes, len(sources), len(level_offsets) - 1])]
    parts += [columns, sources, targets, labels]
    for ends in (targets, sources):
        parts.append(np.bincount(ends + 1, minlength=nodes + 1).cumsum())
        parts.append(np.argsort(ends, kind="stable"))
    return np.concatenate([*parts, level_offsets], dtype=np.int32, casting="same_kind")


def _levels(count: int, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The length of the longest run of arcs into each junction (Kahn's algorithm)."""
    successors: dict[int, list[int]] = {}
    for source, target in zip(sources.tolist(), targets.tolist(), strict=True):
        successors.setdefault(source, []).append(target)
    waiting = np.bincount(targets, minlength=count).tolist()
    levels = [0] * count
    ready = [junction for junction in successors if not waiting[junction]]
    for junction in ready:
        for target in successors.get(junction, ()):
            levels[target] = max(levels[target], levels[junction] + 1)
            waiting[target] -= 1
            if not waiting[target]:
                ready.append(target)
    if any(waiting):
        raise InputError("The arcs between junctions form a cycle. Put a state on it.")
    return np.array(levels, dtype=np.int64)
