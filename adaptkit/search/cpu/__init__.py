"""The numba back end: vector instructions within an item, and threads across items."""

import numpy as np

from adaptkit.search.cpu.threads import share_out
from adaptkit.search.layout import Problem
from adaptkit.search.outputs import Partition, blank_partition, blank_paths
from adaptkit.search.paths import Paths


def best_paths(problem: Problem, count: int, beam: float) -> Paths:
    paths = blank_paths(problem, count)
    arrays, costs = _arrays(problem)
    outputs = tuple(part.numpy() for part in paths)
    # Each kernel is imported, and so compiled or loaded, only when it is needed.
    if count > 1:
        from adaptkit.search.cpu.nbest import search_strings

        share_out(lambda items: search_strings(items, arrays, outputs), costs)
    elif beam < np.inf:
        from adaptkit.search.cpu.pruned import search_pruned

        share_out(lambda items: search_pruned(items, arrays, outputs, beam), costs)
    else:
        from adaptkit.search.cpu.viterbi import search_exact

        share_out(lambda items: search_exact(items, arrays, outputs), costs)
    return paths


def partition(problem: Problem, counts: bool) -> Partition:
    from adaptkit.search.cpu.forward_backward import sum_paths

    result = blank_partition(problem, counts)
    arrays, costs = _arrays(problem)
    outputs = tuple(part.numpy() for part in result)
    share_out(lambda items: sum_paths(items, arrays, outputs), 8 * costs)
    return result


def _arrays(problem: Problem) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The problem's tensors as arrays, and each item's cost in very roughly nanoseconds."""
    arrays = tuple(part.detach().contiguous().numpy() for part in problem[:7])
    *_, lengths, layout, offsets = arrays
    return arrays, lengths * layout[offsets[:, 0] + 2] * (1 + problem.durations.shape[1] // 8)
