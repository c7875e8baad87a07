"""The numba back end: vector instructions within an item, and threads across items."""

from typing import Any

import numpy as np
import torch

from adaptkit.search.cpu.items import Batch, Results, Share
from adaptkit.search.cpu.memory import Arena
from adaptkit.search.cpu.threads import share_out
from adaptkit.search.layout import Problem
from adaptkit.search.outputs import Partition, blank_partition, blank_paths
from adaptkit.search.paths import Paths

_NOTHING: dict[torch.dtype, Any] = {
    torch.float32: np.float32(-np.inf),
    torch.float64: np.float64(-np.inf),
}
_BY_ITEM = ("emissions", "lengths", "offsets")

arena = Arena()


def best_paths(problem: Problem, count: int, beam: float) -> Paths:
    paths = blank_paths(problem, count)
    addresses: list[Any] = [part.data_ptr() for part in paths]
    results = Results._make([*addresses, count, problem.emissions.shape[1], problem.depth])
    # Each kernel is imported, and so compiled or loaded, only when it is needed.
    if count > 1:
        from adaptkit.search.cpu.nbest import search_strings

        _run(search_strings, problem, 2, "Split the input, or ask for fewer strings.", results)
    elif beam < np.inf:
        from adaptkit.search.cpu.pruned import search_pruned
        from adaptkit.search.cpu.trees import trees_for

        trees = trees_for(problem)
        problem = problem if trees is None else trees.extend(problem)
        _run(search_pruned, problem, 1, "Split the input, or narrow the beam.", results, beam)
        if trees is not None:
            trees.translate(paths)
    else:
        from adaptkit.search.cpu.viterbi import search_exact

        _run(search_exact, problem, 1, "Split the input, or search with a beam.", results)
    return paths


def partition(problem: Problem, counts: bool) -> Partition:
    from adaptkit.search.cpu.products import sum_products

    result = blank_partition(problem, counts)
    left = torch.from_numpy(sum_products(problem, result))
    if len(left) == len(result.score):
        return _sum_logs(problem, result, counts)
    if len(left):
        fields = {name: getattr(problem, name)[left] for name in _BY_ITEM}
        rest = problem._replace(**fields)
        found = _sum_logs(rest, blank_partition(rest, counts), counts)
        for whole, part in zip(result, found if counts else found[:1], strict=False):
            whole[left] = part
    return result


def _sum_logs(problem: Problem, result: Partition, counts: bool) -> Partition:
    from adaptkit.search.cpu.forward_backward import Sums, sum_paths

    addresses: list[Any] = [part.data_ptr() for part in result]
    sums = Sums._make([*addresses, problem.num_arcs, counts, torch.finfo(result.score.dtype).eps])
    _run(sum_paths, problem, 4, "Split the input into shorter items.", sums)
    return result


def _run(kernel: Any, problem: Problem, effort: int, cure: str, *outputs: Any) -> None:
    """Run a kernel on every item. ``effort`` is its cost beside that of Viterbi."""
    tensors = [part.contiguous() for part in problem[:7]]
    (_, frames, width), longest = problem.emissions.shape, problem.durations.shape[1]
    batch = Batch._make([*(part.data_ptr() for part in tensors), frames, width, longest])
    nothing = _NOTHING[problem.emissions.dtype]

    def work(items: np.ndarray) -> None:
        sharers = 1 if len(items) == len(lengths) else min(torch.get_num_threads(), len(lengths))
        try:
            while len(items):
                share = Share(items.ctypes.data, len(items), arena.address, nothing)
                items = items[kernel(batch, share, *outputs) :]
                if len(items):
                    arena.grow(sharers, cure)
        finally:
            arena.trim()

    lengths, layout, offsets = (part.numpy() for part in tensors[4:])
    share_out(work, lengths * layout[offsets[:, 0] + 2] * (effort * (8 + longest)) // 16)
