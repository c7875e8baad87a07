"""The search in plain torch: slow, short, and the standard for the other back ends."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import torch
from torch import Tensor

from adaptkit.search.layout import Problem, Topology, unpack
from adaptkit.search.outputs import blank_paths
from adaptkit.search.paths import Paths

# Reduces the last axis: a maximum for the best path, a log-sum for all paths.
Reduce = Callable[[Tensor], Tensor]


def log_partition(problem: Problem) -> Tensor:
    # The empty sums keep every input in the autograd graph, even where no path uses it.
    zero = sum(part.flatten()[:0].sum() for part in problem[:4])
    scores = [_sweep(problem, *item, _log_sum)[0][-1][-1] for item in _items(problem)]
    total = torch.stack(scores) if scores else problem.emissions.new_zeros(0)
    return torch.where(total == -torch.inf, -torch.inf, total) + zero


def viterbi(problem: Problem) -> Paths:
    paths = blank_paths(problem, 1)
    for item, (emissions, graph, weights) in enumerate(_items(problem)):
        leaving, visits = _sweep(problem, emissions, graph, weights, lambda x: x.amax(-1))
        paths.score[item] = leaving[-1][-1]
        if not paths.score[item].isfinite():
            continue
        start = len(graph.columns)
        node, time, slot = len(leaving[0]) - 1, len(emissions), -1
        while node != start:
            if node < start:
                frames = int(visits[time - 1][node].argmax()) + 1
                paths.states[item, 0, time - frames : time] = node
                paths.columns[item, 0, time - frames : time] = int(graph.columns[node])
                time, slot = time - frames, -1
            arcs = graph.in_arcs[graph.in_offsets[node] : graph.in_offsets[node + 1]]
            arc = int(arcs[int((leaving[time][graph.sources[arcs]] + weights[arcs]).argmax())])
            paths.arcs[item, 0, time, slot] = arc
            node, slot = int(graph.sources[arc]), slot - 1
    return paths


def _items(problem: Problem) -> Iterator[tuple[Tensor, Topology, Tensor]]:
    layout = problem.layout.cpu().numpy()
    for item, (offset, first_arc) in enumerate(problem.offsets.tolist()):
        graph = unpack(layout, offset)
        weights = problem.weights[first_arc : first_arc + len(graph.sources)]
        yield problem.emissions[item, : problem.lengths[item]], graph, weights


def _sweep(
    problem: Problem, emissions: Tensor, graph: Topology, weights: Tensor, reduce: Reduce
) -> tuple[list[Tensor], list[Tensor]]:
    """The forward recursion, in time ``O(T (S T + N A))``.

    Returns:
        For each boundary between frames, the score of leaving each node there, ``(N,)``; and for
        each frame, the score of each state's visits that end with it, ``(S, lengths)``.
    """
    columns, sources, targets = (torch.tensor(x, device=weights.device).long() for x in graph[:3])
    states, longest = len(columns), problem.durations.shape[1]
    nothing = weights.new_full((len(graph.in_offsets) - 1, 1), -torch.inf)
    enters = targets == torch.arange(len(nothing), device=weights.device)[:, None]

    def arrivals(leaving: Tensor, first: int, last: int) -> Tensor:
        known = torch.cat([leaving, nothing[len(leaving) :, 0]])
        offers = torch.where(enters[first:last], known[sources] + weights, -torch.inf)
        return reduce(torch.cat([offers, nothing[first:last]], 1))

    def through_junctions(exits: Tensor, start: float) -> Tensor:
        leaving = torch.cat([exits, exits.new_full((1,), start)])
        for first, last in pairwise(graph.level_offsets[1:]):
            leaving = torch.cat([leaving, arrivals(leaving, first, last)])
        return leaving

    table = problem.durations[columns]
    if (problem.tails != -torch.inf).any():
        extra = torch.arange(1, max(len(emissions) - longest, 0) + 1, device=weights.device)
        table = torch.cat([table, table[:, -1:] + problem.tails[columns, None] * extra], 1)

    leaving, visits = [through_junctions(nothing[:states, 0], 0.0)], []
    under_way = weights.new_zeros(states, 0)
    for frame in emissions[:, columns]:
        under_way = torch.cat([arrivals(leaving[-1], 0, states)[:, None], under_way], 1)
        under_way = under_way[:, : table.shape[1]] + frame[:, None]
        visits.append(under_way + table[:, : under_way.shape[1]])
        leaving.append(through_junctions(reduce(visits[-1]), -torch.inf))
    return leaving, visits


def _log_sum(scores: Tensor) -> Tensor:
    """``logsumexp``, but with a zero gradient instead of NaN where every term is ``-inf``."""
    empty = (scores == -torch.inf).all(-1)
    total = scores.masked_fill(empty[..., None], 0).logsumexp(-1)
    return total.masked_fill(empty, -torch.inf)
