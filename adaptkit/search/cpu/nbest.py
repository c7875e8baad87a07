"""The N best label strings, exactly.

A* search runs backwards from the end, with the Viterbi scores as a perfect estimate of what is
left to do. Of the path endings that share a node, a time and a string, only the best is kept,
so strings reach the start once each and in order.
"""

from typing import Any, NamedTuple

import numpy as np

from adaptkit.search.cpu.blocks import Blocks, most_rows, reserve_blocks
from adaptkit.search.cpu.compiling import inline, kernel, larger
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

_ODD = np.uint64(0x9E3779B97F4A7C15)
_BYTES_EACH = 88
_FEWEST = 1 << 14
_MARGIN = 4.0
# The counters: of endings, of those in the heap, and of the hash table's buckets less one.
_STORED, _QUEUED, _MASK = range(3)


class Endings(NamedTuple):
    """The endings of paths, a hash table that finds equivalent ones, and a queue.

    The queue is a heap from place 1 on. Place 0 holds one more ending, the best of those just
    made. That is usually the next to be wanted, and so never has to climb the heap.
    """

    capacity: int
    counters: Pointer
    score: Pointer
    floor: Pointer  # extensions that promise this much have been made; -inf once it is beaten
    string: Pointer  # a 64-bit hash of the labels
    key: Pointer  # and one of the string, the node and the time
    node: Pointer  # N + s for a visit to state s that is known to outlast the table
    time: Pointer
    arc: Pointer
    rest: Pointer
    collision: Pointer
    buckets: Pointer
    promises: Pointer  # the queue's priorities
    queued: Pointer
    found: Pointer
    gains: Pointer  # (P, D) the most that a visit's duration score can rise by lasting d + 1 more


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
    found, gains = take(arena, np.int32, ranks), take(arena, np.float64, item.width * item.longest)
    capacity = min(max(room(arena) // _BYTES_EACH, _FEWEST), 1 << 28)
    return Endings(
        capacity,
        take(arena, np.int64, 3),
        take(arena, np.float64, capacity),
        take(arena, np.float64, capacity),
        take(arena, np.uint64, capacity),
        take(arena, np.uint64, capacity),
        take(arena, np.int32, capacity),
        take(arena, np.int32, capacity),
        take(arena, np.int32, capacity),
        take(arena, np.int32, capacity),
        take(arena, np.int32, capacity),
        take(arena, np.int32, 6 * capacity),
        take(arena, np.float64, capacity + 2),
        take(arena, np.int32, capacity + 2),
        found,
        gains,
    )


@inline
def _gains(item: Item, endings: Endings, column: int) -> Pointer:
    """A column's gains, which are worked out when they are first wanted."""
    longest = item.longest
    gains, table = endings.gains + column * longest, item.durations + column * longest
    if gains[0] != gains[0]:
        for more in range(1, longest + 1):
            best = -np.inf
            for d in range(longest - more):
                best = larger(table[d + more] - table[d], best)
            gains[more - 1] = best
    return gains


@inline
def _mix(hashed: np.uint64, value: int) -> np.uint64:
    hashed = (hashed + np.uint64(value + 1)) * _ODD
    return hashed ^ (hashed >> np.uint64(29))


@inline
def _rehash(endings: Endings, buckets: int) -> None:
    endings.counters[_MASK] = buckets - 1
    for k in range(buckets):
        endings.buckets[k] = -1
    for k in range(endings.counters[_STORED]):
        bucket = endings.buckets + (np.int64(endings.key[k]) & (buckets - 1))
        endings.collision[k], bucket[0] = bucket[0], k


@inline
def _push(endings: Endings, promise: float, ending: int) -> None:
    """Among equals the newest goes first, or ties would be explored side by side."""
    promises, queued = endings.promises, endings.queued
    if promise >= promises[0]:
        promises[0], queued[0], promise, ending = promise, ending, promises[0], queued[0]
        if promise == -np.inf:
            return
    place = endings.counters[_QUEUED] = endings.counters[_QUEUED] + 1
    while place > 1 and promises[place >> 1] <= promise:
        promises[place], queued[place] = promises[place >> 1], queued[place >> 1]
        place >>= 1
    promises[place], queued[place] = promise, ending


@inline
def _pop(endings: Endings) -> tuple[float, Any]:
    """The best promise and its ending. The promise is ``-inf`` if none is left."""
    promises, queued, last = endings.promises, endings.queued, endings.counters[_QUEUED]
    if last == 0 or promises[0] >= promises[1]:
        best, promises[0] = promises[0], -np.inf
        return best, np.int64(queued[0])
    best, ending, place, child = promises[1], np.int64(queued[1]), 1, 2
    while child < last:
        child += promises[child + 1] > promises[child]
        if promises[child] < promises[last] or child == last:
            break
        promises[place], queued[place] = promises[child], queued[child]
        place, child = child, 2 * child
    promises[place], queued[place] = promises[last], queued[last]
    endings.counters[_QUEUED] = last - 1
    return best, ending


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
    # Adding the time last puts a visit's possible beginnings into neighbouring buckets.
    key, new = _mix(string * _ODD, node) + np.uint64(time), endings.counters[_STORED]
    bucket = endings.buckets + (np.int64(key) & endings.counters[_MASK])
    rival = bucket[0]
    while rival >= 0:
        if endings.key[rival] == key:
            if endings.score[rival] >= score:
                return
            endings.floor[rival] = -np.inf
            break
        rival = endings.collision[rival]
    endings.score[new], endings.floor[new], endings.string[new] = score, np.inf, string
    endings.node[new], endings.time[new], endings.arc[new] = node, time, arc
    endings.rest[new], endings.collision[new], bucket[0] = rest, bucket[0], new
    endings.key[new], endings.counters[_STORED] = key, new + 1
    _push(endings, promise, new)


@inline
def _search(
    item: Item, blocks: Blocks, trellis: Trellis, endings: Endings, top: float, wanted: int
) -> int:
    """Find the best strings' paths. Returns how many there are, or -1 if there is no room."""
    leaving, stride, shifts = trellis.leaving, trellis.stride, trellis.shifts
    start, nodes, longest, ranks = item.states, item.nodes, item.longest, 0
    endings.counters[_STORED] = endings.counters[_QUEUED] = 0
    endings.promises[0] = -np.inf
    _rehash(endings, _FEWEST)
    for column in range(item.width):
        endings.gains[column * longest] = np.nan
    _add(endings, top, 0.0, np.uint64(0), nodes - 1, item.frames, -1, -1)

    while ranks < wanted:
        best, current = _pop(endings)
        if best == -np.inf:
            break
        node, t = np.int64(endings.node[current]), np.int64(endings.time[current])
        score, string = endings.score[current], endings.string[current]
        ceiling = endings.floor[current]
        if ceiling == -np.inf:
            continue
        if node == start:
            endings.found[ranks] = current
            endings.score[current] = np.inf  # Nothing can bring the string back.
            ranks += 1
            continue
        # Most extensions are hopeless. Make those within twice the distance searched so far,
        # and come back for the others if the search ever gets down to them.
        floor, later, outlasts = best - abs(top - best) - _MARGIN, -np.inf, node >= nodes
        node -= nodes * outlasts
        column = item.columns[node] if node < start else -1
        first, last = item.in_offsets[node], item.in_offsets[node + 1]
        stored, buckets = endings.counters[_STORED], endings.counters[_MASK] + 1
        if stored + longest * (last - first) + 1 > endings.capacity:
            return -1
        if 3 * stored > buckets:
            _rehash(endings, 2 * buckets)

        if node < start and t > longest:
            emitted = item.emissions[(t - 1) * item.width + column] - shifts[t - 1]
            longer = score + emitted + item.tails[column]
            promise = longer + leaving[(t - 1) * stride + node]
            if promise < floor:
                later = promise
            elif promise < ceiling:
                target = node + nodes if longest > 1 else node
                _add(endings, promise, longer, string, target, t - 1, -1, current)
        for d in range(1 if node > start else longest if longest < t else t):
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
            if node < start and d < longest - 1:
                # A longer visit is one that could have ended here, so the trellis bounds it too.
                # The allowance is for rounding.
                earlier = leaving[time * stride + node]
                bound = score + earlier * (1 - 1e-5) + _gains(item, endings, column)[d] + 0.01
                if bound < floor:
                    later = larger(bound, later)
                    break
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
