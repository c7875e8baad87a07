"""The N best label strings, exactly.

A* search runs backwards from the end, with the Viterbi scores as a perfect estimate of what is
left to do. Of the path endings that share a node, a time and a string, only the best is kept,
so strings reach the start once each and in order.
"""

import heapq

import numpy as np

from adaptkit.search.cpu.items import Arrays, Item, complete, is_undefined, most_cells, select
from adaptkit.search.cpu.vectormath import inline, kernel
from adaptkit.search.cpu.viterbi import Trellis, sweep

# A path's ending. `node` is N + s for a visit to state s that is known to outlast the table.
# `string` is a 64-bit hash of the labels. Extensions that promise `floor` or more have been made.
_ENDING = np.dtype(
    [
        ("score", "f8"),
        ("floor", "f8"),
        ("string", "u8"),
        ("node", "i4"),
        ("time", "i4"),
        ("arc", "i4"),
        ("rest", "i4"),
        ("collision", "i4"),
        ("beaten", "i4"),
    ]
)
_ODD = np.uint64(0x9E3779B97F4A7C15)


@kernel
def search_strings(items: np.ndarray, arrays: Arrays, outputs: Arrays) -> None:
    cells = most_cells(arrays, items)
    scores, flags = np.empty(cells, arrays[0].dtype), np.empty(cells, np.bool_)
    capacity = 1 << 15
    for index in items:
        item = select(arrays, index)
        if is_undefined(item):
            outputs[0][index] = np.nan
            continue
        trellis = sweep(item, scores, flags)
        if trellis.leaving[-1, -1] > -np.inf:
            while not _search(item, trellis, capacity, outputs, index):
                capacity *= 4


@inline
def _mix(hashed: np.uint64, value: int) -> np.uint64:
    hashed = (hashed + np.uint64(value + 1)) * _ODD
    return hashed ^ (hashed >> np.uint64(29))


@kernel
def _add(
    endings: np.ndarray,
    buckets: np.ndarray,
    count: int,
    score: float,
    string: np.uint64,
    node: int,
    time: int,
    arc: int,
    rest: int,
) -> bool:
    """Store an ending at ``count``, unless an equivalent one scores as well."""
    bucket = _mix(_mix(string, node), time) & np.uint64(len(buckets) - 1)
    other = buckets[bucket]
    while other >= 0:
        rival = endings[other]
        if rival.string == string and rival.node == node and rival.time == time:
            if rival.score >= score:
                return False
            rival.beaten = 1
            break
        other = rival.collision
    new = endings[count]
    new.score, new.floor, new.string, new.node, new.time = score, np.inf, string, node, time
    new.arc, new.rest, new.collision, new.beaten = arc, rest, buckets[bucket], 0
    buckets[bucket] = count
    return True


@kernel
def _search(item: Item, trellis: Trellis, capacity: int, outputs: Arrays, index: int) -> bool:
    """Write the best strings' paths, or return False if ``capacity`` endings are too few."""
    leaving, _, shifts = trellis
    graph, longest = item.graph, item.durations.shape[1]
    start, nodes, frames = len(graph.columns), leaving.shape[1], len(item.emissions)
    endings, buckets = np.empty(capacity, _ENDING), np.full(capacity, -1, np.int32)
    top = np.float64(leaving[-1, -1])
    _add(endings, buckets, 0, 0.0, np.uint64(0), nodes - 1, frames, -1, -1)
    # Among equals the newest ending goes first, or ties would be explored side by side.
    queue, count = [(-top, 0)], 1
    found = np.empty(outputs[0].shape[1], np.int64)
    ranks = 0

    while queue and ranks < len(found):
        cost, newness = heapq.heappop(queue)
        current = -newness
        ending = endings[current]
        if ending.beaten:
            continue
        if ending.node == start:
            found[ranks], ending.score = current, np.inf  # Nothing can bring the string back.
            ranks += 1
            continue
        # Most extensions are hopeless. Make those within twice the distance searched so far,
        # and come back for the others if the search ever gets down to them.
        ceiling, floor, later = ending.floor, min(2 * -cost - top, -cost) - 1, -np.inf
        node, t, score = ending.node % nodes, ending.time, ending.score
        column = graph.columns[node] if node < start else -1
        first, last = graph.in_offsets[node], graph.in_offsets[node + 1]
        if count + longest * (last - first) + 1 > capacity:
            return False

        if node < start and t > longest:
            longer = score + item.emissions[t - 1, column] - shifts[t - 1] + item.tails[column]
            promise = longer + leaving[t - 1, node]
            if promise < floor:
                later = promise
            elif promise < ceiling:
                target = node + nodes if longest > 1 else node
                if _add(endings, buckets, count, longer, ending.string, target, t - 1, -1, current):
                    heapq.heappush(queue, (-promise, -count))
                    count += 1
        for d in range(min(longest, t) if node < start else 1):
            time, reached = t, score
            if node < start:
                time = t - 1 - d
                score += item.emissions[time, column] - shifts[time]
                reached = score + item.durations[column, d]
                if ending.node >= nodes and d < longest - 1:
                    continue
            for k in range(first, last):
                arc = graph.in_arcs[k]
                source, extended = graph.sources[arc], reached + item.weights[arc]
                promise = extended + leaving[time, source]
                if promise < floor:
                    later = max(later, promise)
                elif promise < ceiling:
                    label = graph.labels[arc]
                    string = ending.string if label < 0 else _mix(ending.string, label)
                    if _add(endings, buckets, count, extended, string, source, time, arc, current):
                        heapq.heappush(queue, (-promise, -count))
                        count += 1
        if later > -np.inf:
            ending.floor = floor
            heapq.heappush(queue, (-later, newness))

    for rank in range(ranks):
        _write(endings, found[rank], outputs[3][index, rank])
        complete(item, outputs, index, rank)
    return True


@kernel
def _write(endings: np.ndarray, current: int, arcs: np.ndarray) -> None:
    while current >= 0:
        ending = endings[current]
        if ending.arc >= 0:
            for slot in range(arcs.shape[1] - 1):
                arcs[ending.time, slot] = arcs[ending.time, slot + 1]
            arcs[ending.time, -1] = ending.arc
        current = ending.rest
