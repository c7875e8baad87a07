"""A small search whose answer shows whether the kernels work on a device."""

import numpy as np
import torch

from adaptkit.search import layout, reference
from adaptkit.search.gpu import launch
from adaptkit.search.layout import END, START, Problem


def matches_reference(device: torch.device, dtype: torch.dtype, block: int, spread: bool) -> bool:
    """Run every kernel, with most of ``block`` threads busy. This waits for the device."""
    rng = np.random.default_rng(0)
    exact = _word_loop(rng, states=3 * block // 4 + block * spread)
    inputs = [part.to(device, dtype) for part in exact[:4]]
    inputs += [part.to(device) for part in exact[4:7]]
    problem = Problem._make([*inputs, *exact[7:]])
    grid = launch.Grid(block, 1 + spread)
    best, total = launch.viterbi(problem, grid), launch.partition(problem, True, grid)

    pairs = list(zip(best, reference.viterbi(exact), strict=True))
    pairs.append((total.score, reference.log_partition(exact)))
    # Autograd is off inside an operator, so each gradient is checked along one direction.
    for name, counts in zip(Problem._fields, total[1:], strict=False):
        values = getattr(exact, name)
        direction = torch.from_numpy(rng.normal(size=values.shape))
        above, below = (
            reference.log_partition(exact._replace(**{name: values + step * direction}))
            for step in (1e-5, -1e-5)
        )
        pairs.append(((counts.cpu() * direction).flatten(1).sum(1), (above - below) / 2e-5))
    return all(
        torch.allclose(found.cpu().double(), expected.double(), rtol=0, atol=1e-3)
        for found, expected in pairs
    )


def _word_loop(rng: np.random.Generator, states: int) -> Problem:
    """Words of two states between two junctions, which have enough arcs to count as hubs."""
    frames = 5
    heads, join, fork = np.arange(0, states, 2), states, states + 1
    sources = np.concatenate([[START, join, join], np.full_like(heads, fork), heads, heads + 1])
    targets = np.concatenate([[fork, fork, END], heads, heads + 1, np.full_like(heads, join)])
    # Two states with one column would give paths that tie, and rounding could pick either.
    columns, arcs = rng.permutation(states), len(sources)
    vector = layout.pack(columns, sources, targets, np.full(arcs, -1), 2)
    emissions, durations, tails, weights = (
        torch.from_numpy(rng.normal(size=shape))
        for shape in ((2, frames, states), (states, 2), states, arcs)
    )
    lengths, offsets = np.array([frames, 2], np.int64), np.zeros((2, 2), np.int64)
    return Problem(
        emissions,
        durations,
        tails + 2,  # so that long visits carry enough weight to be checked
        weights,
        torch.from_numpy(lengths),
        torch.from_numpy(vector),
        torch.from_numpy(offsets),
        num_nodes=int(vector[1]),
        num_arcs=arcs,
        depth=int(vector[3]) - 1,
    )
