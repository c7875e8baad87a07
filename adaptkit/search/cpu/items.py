"""One item of a batch as the CPU kernels see it, and the steps that they share."""

from typing import NamedTuple

import numpy as np

from adaptkit.search import layout
from adaptkit.search.cpu.vectormath import inline, kernel
from adaptkit.search.layout import Topology

Arrays = tuple[np.ndarray, ...]

_unpack = kernel(layout.unpack)


class Item(NamedTuple):
    emissions: np.ndarray  # (length, P)
    durations: np.ndarray  # (P, D)
    tails: np.ndarray  # (P,)
    weights: np.ndarray  # (A,)
    graph: Topology


class Chains(NamedTuple):
    """A graph arranged for vector instructions.

    Most arcs go from ``s - 1`` or ``s`` to ``s``, and become plain vectors. The nodes with any
    other arc are patched one by one: first states, then junctions in topological order.
    Indices are unsigned, which spares numba a test for negative ones.
    """

    columns: np.ndarray  # (S,)
    onward: np.ndarray  # (S,) the weight from s - 1
    loops: np.ndarray  # (S,) the weight from s
    durations: np.ndarray  # (D, S)
    tails: np.ndarray  # (S,)
    num_patched_states: int
    patched: np.ndarray  # the nodes
    offsets: np.ndarray  # where each one's arcs start in the next two
    sources: np.ndarray
    weights: np.ndarray


@kernel
def select(arrays: Arrays, index: int) -> Item:
    emissions, durations, tails, weights, lengths, vector, offsets = arrays
    graph = _unpack(vector, offsets[index, 0])
    own = weights[offsets[index, 1] : offsets[index, 1] + len(graph.sources)]
    return Item(emissions[index][: lengths[index]], durations, tails, own, graph)


@kernel
def most_cells(arrays: Arrays, items: np.ndarray) -> int:
    """The largest (frames + 1) x nodes among the items, so that they can share a workspace."""
    lengths, vector, offsets = arrays[4], arrays[5], arrays[6]
    cells = 0
    for index in items:
        cells = max(cells, (lengths[index] + 1) * vector[offsets[index, 0] + 1])
    return cells


@kernel
def arrange(item: Item, dtype: np.dtype) -> Chains:
    graph, longest = item.graph, item.durations.shape[1]
    states, nodes = len(graph.columns), len(graph.in_offsets) - 1
    columns = np.empty(states, np.uint32)
    onward, loops, tails = np.empty(states, dtype), np.empty(states, dtype), np.empty(states, dtype)
    durations = np.empty((longest, states), dtype)
    for s in range(states):
        columns[s] = graph.columns[s]
        onward[s] = loops[s] = -np.inf
        tails[s] = item.tails[columns[s]]
        for d in range(longest):
            durations[d, s] = item.durations[columns[s], d]

    patched, offsets = np.empty(nodes, np.uint32), np.zeros(nodes + 1, np.uint32)
    sources = np.empty(len(item.weights), np.uint32)
    weights = np.empty(len(item.weights), dtype)
    count = arcs = patched_states = 0
    for node in range(nodes):
        for k in range(graph.in_offsets[node], graph.in_offsets[node + 1]):
            source, weight = graph.sources[graph.in_arcs[k]], item.weights[graph.in_arcs[k]]
            if node < states and source == node - 1 and onward[node] == -np.inf:
                onward[node] = weight
            elif node < states and source == node and loops[node] == -np.inf:
                loops[node] = weight
            else:
                sources[arcs], weights[arcs] = source, weight
                arcs += 1
        if arcs > offsets[count] or node > states:
            patched[count], offsets[count + 1] = node, arcs
            count += 1
            patched_states += node < states
    return Chains(
        columns,
        onward,
        loops,
        durations,
        tails,
        patched_states,
        patched[:count],
        offsets,
        sources,
        weights,
    )


@inline
def _undefined(values: np.ndarray) -> bool:
    found = False
    for k in range(len(values)):
        found |= not values[k] < np.inf
    return found


@kernel
def is_undefined(item: Item) -> bool:
    """Whether the item's graph uses a NaN or +inf. Maxima would hide it, so it is looked for."""
    if _undefined(item.weights):
        return True
    if not (
        _undefined(item.emissions.reshape(-1))
        or _undefined(item.durations.reshape(-1))
        or _undefined(item.tails)
    ):
        return False
    for column in item.graph.columns:
        if _undefined(item.durations[column]) or not item.tails[column] < np.inf:
            return True
        for t in range(len(item.emissions)):
            if not item.emissions[t, column] < np.inf:
                return True
    return False


@kernel
def complete(item: Item, outputs: Arrays, index: int, rank: int) -> None:
    """Given a path's arcs, fill in its states and columns, and its score summed in float64."""
    states, columns, arcs = (
        outputs[1][index, rank],
        outputs[2][index, rank],
        outputs[3][index, rank],
    )
    frames, longest, last = len(item.emissions), item.durations.shape[1], arcs.shape[1] - 1
    score, state, column, began = 0.0, 0, 0, 0
    for t in range(frames + 1):
        if arcs[t, last] >= 0:
            if t > 0:
                score += item.durations[column, min(t - began, longest) - 1]
                if t - began > longest:
                    score += np.float64(item.tails[column]) * (t - began - longest)
            for slot in range(last, -1, -1):
                if arcs[t, slot] < 0:
                    break
                score += item.weights[arcs[t, slot]]
            if t < frames:
                state, began = item.graph.targets[arcs[t, last]], t
                column = item.graph.columns[state]
        if t < frames:
            states[t], columns[t] = state, column
            score += item.emissions[t, column]
    outputs[0][index, rank] = score
