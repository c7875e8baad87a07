"""Prefix trees for the beam search.

A junction that leads to a thousand words starts a thousand paths, most of which begin alike. So
the search runs on a larger graph, in which chains that leave one junction through the same
columns share those states, and join their own again where they part. Each tree state is charged
the weight of its best chain at once, so the beam sees it as early as it would have. Every path
keeps its score, and is translated back afterwards.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from adaptkit.search import layout
from adaptkit.search.layout import Problem, Topology
from adaptkit.search.paths import Paths

_FEWEST_BRANCHES = 32
_DEEPEST = 48


class _Tier(NamedTuple):
    """One step into the trees: the branches that are still in them, and the arcs that are made."""

    branches: np.ndarray
    arcs: np.ndarray  # the original arc that each branch takes
    stand_ins: np.ndarray  # the new arc that stands for it, counted within the tier
    sources: np.ndarray  # of each new arc. Tree states are numbered after the original nodes.
    targets: np.ndarray
    columns: np.ndarray
    forks: np.ndarray  # whether it leads to a tree state, and not back to a branch's own
    owners: np.ndarray  # if not, that branch


def _tiers(graph: Topology, roots: np.ndarray) -> Iterator[_Tier]:
    states, made = len(graph.columns), len(graph.in_offsets) - 1
    onward = graph.out_arcs[graph.out_offsets[:states].clip(max=len(graph.out_arcs) - 1)]
    # A branch can stay in a tree only where it has no choice of what to do next.
    chained = (np.diff(graph.out_offsets)[:states] == 1) & (graph.targets[onward] < states)
    branches, arcs, parents = np.arange(len(roots)), roots, graph.sources[roots].astype(np.int64)
    for depth in range(_DEEPEST + 1):
        heads = graph.targets[arcs]
        keys = graph.columns[heads].astype(np.int64) * made + parents
        keys = np.where(chained[heads] & (depth < _DEEPEST), keys, -1 - branches)
        _, firsts, groups, sizes = np.unique(keys, True, True, True)
        forks, own = sizes > 1, heads[firsts]
        targets = np.where(forks, made + forks.cumsum() - 1, own)
        new_arcs = parents[firsts], targets, graph.columns[own], forks
        yield _Tier(branches, arcs, groups, *new_arcs, np.where(forks, -1, branches[firsts]))
        staying, made = forks[groups], made + int(forks.sum())
        if not staying.any():
            return
        branches, arcs = branches[staying], onward[heads[staying]]
        parents = targets[groups[staying]]


class Trees:
    """A graph in which the arcs ``roots`` give way to trees. New arcs and states come last."""

    def __init__(self, graph: Topology, roots: np.ndarray) -> None:
        self.graph, self.tiers = graph, list(_tiers(graph, roots))
        self.kept = np.delete(np.arange(len(graph.sources)), roots)
        self.originals = np.full((len(roots), len(self.tiers)), -1, np.int32)
        for depth, tier in enumerate(self.tiers):
            self.originals[tier.branches, depth] = tier.arcs
        sizes = [len(self.kept), *(len(tier.sources) for tier in self.tiers)]
        self.depths = np.arange(-1, len(self.tiers)).repeat(sizes)
        self.owners = np.concatenate([np.full(sizes[0], -1), *(t.owners for t in self.tiers)])

        columns = np.concatenate([graph.columns, *(t.columns[t.forks] for t in self.tiers)])
        sources = np.concatenate([graph.sources[self.kept], *(t.sources for t in self.tiers)])
        targets = np.concatenate([graph.targets[self.kept], *(t.targets for t in self.tiers)])
        old, junctions = len(graph.columns), len(graph.in_offsets) - len(graph.columns) - 3
        states, inner = np.arange(len(columns)), len(columns) + np.arange(junctions)
        number = np.concatenate([states[:old], [layout.START], inner, [layout.END], states[old:]])
        labels = np.full(len(sources), -1)
        vector = layout.pack(columns, number[sources], number[targets], labels, junctions)
        self.layout = torch.from_numpy(vector)

    def extend(self, problem: Problem) -> Problem:
        """The same problem on the larger graph, whose sizes only the layout holds."""
        given = problem.weights.detach().numpy()
        parts, owed = [given[self.kept]], np.zeros(len(self.originals))
        with np.errstate(invalid="ignore"):
            for tier in self.tiers:
                owed += given[tier.arcs]
                parts.append(paid := np.full(len(tier.sources), -np.inf))
                np.maximum.at(paid, tier.stand_ins, owed)
                owed = np.where(owed == -np.inf, owed, owed - paid[tier.stand_ins])
                owed = owed[tier.forks[tier.stand_ins]]
        weights = torch.from_numpy(np.concatenate(parts).astype(given.dtype))
        return problem._replace(weights=weights, layout=self.layout)

    def translate(self, paths: Paths) -> None:
        """Put the original graph's arcs and states into paths through the larger one."""
        slots = paths.arcs.numpy().reshape(-1)
        taken = np.flatnonzero(slots >= 0)
        new = slots[taken]
        depths, last = self.depths[new], np.flatnonzero(self.owners[new] >= 0)
        inside = np.flatnonzero(depths >= 0)
        # A path shows which branch it was on only when it leaves the tree.
        branches = self.owners[new[last[np.searchsorted(last, inside)]]]
        slots[taken[depths < 0]] = self.kept[new[depths < 0]]
        slots[taken[inside]] = self.originals[branches, depths[inside]]

        states, entries = paths.states.numpy(), paths.arcs.numpy()[..., :-1, -1]
        began = np.maximum.accumulate((entries >= 0) * np.arange(states.shape[-1]), -1)
        entered = self.graph.targets[np.take_along_axis(entries, began, -1)]
        np.copyto(states, entered, where=states >= 0)


def trees_for(problem: Problem) -> Trees | None:
    """The trees of the graph that all items share, if it has a junction that is worth one."""
    if len(problem.weights) < _FEWEST_BRANCHES or problem.offsets.any():
        return None
    return _grow(problem.layout.numpy().tobytes())


@lru_cache(2)
def _grow(vector: bytes) -> Trees | None:
    graph = layout.unpack(np.frombuffer(vector, np.int32), 0)
    states = len(graph.columns)
    fans = np.flatnonzero((graph.sources >= states) & (graph.targets < states))
    widths = np.bincount(graph.sources[fans], minlength=len(graph.in_offsets))
    # The widest come first, and there are no more branches than states, to bound the growth.
    order = np.argsort(-widths, kind="stable")
    chosen = order[(widths[order] >= _FEWEST_BRANCHES) & (widths[order].cumsum() <= states)]
    return Trees(graph, fans[np.isin(graph.sources[fans], chosen)]) if len(chosen) else None
