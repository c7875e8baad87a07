"""Exact Viterbi search.

The forward pass keeps scores and no back-pointers, since an argmax would halve its speed. The
backtrace finds each choice again, along the one path where it matters.
"""

import numpy as np

from adaptkit.search.cpu.blocks import Blocks, most_rows, reserve_blocks
from adaptkit.search.cpu.compiling import inline, kernel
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
from adaptkit.search.cpu.memory import Pointer, fits
from adaptkit.search.cpu.simd import LANES
from adaptkit.search.cpu.sweep import Trellis, reserve_trellis, sweep


@kernel
def search_exact(batch: Batch, share: Share, results: Results) -> int:
    for turn in range(share.size):
        item = select(batch, share, turn)
        blocks = reserve_blocks(item, most_rows(item))
        trellis = reserve_trellis(item, blocks, False, True)
        if not fits(item.arena):
            return turn
        score = sweep(item, blocks, trellis, False)
        if score == -np.inf:
            continue
        arcs = path_arcs(item, results, 0)
        if score < np.inf and _backtrace(item, blocks, trellis, arcs, results.depth):
            complete(item, results, 0)
        else:
            mark_undefined(item, results)
    return share.size


@inline
def _best_entry(item: Item, blocks: Blocks, leaving: Pointer, node: int) -> tuple[float, int]:
    best, choice = item.nothing, -1
    for k in range(item.in_offsets[node], item.in_offsets[node + 1]):
        score = leaving[blocks.in_sources[k]] + blocks.in_weights[k]
        if score > best:
            best, choice = score, k
    return best, choice


@inline
def _backtrace(item: Item, blocks: Blocks, trellis: Trellis, arcs: Pointer, depth: int) -> bool:
    """Write the best path's arcs. Returns False if the scores overflowed on the way."""
    longest, stride = item.longest, trellis.stride
    node, t, slot = item.nodes - 1, item.frames, depth - 1
    while node != item.states:
        if node > item.states:
            choice = _best_entry(item, blocks, trellis.leaving + t * stride, node)[1]
        else:
            column, stayed = item.columns[node], trellis.stayed + node // LANES
            best, choice, began, first, inside = -np.inf, -1, t - 1, t, 0.0
            for d in range(longest if longest < t else t):
                extra = 0
                while (
                    d == longest - 1 and stayed[(t - 1 - extra) * blocks.size] >> node % LANES & 1
                ):
                    extra += 1
                    inside += item.tails[column]
                while first > t - 1 - d - extra:
                    first -= 1
                    inside += item.emissions[first * item.width + column] - trellis.shifts[first]
                score, entry = _best_entry(item, blocks, trellis.leaving + first * stride, node)
                total = score + inside + item.durations[column * longest + d]
                if total > best:
                    best, choice, began = total, entry, first
            t, slot = began, depth - 1
        if choice < 0:
            return False
        arcs[t * depth + slot] = item.in_arcs[choice]
        node, slot = blocks.in_sources[choice], slot - 1
    return True
