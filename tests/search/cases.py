"""Small random search problems, and their answers by brute force."""

import math
import os
import weakref
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import pytest
import torch
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from adaptkit.search import Graph, viterbi

DEVICE = os.environ.get("ADAPTKIT_TEST_DEVICE", "cpu")
HAS_TRITON = find_spec("triton") is not None
BACKENDS = ["reference", "numba", "triton"] if HAS_TRITON else ["reference", "numba"]

seeds = st.integers(0, 2**31)


def draws(count, interpreted, backends=BACKENDS):
    """Run a test on ``count`` seeds for each back end, or on fewer under Triton's interpreter."""
    slow = {"triton": interpreted} if DEVICE == "cpu" else {}
    pairs = [(backend, seed) for backend in backends for seed in range(slow.get(backend, count))]
    return pytest.mark.parametrize(("backend", "seed"), pairs)


class Case(NamedTuple):
    emissions: torch.Tensor
    graphs: list
    lengths: torch.Tensor
    durations: torch.Tensor
    tails: torch.Tensor

    def run(self, search, backend="auto", **options):
        arguments = self.emissions, self.graphs, self.lengths, self.durations, backend
        return search(*arguments, log_tails=self.tails, **options)

    @property
    def leaves(self):
        return [self.emissions, self.durations, self.tails, *(g.weights for g in self.graphs)]


def best_score(*arguments, **options):
    return viterbi(*arguments, **options).score


def scores(rng, *shape, holes=0.1, dtype=torch.float64):
    values = np.where(rng.random(shape) < holes, -np.inf, 2 * rng.normal(size=shape))
    return torch.tensor(values, dtype=dtype, device=DEVICE).requires_grad_()


def random_graph(rng, width, states, junctions, arcs, holes, dtype):
    nodes = states + junctions
    rank = rng.permutation(nodes)
    pairs = [(s - 1, s) for s in range(states) if rng.random() < 0.7]
    pairs += [(Graph.START, rng.integers(nodes)), (rng.integers(nodes), Graph.END)]
    for source, target in rng.integers(-1, nodes, (arcs, 2)):
        if min(source, target) < states or rank[source] < rank[target]:
            pairs.append((source, Graph.END if target < 0 else target))
    sources, targets = np.array(pairs).T
    weights = scores(rng, len(pairs), holes=holes / 2, dtype=dtype)
    labels = rng.integers(-3, 2, len(pairs)).clip(min=-1)
    return Graph(rng.integers(width, size=states), sources, targets, weights, labels, junctions)


def word_loop(rng, words, width, dtype=torch.float64):
    """Words of two states around one junction, with a self-loop on each second state."""
    heads, hub = np.arange(0, 2 * words, 2), np.full(words, 2 * words)
    sources = np.concatenate([[Graph.START, hub[0]], hub, heads, heads + 1, heads + 1])
    targets = np.concatenate([[hub[0], Graph.END], heads, heads + 1, heads + 1, hub])
    weights = scores(rng, len(sources), holes=0.0, dtype=dtype)
    return Graph(rng.integers(width, size=2 * words), sources, targets, weights, None, 1)


def random_case(seed, frames=4, states=3, junctions=3, longest=3, holes=0.1, dtype=torch.float64):
    rng = np.random.default_rng(seed)
    batch, width = 3, 3
    sizes = rng.integers((1, 0), (states + 1, junctions + 1), (batch, 2)).tolist()
    return Case(
        scores(rng, batch, frames, width, holes=holes, dtype=dtype),
        [random_graph(rng, width, s, j, 2 * (s + j) + 1, holes, dtype) for s, j in sizes],
        torch.tensor([frames, *rng.integers(frames + 1, size=batch - 1)], device=DEVICE),
        scores(rng, width, rng.integers(longest) + 1, holes=2 * holes, dtype=dtype),
        scores(rng, width, holes=rng.choice([0.0, 0.5, 1.0]), dtype=dtype),
    )


class Allocations(TorchDispatchMode):
    """Counts the bytes of new tensors: in all, and the most that are alive at once."""

    now = peak = total = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        if isinstance(result, torch.Tensor) and not function._schema.returns[0].alias_info:
            self.now += result.nbytes
            self.total += result.nbytes
            self.peak = max(self.peak, self.now)
            weakref.finalize(result, self.free, result.nbytes)
        return result

    def free(self, size):
        self.now -= size


class Path(NamedTuple):
    score: float
    states: tuple
    arcs: tuple
    labels: tuple
    terms: tuple  # (which of Case.leaves, index) for everything that the score sums


def enumerate_paths(case, item):
    """Every path with a finite score, best first."""
    graph, frames = case.graphs[item], int(case.lengths[item])
    values = [leaf.detach().cpu().numpy() for leaf in case.leaves]
    arcs = list(zip(graph.sources.tolist(), graph.targets.tolist(), strict=True))
    columns, labels = graph.columns.tolist(), graph.labels.tolist()
    longest, found = case.durations.shape[1], []

    def walk(node, states, taken, terms):
        score = sum(values[leaf][index] for leaf, index in terms)
        if score == -math.inf:
            return
        if node == Graph.END and len(states) == frames:
            string = tuple(labels[arc] for arc in taken if labels[arc] >= 0)
            found.append(Path(score, states, taken, string, terms))
        for arc, (source, target) in enumerate(arcs):
            if source != node:
                continue
            onward = (*terms, (3 + item, arc))
            if not 0 <= target < len(columns):
                walk(target, states, (*taken, arc), onward)
                continue
            for d in range(1, frames - len(states) + 1):
                column = columns[target]
                visit = [(0, (item, len(states) + k, column)) for k in range(d)]
                visit += [(1, (column, min(d, longest) - 1))] + [(2, column)] * (d - longest)
                walk(target, states + (target,) * d, (*taken, arc), (*onward, *visit))

    walk(Graph.START, (), (), ())
    return sorted(found, reverse=True)


def counts(case, weighted_paths):
    totals = [np.zeros(leaf.shape) for leaf in case.leaves]
    for weight, path in weighted_paths:
        for leaf, index in path.terms:
            totals[leaf][index] += weight
    return [torch.tensor(total, device=DEVICE) for total in totals]


def gradients(score, leaves, scale=None):
    scale = torch.ones_like(score) if scale is None else scale
    return list(torch.autograd.grad(score, leaves, scale, materialize_grads=True))
