"""Acoustic look-ahead: how well a path in each column can do in the frames to come.

Paths are pruned by their score plus this estimate, so one that is about to fail is never made.
It is the backward Viterbi score in a far smaller graph, in which a column can be followed
by any column of the next stage (Nolden, Schlüter and Ney, "Acoustic look-ahead for more efficient
decoding in LVCSR"). It guides the pruning and is no part of any score.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adaptkit.search.cpu.compiling import inline, larger
from adaptkit.search.cpu.memory import Pointer
from adaptkit.search.cpu.simd import LANES, largest_lane, load, maximum, splat, store, where

WINDOW = 16
"""Estimates are made for this many frames at a time."""

# How many frames past its window an estimate sees.
_HORIZON = 12
_NOTHING, _WORST = np.float32(-np.inf), np.float32(-1e4)


class Stages(NamedTuple):
    """Runs of columns that stand for the same part of a unit, such as a phone's first state."""

    size: int
    offsets: np.ndarray  # (size + 1,)
    opens: np.ndarray  # (size + 1,) whether a unit begins with the stage, or else one goes on
    lanes: np.ndarray  # 0 to 15


def stages_of(positions: Sequence[int]) -> Stages:
    """Group columns by their ``positions`` in their units, which lie side by side."""
    offsets = np.flatnonzero(np.diff(positions, prepend=-1, append=-1))
    opens = np.append(np.take(positions, offsets[:-1]) == 0, True).astype(np.int8)
    return Stages(len(offsets) - 1, offsets, opens, np.arange(LANES, dtype=np.float32))


@inline
def best_by_stage(stages: Stages, scores: Pointer, onward: Pointer) -> np.float32:
    """Write the best of ``scores`` that can follow each stage. Returns the best to open a unit."""
    opening = _NOTHING
    for stage in range(stages.size):
        first, size = stages.offsets[stage], stages.offsets[stage + 1] - stages.offsets[stage]
        peak = splat(_NOTHING)
        for part in range((size + LANES - 1) // LANES):
            inside = load(stages.lanes, 0) < size - part * LANES
            peak = maximum(where(inside, load(scores, first + part * LANES), _NOTHING), peak)
        onward[stage] = best = largest_lane(peak)
        opening = larger(best if stages.opens[stage] else _NOTHING, opening)
    for stage in range(stages.size):
        onward[stage] = opening if stages.opens[stage + 1] else onward[stage + 1]
    return opening


@inline
def look_ahead(
    stages: Stages,
    emissions: Pointer,
    frames: int,
    stays: Pointer,
    leaves: Pointer,
    estimates: Pointer,
    onward: Pointer,
) -> None:
    """Fill ``estimates (WINDOW + 2, P + 16)`` for the first of ``frames``. Two rows are scratch."""
    width, last = stages.offsets[stages.size], min(frames, WINDOW + _HORIZON) - 1
    stride = width + LANES
    for column in range(width):
        estimates[min(last, WINDOW) * stride + column] = 0
    for time in range(last, 0, -1):
        later, scores = estimates + min(time, WINDOW) * stride, estimates + (WINDOW + 1) * stride
        earlier, frame = estimates + min(time - 1, WINDOW) * stride, emissions + time * width
        for column in range(width):
            scores[column] = later[column] + frame[column] + stays[column]
        top = larger(best_by_stage(stages, scores, onward), _WORST)
        for stage in range(stages.size):
            # What runs over the end of a stage is put right by the next.
            for column in range(stages.offsets[stage], stages.offsets[stage + 1], LANES):
                best = maximum(load(scores, column), load(leaves, column) + onward[stage])
                store(earlier, column, maximum(best - top, _WORST))
