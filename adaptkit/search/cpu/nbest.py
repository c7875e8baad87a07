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
    floor: Pointer  # extensions down to this priority have been made; -inf once it is beaten
    string: Pointer  # a 64-bit hash of the labels
    key: Pointer  # and one of the string, the node and the time
    node: Pointer  # N + s for a visit to state s that is known to outlast the table
    time: Pointer
    arc: Pointer  # its first arc
    rest: Pointer  # and the ending that follows that
    collision: Pointer  # the next ending in its bucket
    buckets: Pointer
    priorities: Pointer  # in the queue: each ending's score plus the best way to reach it
    queued: Pointer  # and those endings
    found: Pointer  # the endings that have reached the start, best first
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
        capacity=capacity,
        counters=take(arena, np.int64, 3),
        score=take(arena, np.float64, capacity),
        floor=take(arena, np.float64, capacity),
        string=take(arena, np.uint64, capacity),
        key=take(arena, np.uint64, capacity),
        node=take(arena, np.int32, capacity),
        time=take(arena, np.int32, capacity),
        arc=take(arena, np.int32, capacity),
        rest=take(arena, np.int32, capacity),
        collision=take(arena, np.int32, capacity),
        buckets=take(arena, np.int32, 6 * capacity),
        priorities=take(arena, np.float64, capacity + 2),
        queued=take(arena, np.int32, capacity + 2),
        found=found,
        gains=gains,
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
def _push(endings: Endings, priority: float, ending: int) -> None:
    """Among equals the newest goes first, or ties would be explored side by side."""
    priorities, queued = endings.priorities, endings.queued
    if priority >= priorities[0]:
        priorities[0], queued[0], priority, ending = priority, ending, priorities[0], queued[0]
        if priority == -np.inf:
            return
    place = endings.counters[_QUEUED] = endings.counters[_QUEUED] + 1
    while place > 1 and priorities[place >> 1] <= priority:
        priorities[place], queued[place] = priorities[place >> 1], queued[place >> 1]
        place >>= 1
    priorities[place], queued[place] = priority, ending


@inline
def _pop(endings: Endings) -> tuple[float, Any]:
    """The best priority and its ending. The priority is ``-inf`` if none is left."""
    priorities, queued, last = endings.priorities, endings.queued, endings.counters[_QUEUED]
    if last == 0 or priorities[0] >= priorities[1]:
        best, priorities[0] = priorities[0], -np.inf
        return best, np.int64(queued[0])
    best, ending, place, child = priorities[1], np.int64(queued[1]), 1, 2
    while child < last:
        child += priorities[child + 1] > priorities[child]
        if priorities[child] < priorities[last] or child == last:
            break
        priorities[place], queued[place] = priorities[child], queued[child]
        place, child = child, 2 * child
    priorities[place], queued[place] = priorities[last], queued[last]
    endings.counters[_QUEUED] = last - 1
    return best, ending


@inline
def _add(
    endings: Endings,
    priority: float,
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
    _push(endings, priority, new)


@inline
def _search(
    item: Item, blocks: Blocks, trellis: Trellis, endings: Endings, top: float, wanted: int
) -> int:
    """Find the best strings' paths. Returns how many there are, or -1 if there is no room."""
    start, nodes, longest, ranks = item.states, item.nodes, item.longest, 0
    endings.counters[_STORED] = endings.counters[_QUEUED] = 0
    endings.priorities[0] = -np.inf
    _rehash(endings, _FEWEST)
    for column in range(item.width):
        endings.gains[column * longest] = np.nan
    _add(endings, top, 0.0, np.uint64(0), nodes - 1, item.frames, -1, -1)

    while ranks < wanted:
        best, current = _pop(endings)
        if best == -np.inf:
            break
        node = np.int64(endings.node[current])
        if endings.floor[current] == -np.inf:
            continue
        if node == start:
            endings.found[ranks] = current
            endings.score[current] = np.inf  # Nothing can bring the string back.
            ranks += 1
            continue
        node -= nodes * (node >= nodes)
        ways = item.in_offsets[node + 1] - item.in_offsets[node]
        stored, buckets = endings.counters[_STORED], endings.counters[_MASK] + 1
        if stored + longest * ways + 1 > endings.capacity:
            return -1
        if 3 * stored > buckets:
            _rehash(endings, 2 * buckets)
        # Most extensions are hopeless. Make those within twice the distance searched so far,
        # and come back for the others if the search ever gets down to them.
        floor = best - abs(top - best) - _MARGIN
        later = _extend(item, blocks, trellis, endings, current, floor)
        if later > -np.inf:
            endings.floor[current] = floor
            _push(endings, later, current)
    return ranks


@inline
def _extend(
    item: Item, blocks: Blocks, trellis: Trellis, endings: Endings, current: int, floor: float
) -> float:
    """Lengthen an ending backwards by a visit and an arc, in each new way that reaches ``floor``.

    Returns:
        A bound on the priority of the ways that are left for later.
    """
    leaving, stride, shifts = trellis.leaving, trellis.stride, trellis.shifts
    start, nodes, longest, later = item.states, item.nodes, item.longest, -np.inf
    node, t = np.int64(endings.node[current]), np.int64(endings.time[current])
    score, string, ceiling = endings.score[current], endings.string[current], endings.floor[current]
    outlasts = node >= nodes
    node -= nodes * outlasts
    column = item.columns[node] if node < start else -1
    first, last = item.in_offsets[node], item.in_offsets[node + 1]

    if node < start and t > longest:
        emitted = item.emissions[(t - 1) * item.width + column] - shifts[t - 1]
        longer = score + emitted + item.tails[column]
        priority = longer + leaving[(t - 1) * stride + node]
        if priority < floor:
            later = priority
        elif priority < ceiling:
            target = node + nodes if longest > 1 else node
            _add(endings, priority, longer, string, target, t - 1, -1, current)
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
            priority = extended + leaving[time * stride + source]
            if priority < floor:
                later = priority if priority > later else later
            elif priority < ceiling:
                arc = np.int64(item.in_arcs[k])
                label = np.int64(item.labels[arc])
                spelled = string if label < 0 else _mix(string, label)
                _add(endings, priority, extended, spelled, source, time, arc, current)
        if node < start and d < longest - 1:
            # A longer visit is one that could have ended here, so the trellis bounds it too.
            # The allowance is for rounding.
            earlier = leaving[time * stride + node]
            bound = score + earlier * (1 - 1e-5) + _gains(item, endings, column)[d] + 0.01
            if bound < floor:
                later = larger(bound, later)
                break
    return later


@inline
def _write(endings: Endings, current: int, arcs: Pointer, depth: int) -> None:
    while current >= 0:
        if endings.arc[current] >= 0:
            slots = arcs + endings.time[current] * depth
            for slot in range(depth - 1):
                slots[slot] = slots[slot + 1]
            slots[depth - 1] = endings.arc[current]
        current = endings.rest[current]
