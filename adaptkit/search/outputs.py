"""The tensors that every back end fills in, holding the answer for an item with no path."""

from typing import NamedTuple

import torch
from torch import Tensor

from adaptkit.search.layout import Problem
from adaptkit.search.paths import Paths


class Partition(NamedTuple):
    """The log partition and its gradient by item. Counts that nobody wants have no items."""

    score: Tensor  # (B,)
    emissions: Tensor  # (B, T, P)
    durations: Tensor  # (B, P, D)
    tails: Tensor  # (B, P)
    arcs: Tensor  # (B, A)


def blank_paths(problem: Problem, count: int) -> Paths:
    batch, frames, _ = problem.emissions.shape
    new = problem.emissions.new_full
    return Paths(
        new((batch, count), -torch.inf),
        new((batch, count, frames), -1, dtype=torch.int64),
        new((batch, count, frames), -1, dtype=torch.int64),
        new((batch, count, frames + 1, problem.depth), -1, dtype=torch.int32),
    )


def blank_partition(problem: Problem, counts: bool) -> Partition:
    batch, frames, width = problem.emissions.shape
    items, zeros = batch if counts else 0, problem.emissions.new_zeros
    return Partition(
        problem.emissions.new_full((batch,), -torch.inf),
        zeros(items, frames, width),
        zeros(items, *problem.durations.shape),
        zeros(items, width),
        zeros(items, problem.num_arcs),
    )
