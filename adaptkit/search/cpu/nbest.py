"""The N best label strings, exactly.

A* search runs backwards from the end, with the Viterbi scores as a perfect estimate of what is
left to do. Of the path endings that share a node, a time and a string, only the best is kept,
so strings reach the start once each and in order.
"""

from typing import NamedTuple

import numpy as np

from adaptkit.search.cpu.blocks import Blocks, most_rows, reserve_blocks
from adaptkit.search.cpu.items import (
    Batch,
    Item,
    Results,
    Share,
    complete,
    mark_undefined,
    path_arcs,
    select,
)
from adaptkit.search.cpu.memory import Pointer, ask_for_more, fits, room, take
from adaptkit.search.cpu.sweep import Trellis, reserve_trellis, sweep
from adaptkit.search.cpu.vectormath import inline, kernel

_ODD = np.uint64(0x9E3779B97F4A7C15)
_BYTES_EACH = 64
_FEWEST = 1 << 14


class Endings(NamedTuple):
    """The endings of paths, a hash table that finds equivalent ones, and a heap."""

    capacity: int
    sizes: Pointer  # how many endings there are, how many are in the heap, and the buckets' mask
    score: Pointer
    floor: Pointer  # extensions that promise this much have been made; -inf once it is beaten
    string: Pointer  # a 64-bit hash of the labels
    node: Pointer  # N + s for a visit to state s that is known to outlast the table
    time: Pointer
    arc: Pointer
    rest: Pointer
    collision: Pointer
    buckets: Pointer
    promises: Pointer  # the heap's keys
    queued: Pointer
    found: Pointer


@kernel
def search_strings(batch: Batch, share: Share, results: Results) -> int:
    for turn in range(share.size):
        item = select(batch, share, turn)
        blocks = reserve_blocks(item, most_rows(item))
        trellis = reserve_trellis(item, blocks, False, True)
        endings = _reserve_endings(item, results.ranks)
        if not fits(item.arena):
            return turn
        score = sweep(item, blocks, trellis, False)
        if not score < np.inf:
            mark_undefined(item, results)
        elif score > -np.inf:
            ranks = _search(item, blocks, trellis, endings, score, results.ranks)
            if ranks < 0:
                ask_for_more(item.arena)
                return turn
            for rank in range(ranks):
                _write(endings, endings.found[rank], path_arcs(item, results, rank), results.depth)
                complete(item, results, rank)
    return share.size


@inline
def _reserve_endings(item: Item, ranks: int) -> Endings:
    arena = item.arena
    found = take(arena, np.int32, ranks)
    capacity = min(max(room(arena) // _BYTES_EACH, _FEWEST), 1 << 30)
    return Endings(
        capacity,
        take(arena, np.int64, 3),
        take(arena, np.float64, capacity),
        take(arena, np.float64, capacity),
        take(arena, np.uint64, capacity),
        take(arena, np.int32, capacity),
        take(arena, np.int32, capacity),
        take(arena, np.int32, capacity),
        take(arena, np.int32, capacity),
        take(arena, np.int32, capacity),
        take(arena, np.int32, 2 * capacity),
        take(arena, np.float64, capacity),
        take(arena, np.int32, capacity),
        found,
    )


@inline
def _mix(hashed: np.uint64, value: int) -> np.uint64:
    hashed = (hashed + np.uint64(value + 1)) * _ODD
    return hashed ^ (hashed >> np.uint64(29))


@inline
def _bucket(endings: Endings, string: np.uint64, node: int, time: int) -> Pointer:
    return endings.buckets + (np.int64(_mix(string, node << 32 | time)) & endings.sizes[2])


@inline
def _rehash(endings: Endings, buckets: int) -> None:
    endings.sizes[2] = buckets - 1
    for k in range(buckets):
        endings.buckets[k] = -1
    for k in range(endings.sizes[0]):
        node, time = np.int64(endings.node[k]), np.int64(endings.time[k])
        bucket = _bucket(endings, endings.string[k], node, time)
        endings.collision[k], bucket[0] = bucket[0], k


@inline
def _push(endings: Endings, promise: float, ending: int) -> None:
    """Among equals the newest goes first, or ties would be explored side by side."""
    place = endings.sizes[1]
    endings.sizes[1] += 1
    while place and endings.promises[(place - 1) >> 1] <= promise:
        parent = (place - 1) >> 1
        endings.promises[place] = endings.promises[parent]
        endings.queued[place], place = endings.queued[parent], parent
    endings.promises[place], endings.queued[place] = promise, ending


@inline
def _pop(endings: Endings) -> None:
    promises, queued, size = endings.promises, endings.queued, endings.sizes[1] - 1
    endings.sizes[1], place, child = size, 0, 1
    while child < size:
        child += promises[child + 1] > promises[child]
        if promises[child] < promises[size] or child == size:
            break
        promises[place], queued[place] = promises[child], queued[child]
        place, child = child, 2 * child + 1
    promises[place], queued[place] = promises[size], queued[size]


@inline
def _add(
    endings: Endings,
    promise: float,
    score: float,
    string: np.uint64,
    node: int,
    time: int,
    arc: int,
    rest: int,
) -> None:
    """Store and queue an ending, unless an equivalent one scores as well."""
    bucket, new = _bucket(endings, string, node, time), endings.sizes[0]
    rival = bucket[0]
    while rival >= 0:
        if (
            (endings.string[rival] == string)
            & (endings.node[rival] == node)
            & (endings.time[rival] == time)
        ):
            if endings.score[rival] >= score:
                return
            endings.floor[rival] = -np.inf
            break
        rival = endings.collision[rival]
    endings.score[new], endings.floor[new], endings.string[new] = score, np.inf, string
    endings.node[new], endings.time[new], endings.arc[new] = node, time, arc
    endings.rest[new], endings.collision[new], bucket[0] = rest, bucket[0], new
    endings.sizes[0] += 1
    _push(endings, promise, new)


@inline
def _search(
    item: Item, blocks: Blocks, trellis: Trellis, endings: Endings, top: float, wanted: int
) -> int:
    """Find the best strings' paths. Returns how many there are, or -1 if there is no room."""
    leaving, stride, shifts = trellis.leaving, trellis.stride, trellis.shifts
    start, nodes, longest, ranks = item.states, item.nodes, item.longest, 0
    endings.sizes[0] = endings.sizes[1] = 0
    _rehash(endings, 1024)
    _add(endings, top, 0.0, np.uint64(0), nodes - 1, item.frames, -1, -1)

    while endings.sizes[1] and ranks < wanted:
        best, current = endings.promises[0], np.int64(endings.queued[0])
        _pop(endings)
        node, t = np.int64(endings.node[current]), np.int64(endings.time[current])
        score, string, ceiling = (
            endings.score[current],
            endings.string[current],
            endings.floor[current],
        )
        if ceiling == -np.inf:
            continue
        if node == start:
            endings.found[ranks] = current
            endings.score[current] = np.inf  # Nothing can bring the string back.
            ranks += 1
            continue
        # Most extensions are hopeless. Make those within twice the distance searched so far,
        # and come back for the others if the search ever gets down to them.
        floor, later, outlasts = best - abs(top - best) - 1, -np.inf, node >= nodes
        node -= nodes * outlasts
        column = item.columns[node] if node < start else -1
        first, last = item.in_offsets[node], item.in_offsets[node + 1]
        if endings.sizes[0] + longest * (last - first) + 1 > endings.capacity:
            return -1
        if endings.sizes[0] > endings.sizes[2]:
            _rehash(endings, 2 * endings.sizes[2] + 2)

        if node < start and t > longest:
            emitted = item.emissions[(t - 1) * item.width + column] - shifts[t - 1]
            longer = score + emitted + item.tails[column]
            promise = longer + leaving[(t - 1) * stride + node]
            if promise < floor:
                later = promise
            elif promise < ceiling:
                target = node + nodes if longest > 1 else node
                _add(endings, promise, longer, string, target, t - 1, -1, current)
        for d in range(min(longest, t) if node < start else 1):
            time, reached = t, score
            if node < start:
                time = t - 1 - d
                score += item.emissions[time * item.width + column] - shifts[time]
                reached = score + item.durations[column * longest + d]
                if outlasts and d < longest - 1:
                    continue
            for k in range(first, last):
                source, extended = np.int64(blocks.in_sources[k]), reached + blocks.in_weights[k]
                promise = extended + leaving[time * stride + source]
                if promise < floor:
                    later = promise if promise > later else later
                elif promise < ceiling:
                    arc = np.int64(item.in_arcs[k])
                    label = np.int64(item.labels[arc])
                    spelled = string if label < 0 else _mix(string, label)
                    _add(endings, promise, extended, spelled, source, time, arc, current)
        if later > -np.inf:
            endings.floor[current] = floor
            _push(endings, later, current)
    return ranks


@inline
def _write(endings: Endings, current: int, arcs: Pointer, depth: int) -> None:
    while current >= 0:
        if endings.arc[current] >= 0:
            slots = arcs + endings.time[current] * depth
            for slot in range(depth - 1):
                slots[slot] = slots[slot + 1]
            slots[depth - 1] = endings.arc[current]
        current = endings.rest[current]
