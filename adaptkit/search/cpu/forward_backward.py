"""The sum over all paths and its gradient (forward-backward), in float64.

The backward pass hands each node's posterior on to the choices that led there, in proportion to
their scores. So a frame's posteriors sum to 1 however long the input is, and nodes with no
posterior to speak of cost nothing.
"""

from typing import NamedTuple

import numpy as np

from adaptkit.search.cpu.items import (
    Arrays,
    Chains,
    Item,
    arrange,
    is_undefined,
    most_cells,
    select,
)
from adaptkit.search.cpu.vectormath import exp, inline, kernel, larger, log, log_add

# A term this far under the largest cannot change a float64 sum.
_NEGLIGIBLE = -40.0


class Trellis(NamedTuple):
    leaving: np.ndarray  # (T + 1, N) all paths that leave a node at a boundary
    entering: np.ndarray  # (T, S) all paths that begin a visit with a frame
    lasting: np.ndarray  # (T, S) all paths whose visit is at least D frames old after a frame


@kernel
def sum_paths(items: np.ndarray, arrays: Arrays, outputs: Arrays) -> None:
    workspace = np.empty((3, most_cells(arrays, items)))
    for index in items:
        item = select(arrays, index)
        if is_undefined(item):
            outputs[0][index] = np.nan
            continue
        trellis = _forward(item, workspace)
        outputs[0][index] = trellis.leaving[-1, -1]
        if len(outputs[1]) and trellis.leaving[-1, -1] > -np.inf:
            _backward(item, trellis, outputs, index)


@kernel
def _forward(item: Item, workspace: np.ndarray) -> Trellis:
    chains, emissions = arrange(item, workspace.dtype), item.emissions
    frames, nodes = len(emissions), len(item.graph.in_offsets) - 1
    longest, states = chains.durations.shape
    leaving = workspace[0][: (frames + 1) * nodes].reshape(frames + 1, nodes)
    entering = workspace[1][: frames * states].reshape(frames, states)
    lasting = workspace[2][: frames * states].reshape(frames, states)
    columns, onward, loops, durations, tails = chains[:5]
    has_loops = has_tails = False
    for s in range(states):
        has_loops |= loops[s] > -np.inf
        has_tails |= tails[s] > -np.inf
    # Row t % D holds the visits that begin at frame t. The oldest row also holds the tail.
    ring = np.full((longest, states), -np.inf)
    emitted, staying, peaks = np.empty(states), np.empty(states), np.empty((2, states))

    leaving[0, :states] = -np.inf
    leaving[0, states] = 0
    _patch_junctions(chains, leaving, 0)
    for t in range(frames):
        if states:
            entering[t, 0] = -np.inf
        for s in range(states - 1):
            entering[t, s + 1] = leaving[t, s] + onward[s + 1]
        if has_loops:
            for s in range(states):
                entering[t, s] = log_add(entering[t, s], leaving[t, s] + loops[s])
        for k in range(chains.num_patched_states):
            s = chains.patched[k]
            entering[t, s] = _sum_arcs(chains, k, leaving, t, entering[t, s])

        newest, oldest = t % longest, (t + 1) % longest
        for s in range(states):
            emitted[s] = emissions[t, columns[s]]
        for s in range(states):
            staying[s] = ring[newest, s] + tails[s]
            ring[newest, s] = entering[t, s]
        if has_tails:
            for s in range(states):
                ring[oldest, s] = log_add(ring[oldest, s], staying[s])
        for d in range(longest):
            for s in range(states):
                ring[d, s] += emitted[s]
        for s in range(states):
            lasting[t, s] = ring[oldest, s]
            leaving[t + 1, s] = ring[newest, s] + durations[0, s]
        if longest > 1:
            _sum_durations(ring, durations, t, peaks, leaving[t + 1])
        leaving[t + 1, states] = -np.inf
        _patch_junctions(chains, leaving, t + 1)
    return Trellis(leaving, entering, lasting)


@kernel
def _sum_durations(
    ring: np.ndarray, durations: np.ndarray, t: int, buffers: np.ndarray, leaving: np.ndarray
) -> None:
    longest, states = durations.shape
    peak, spare = buffers[0], buffers[1]
    peak[:] = -np.inf
    for d in range(longest):
        row = (t - d) % longest
        for s in range(states):
            spare[s] = larger(ring[row, s] + durations[d, s], peak[s])
        peak, spare = spare, peak
    spare[:] = 0
    for d in range(longest):
        row = (t - d) % longest
        for s in range(states):
            spare[s] += exp(ring[row, s] + durations[d, s] - peak[s])
    for s in range(states):
        leaving[s] = peak[s] + log(spare[s])


@inline
def _sum_arcs(chains: Chains, k: int, leaving: np.ndarray, t: int, known: float) -> float:
    peak = known
    for arc in range(chains.offsets[k], chains.offsets[k + 1]):
        peak = larger(leaving[t, chains.sources[arc]] + chains.weights[arc], peak)
    total = _share(known - peak)
    for arc in range(chains.offsets[k], chains.offsets[k + 1]):
        total += _share(leaving[t, chains.sources[arc]] + chains.weights[arc] - peak)
    return peak + log(total) if total > 1 else peak


@inline
def _share(difference: float) -> float:
    if not difference > _NEGLIGIBLE:
        return 0.0
    return 1.0 if difference == 0 else exp(difference)


@inline
def _patch_junctions(chains: Chains, leaving: np.ndarray, t: int) -> None:
    for k in range(chains.num_patched_states, len(chains.patched)):
        leaving[t, chains.patched[k]] = _sum_arcs(chains, k, leaving, t, -np.inf)


@kernel
def _backward(item: Item, trellis: Trellis, outputs: Arrays, index: int) -> None:
    leaving, entering, lasting = trellis
    graph, emissions, longest = item.graph, item.emissions, item.durations.shape[1]
    (frames, states), nodes = entering.shape, leaving.shape[1]
    occupancy = outputs[1][index]
    visits, extra = np.zeros(item.durations.shape), np.zeros(len(item.tails))
    taken = np.zeros(len(item.weights))
    # Posteriors that are still to be handed on: of leaving each node at this boundary, of entering
    # each state at this and the D earlier ones, and of being at least D frames into a visit.
    left, entered, lasted = np.zeros(nodes), np.zeros((longest, states)), np.zeros(states)
    shares = np.empty(max(longest, len(item.weights)))
    tiny = 1e-3 * np.finfo(emissions.dtype).eps ** 1.25

    left[-1] = 1
    for t in range(frames, -1, -1):
        row = t % longest
        for s in range(states):
            if entered[row, s] > tiny:
                _hand_back(
                    item, leaving, t, s, entered[row, s], entering[t, s], shares, left, taken
                )
            entered[row, s] = 0
        for node in range(nodes - 1, states, -1):
            if left[node] > tiny:
                _hand_back(
                    item, leaving, t, node, left[node], leaving[t, node], shares, left, taken
                )
        if t == 0:
            break

        reach = min(longest, t)
        for s in range(states):
            if left[s] <= tiny and lasted[s] <= tiny:
                lasted[s] = 0
                continue
            column = graph.columns[s]
            # shares[d] becomes the posterior of entering d + 1 frames before this boundary.
            inside = total = 0.0
            for d in range(reach):
                inside += emissions[t - 1 - d, column]
                visit = entering[t - 1 - d, s] + inside if d < longest - 1 else lasting[t - 1, s]
                shares[d] = _share(visit + item.durations[column, d] - leaving[t, s])
                total += shares[d]
            scale = left[s] / total if total > 0 else 0.0
            for d in range(reach):
                shares[d] *= scale
                visits[column, d] += shares[d]

            if reach == longest:
                long = lasted[s] + shares[longest - 1]
                lasted[s] = 0
                if t > longest and item.tails[column] > -np.inf and long > tiny:
                    staying = lasting[t - 2, s] + item.tails[column] + emissions[t - 1, column]
                    stay = _share(staying - lasting[t - 1, s])
                    begin = _share(entering[t - longest, s] + inside - lasting[t - 1, s])
                    lasted[s], long = long * stay / (stay + begin), long * begin / (stay + begin)
                    extra[column] += lasted[s]
                    occupancy[t - 1, column] += lasted[s]
                shares[longest - 1] = long
            covering = 0.0
            for d in range(reach - 1, -1, -1):
                covering += shares[d]
                occupancy[t - 1 - d, column] += covering
                entered[row - 1 - d, s] += shares[d]  # A negative row wraps round the ring.
        left[:] = 0

    for column in range(len(extra)):
        outputs[3][index, column] = extra[column]
        for d in range(longest):
            outputs[2][index, column, d] = visits[column, d]
    for arc in range(len(taken)):
        outputs[4][index, arc] = taken[arc]


@inline
def _hand_back(
    item: Item,
    leaving: np.ndarray,
    t: int,
    node: int,
    posterior: float,
    score: float,
    shares: np.ndarray,
    left: np.ndarray,
    taken: np.ndarray,
) -> None:
    """Share the posterior of reaching ``node`` among its arcs and their sources."""
    graph = item.graph
    first, count = graph.in_offsets[node], graph.in_offsets[node + 1] - graph.in_offsets[node]
    total = 0.0
    for k in range(count):
        arc = graph.in_arcs[first + k]
        shares[k] = _share(leaving[t, graph.sources[arc]] + item.weights[arc] - score)
        total += shares[k]
    scale = posterior / total
    for k in range(count):
        arc = graph.in_arcs[first + k]
        taken[arc] += shares[k] * scale
        left[graph.sources[arc]] += shares[k] * scale
