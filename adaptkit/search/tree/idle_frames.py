"""Sparing the pruned pass the frames in which nothing happens."""

import numpy as np

from adaptkit.search.cpu.compiling import kernel


@kernel
def merge_runs(
    emissions: np.ndarray, column: int, above: float, merged: np.ndarray, edges: np.ndarray
) -> int:
    """Copy ``(T, P)``, with one frame of its best scores for each run in which a column is high.

    Gives the number of frames written. ``edges`` gets where each began, and where the last ended.
    """
    count = 0
    for time in range(len(emissions)):
        frame = emissions[time]
        joins = time > 0 and frame[column] > above and emissions[time - 1, column] > above
        if not joins:
            edges[count], count = time, count + 1
        row = merged[count - 1]
        for k in range(len(frame)):
            row[k] = np.maximum(row[k], frame[k]) if joins else frame[k]
    edges[count] = len(emissions)
    return count
