"""Exact Viterbi search.

The forward pass keeps scores and no back-pointers, since an argmax would halve its speed. The
backtrace finds each choice again, along the one path where it matters.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from adaptkit.search.cpu.items import (
    Arrays,
    Chains,
    Item,
    arrange,
    complete,
    is_undefined,
    most_cells,
    select,
)
from adaptkit.search.cpu.vectormath import inline, kernel, larger

# Scores are pulled back to zero every few frames, so float32 lasts for any length of input.
_SHIFT_EVERY = 4
# A best exit further away than this is no guide: better visits may still be under way.
_LARGEST_SHIFT = 1e4
# Beyond this, a running sum of emissions starts to cost the scores their precision.
_LARGEST_SUM = 2048.0


class Trellis(NamedTuple):
    leaving: np.ndarray  # (T + 1, N) the best score of leaving a node, less the shifts so far
    stayed: np.ndarray  # (T, S) whether the best visit of at least D frames is longer than D
    shifts: np.ndarray  # (T,) what was taken from each frame's emissions


@kernel
def search_exact(items: np.ndarray, arrays: Arrays, outputs: Arrays) -> None:
    cells = most_cells(arrays, items)
    scores, flags = np.empty(cells, arrays[0].dtype), np.empty(cells, np.bool_)
    for index in items:
        item = select(arrays, index)
        if is_undefined(item):
            outputs[0][index, 0] = np.nan
            continue
        trellis = sweep(item, scores, flags)
        if trellis.leaving[-1, -1] > -np.inf:
            _backtrace(item, trellis, outputs[3][index, 0])
            complete(item, outputs, index, 0)


@kernel
def sweep(item: Item, scores: np.ndarray, flags: np.ndarray) -> Trellis:
    """The forward pass, into the workspaces ``scores`` and ``flags``."""
    chains, emissions, dtype = arrange(item, scores.dtype), item.emissions, scores.dtype
    frames, nodes = len(emissions), len(item.graph.in_offsets) - 1
    longest, states = chains.durations.shape
    leaving = scores[: (frames + 1) * nodes].reshape(frames + 1, nodes)
    stayed = flags[: frames * states].reshape(frames, states)
    shifts = np.zeros(frames, dtype)
    entering, emitted, sums = (
        np.zeros(states, dtype),
        np.zeros(states, dtype),
        np.zeros(states, dtype),
    )
    under_way = np.full((longest, states), -np.inf, dtype)
    columns, onward, loops, durations, tails = chains[:5]
    nothing = dtype.type(-np.inf)

    leaving[0, :states] = nothing
    leaving[0, states] = 0
    _patch_junctions(chains, leaving, 0, nothing)
    for t in range(frames):
        if t % _SHIFT_EVERY == 0:
            peak = _peak(leaving[t, :states], nothing)
            shifts[t] = min(max(peak, -_LARGEST_SHIFT), _LARGEST_SHIFT) if peak > nothing else 0
        shift = shifts[t]
        for s in range(states):
            emitted[s] = emissions[t, columns[s]] - shift
        if states:
            entering[0] = leaving[t, 0] + loops[0]
        for s in range(states - 1):
            entering[s + 1] = larger(
                leaving[t, s] + onward[s + 1], leaving[t, s + 1] + loops[s + 1]
            )
        for k in range(chains.num_patched_states):
            s = chains.patched[k]
            entering[s] = _best_arc(chains, k, leaving, t, entering[s])

        if longest > 1:
            _advance(chains, t, entering, emitted, sums, under_way, stayed[t], leaving[t + 1])
        else:
            for s in range(states):
                staying = under_way[0, s] + tails[s]
                stayed[t, s] = staying > entering[s]
                under_way[0, s] = larger(staying, entering[s]) + emitted[s]
            for s in range(states):
                leaving[t + 1, s] = under_way[0, s] + durations[0, s]
        leaving[t + 1, states] = nothing
        _patch_junctions(chains, leaving, t + 1, nothing)
    return Trellis(leaving, stayed, shifts)


@njit(cache=True, fastmath={"nnan", "nsz", "reassoc"})
def _peak(values: np.ndarray, best: float) -> float:
    for k in range(len(values)):
        best = larger(values[k], best)
    return best


@inline
def _best_arc(chains: Chains, k: int, leaving: np.ndarray, t: int, best: float) -> float:
    for arc in range(chains.offsets[k], chains.offsets[k + 1]):
        best = larger(leaving[t, chains.sources[arc]] + chains.weights[arc], best)
    return best


@inline
def _patch_junctions(chains: Chains, leaving: np.ndarray, t: int, nothing: float) -> None:
    for k in range(chains.num_patched_states, len(chains.patched)):
        leaving[t, chains.patched[k]] = _best_arc(chains, k, leaving, t, nothing)


@kernel
def _advance(
    chains: Chains,
    t: int,
    entering: np.ndarray,
    emitted: np.ndarray,
    sums: np.ndarray,
    ring: np.ndarray,
    stayed: np.ndarray,
    leaving: np.ndarray,
) -> None:
    """Move every visit under way on by one frame, and find the best that could end there.

    Row ``t % D`` of the ring holds the visits that begin at frame ``t``, and the oldest row also
    holds those in the tail. Rows are relative to ``sums``, each state's running sum of emissions,
    so that a frame writes two rows instead of all of them.
    """
    durations, tails = chains.durations, chains.tails
    longest, states = durations.shape
    newest, oldest = ring[t % longest], ring[(t + 1) % longest]
    for s in range(states):
        staying = newest[s] + tails[s]
        stayed[s] = staying > oldest[s]
        entering[s], newest[s] = larger(staying, oldest[s]), entering[s] - sums[s]
    drifted = False
    for s in range(states):
        oldest[s] = entering[s]
        sums[s] += emitted[s]
        drifted |= abs(sums[s]) > _LARGEST_SUM
    if drifted:  # This also absorbs an emission of -inf, which a running sum could not undo.
        for d in range(longest):
            for s in range(states):
                ring[d, s] += sums[s]
        sums[:] = 0

    # The maximum goes back and forth between two buffers: updated in place, it would compile to
    # masked stores, which are slow on AMD.
    best, spare = entering, emitted
    best[:] = -np.inf
    for d in range(0, longest, 4):
        e, f, g = min(d + 1, longest - 1), min(d + 2, longest - 1), min(d + 3, longest - 1)
        h, i, j, k = (t - d) % longest, (t - e) % longest, (t - f) % longest, (t - g) % longest
        for s in range(states):
            short = larger(ring[h, s] + durations[d, s], ring[i, s] + durations[e, s])
            long = larger(ring[j, s] + durations[f, s], ring[k, s] + durations[g, s])
            spare[s] = larger(larger(short, long), best[s])
        best, spare = spare, best
    for s in range(states):
        leaving[s] = best[s] + sums[s]


@inline
def _best_entry(item: Item, leaving: np.ndarray, node: int, t: int) -> tuple[float, int]:
    graph, best, choice = item.graph, -np.inf, -1
    for k in range(graph.in_offsets[node], graph.in_offsets[node + 1]):
        arc = graph.in_arcs[k]
        score = leaving[t, graph.sources[arc]] + item.weights[arc]
        if score > best:
            best, choice = score, arc
    return best, choice


@kernel
def _backtrace(item: Item, trellis: Trellis, arcs: np.ndarray) -> None:
    leaving, stayed, shifts = trellis
    start, longest = len(item.graph.columns), item.durations.shape[1]
    rounding = 4 * np.finfo(leaving.dtype).eps
    node, t, slot = leaving.shape[1] - 1, len(item.emissions), arcs.shape[1] - 1
    while node != start:
        if node > start:
            arc = _best_entry(item, leaving, node, t)[1]
        else:
            column = item.graph.columns[node]
            enough = leaving[t, node] - rounding * (abs(leaving[t, node]) + 1)
            best, arc, began, first, inside = -np.inf, -1, t - 1, t, 0.0
            for d in range(min(longest, t)):
                extra = 0
                while d == longest - 1 and stayed[t - 1 - extra, node]:
                    extra += 1
                    inside += item.tails[column]
                while first > t - 1 - d - extra:
                    first -= 1
                    inside += item.emissions[first, column] - shifts[first]
                score, entry = _best_entry(item, leaving, node, first)
                score += inside + item.durations[column, d]
                if score > best:
                    best, arc, began = score, entry, first
                    if best >= enough:
                        break
            t, slot = began, arcs.shape[1] - 1
        if arc < 0:
            raise FloatingPointError("The search's scores overflowed. Use -inf for log zero.")
        arcs[t, slot] = arc
        node, slot = item.graph.sources[arc], slot - 1
