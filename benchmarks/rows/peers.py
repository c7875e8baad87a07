"""The searches and the mixtures beside other libraries, on work that needs no corpus."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adaptkit import Graph, log_partition
from adaptkit.models import GaussianMixture
from benchmarks.harness import Bench, Cost, Result, Work, agree, row
from benchmarks.workloads import Workload, plain_hmm, word_loop


@row
def viterbi(bench: Bench) -> Iterator[Result]:
    """Exact Viterbi on a word loop, with and without duration tables, beside Kaldi."""
    from benchmarks import kaldi

    size = bench.size((100, 16, 300), (3, 2, 40))
    plain = word_loop(*size)
    assert plain.durations is not None and plain.tails is not None
    fst = kaldi.transducer(plain.graph, plain.durations, plain.tails)
    theirs = partial(kaldi.decode, fst, plain.emissions.numpy())
    # The tables hold the same geometric law, so that Kaldi can check that answer too.
    ours = [work.to(bench.device).viterbi for work in (plain, word_loop(*size, longest=32))]
    scores = [score for _, score in theirs()]
    for search in ours:
        agree("The best scores", search().score, scores, 1e-5)
    geometric, tabled, peer = bench.race(*ours, theirs)
    beside = "Kaldi FasterDecoder, unpruned"
    yield Result(
        f"Viterbi, {plain.graph.num_states:,}-state word loop", geometric, beside, peer, 50
    )
    yield Result("The same with 32-frame duration tables", tabled, beside, peer, 15)


@row
def hmm(bench: Bench) -> Iterator[Result]:
    """Viterbi and forward-backward on plain HMMs, beside hmmlearn and pomegranate."""
    words, batch, frames = bench.size((11, 64, 200), (2, 2, 12))
    states = 8 * words
    for dense, targets in (False, (20, 5)), (True, (None, None)):
        model = plain_hmm(words, batch, frames, dense)
        forms = {f"{states} fully connected states": _from_matrix(*model)}
        if not dense:
            loop = f"{states} states in a word loop"
            forms = {loop: _with_junction(*model), f"{loop} as a matrix": _from_matrix(*model)}
        contests = _beside_hmm_libraries(bench, list(forms.values()), *model)
        for (job, costs, peer), target in zip(contests, targets, strict=True):
            for form, cost, wanted in zip(forms, costs, (target, None), strict=False):
                yield Result(f"{job}, {form}, batch of {batch}", cost, peer, costs[-1], wanted)


@row
def overhead(bench: Bench) -> Iterator[Result]:
    """The cost of one call on next to no work."""
    model = plain_hmm(1, 1, 2, dense=True)
    for job, costs, peer in _beside_hmm_libraries(bench, [_from_matrix(*model)], *model):
        yield Result(f"{job}, one call of 2 frames", costs[0], peer, costs[1])


def _from_matrix(emissions: Tensor, initial: Tensor, transitions: Tensor) -> Workload:
    graph = Graph.from_dense(initial.log(), transitions.log(), torch.zeros(len(initial)))
    return Workload(emissions, graph)


def _with_junction(emissions: Tensor, initial: Tensor, transitions: Tensor) -> Workload:
    """The same word loop, in which every word's end reaches every beginning through one node."""
    junction, heads = len(initial), initial.nonzero()[:, 0].tolist()
    arcs = [(Graph.START, junction, 1.0), *((junction, s, float(initial[s])) for s in heads)]
    for s in range(junction):
        stay, onward = float(transitions[s, s]), junction if s + 1 in heads else s + 1
        arcs += [(s, s, stay), (s, onward, 1 - stay), (s, Graph.END, 1.0)]
    sources, targets, chances = zip(*arcs, strict=True)
    graph = Graph(range(junction), sources, targets, torch.tensor(chances).log(), num_junctions=1)
    return Workload(emissions, graph)


def _beside_hmm_libraries(
    bench: Bench, works: list[Workload], emissions: Tensor, initial: Tensor, transitions: Tensor
) -> Iterator[tuple[str, list[Cost], str]]:
    """For each job, the costs of our forms and then of the quickest peer, and that peer's name."""
    works = [work.to(bench.device) for work in works]
    paths, posteriors = _hmmlearn(emissions, initial, transitions)
    more = _pomegranate(works[0].emissions, initial, transitions)
    torch.set_num_threads(1)  # Loading the peers changes OpenMP's number of threads.
    jobs: list[tuple[str, Callable[[Workload], Tensor], dict[str, Work]]] = [
        ("Viterbi", lambda work: work.viterbi().states, paths | more[0]),
        ("Forward-backward", lambda work: work.posteriors()[1], posteriors | more[1]),
    ]
    for job, ours, settings in jobs:
        for name, theirs in settings.items():
            answer = theirs()
            for work in works:
                agree(f"The answers of {name}", ours(work), answer, 5e-3)
        best = bench.fastest(settings)
        yield job, bench.race(*(partial(ours, work) for work in works), settings[best]), best


def _hmmlearn(
    emissions: Tensor, initial: Tensor, transitions: Tensor
) -> tuple[dict[str, Work], dict[str, Work]]:
    from hmmlearn.base import BaseHMM

    class Given(BaseHMM):
        """An HMM whose input is its log emissions."""

        def _compute_log_likelihood(self, rows: np.ndarray) -> np.ndarray:
            return rows

    rows, lengths = emissions.flatten(0, 1).double().numpy(), [emissions.shape[1]] * len(emissions)
    models = {name: Given(len(initial), implementation=name) for name in ("log", "scaling")}
    for model in models.values():
        model.startprob_ = (initial.double() / initial.double().sum()).numpy()
        model.transmat_ = (transitions.double() / transitions.double().sum(1, True)).numpy()
    return (
        {"hmmlearn": lambda: models["log"].decode(rows, lengths)[1].reshape(len(lengths), -1)},
        # Its log form is the slower here.
        {
            "hmmlearn": lambda: (
                models["scaling"].predict_proba(rows, lengths).reshape(emissions.shape)
            )
        },
    )


def _pomegranate(
    emissions: Tensor, initial: Tensor, transitions: Tensor
) -> tuple[dict[str, Work], dict[str, Work]]:
    from pomegranate.distributions import Normal
    from pomegranate.hmm import DenseHMM, SparseHMM

    states = [Normal([0.0], [1.0], "diag") for _ in initial]
    ends = torch.full_like(initial, 1 / len(initial))
    arcs = [(states[a], states[b], transitions[a, b].item()) for a, b in transitions.nonzero()]
    models = {"pomegranate": DenseHMM(states, transitions, initial, ends, check_data=False)}
    if not transitions.all():
        models["pomegranate, sparse"] = SparseHMM(states, arcs, initial, ends, check_data=False)

    def posteriors(model: Any) -> Tensor:
        # Its own forward_backward also counts transitions, as adaptkit does, and is far slower.
        torch.set_flush_denormal(True)  # Its products of probabilities underflow, which is slow.
        joint = model.forward(emissions=emissions) + model.backward(emissions=emissions)
        result = joint.softmax(2)
        torch.set_flush_denormal(False)
        return result

    def each(job: Callable[[Any], Tensor]) -> dict[str, Work]:
        return {name: partial(job, model.to(emissions.device)) for name, model in models.items()}

    return each(lambda model: model.viterbi(emissions=emissions)), each(posteriors)


@row
def semi_markov(bench: Bench) -> Iterator[Result]:
    """The semi-Markov partition and its gradient, beside torch-struct."""
    from torch_struct import SemiMarkov

    batch, frames, states, longest = bench.size((1, 64, 10, 8), (1, 8, 2, 3))
    shapes = (batch, frames, states), (states, longest), (states, states)
    leaves = [torch.randn(shape, device=bench.device, requires_grad=True) for shape in shapes]
    emissions, durations, transitions = leaves

    # torch-struct scores every visit as (item, first frame, length, state, state before).
    sums = torch.nn.functional.pad(emissions.cumsum(1), (0, 0, 1, 0))
    ends = (torch.arange(frames)[:, None] + torch.arange(longest + 1)).clamp(max=frames)
    visits = sums[:, ends] - sums[:, :-1, None] + torch.nn.functional.pad(durations.T, (0, 0, 1, 0))
    potentials = visits[..., None] + transitions.T
    topology = Graph.from_dense(*(torch.zeros(s) for s in (states, (states, states), states)))
    topology = topology.to(bench.device)

    def ours() -> tuple[Tensor, ...]:
        weights = [transitions.logsumexp(0), transitions.flatten(), transitions.new_zeros(states)]
        total = log_partition(emissions, topology.with_weights(torch.cat(weights)), None, durations)
        return total, *torch.autograd.grad(total.sum(), leaves)

    def theirs() -> tuple[Tensor, ...]:
        total, edges = SemiMarkov().logpartition(potentials.detach())
        return total[0], *torch.autograd.grad(total.sum(), edges)

    total, marginals = theirs()
    expected = total, *torch.autograd.grad(potentials, leaves, marginals[0])
    for found, wanted in zip(ours(), expected, strict=True):
        agree("The partitions or their gradients", found, wanted, 1e-3)
    cost, peer = bench.race(ours, theirs)
    size = f"{batch} x {frames} frames, {states} states, {longest} durations"
    yield Result(f"Semi-Markov partition and gradient, {size}", cost, "torch-struct", peer, 100)


@row
def mixtures(bench: Bench) -> Iterator[Result]:
    """Scoring Gaussian mixtures, beside the bare matrix product that is inside it."""
    states, each, frames = bench.size((200, 8, 8000), (4, 2, 20))
    mixture = GaussianMixture(states, 39, each).to(bench.device).requires_grad_(False)
    for parameter in mixture.parameters():
        parameter.normal_(0, 0.5)
    features = torch.randn(1, frames, 39, device=bench.device)
    normal = torch.distributions.Normal(mixture.means, mixture.variances.sqrt())
    weighted = normal.log_prob(features[0, :20, None]).sum(2) + mixture.log_weights
    agree("The scores", mixture(features)[0, :20], weighted.view(-1, states, each).logsumexp(2))

    expanded = torch.cat([features[0], features[0].square()], 1)
    coefficients = torch.randn(expanded.shape[1], states * each, device=bench.device)
    product = expanded.new_empty(frames, states * each)

    def multiply(rows: int) -> None:
        for chunk in expanded.split(rows):
            torch.mm(chunk, coefficients, out=product[: len(chunk)])

    settings: dict[str, Work] = {str(n): partial(multiply, n) for n in (128, 256, 1024, frames)}
    cost, bare = bench.race(lambda: mixture(features), settings[bench.fastest(settings)])
    work = f"Mixture scoring, {states} states of {each} Gaussians"
    yield Result(work, cost, "the bare matrix product", bare, 2, "time")
