"""What only the CPU back end has: blocks of states, the beam's trees, and its own workspace."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from adaptkit.errors import InputError
from adaptkit.search import Graph, log_partition, nbest, viterbi
from adaptkit.search.cpu import arena, products
from tests.search.cases import Case, gradients, random_case, scores

pytestmark = pytest.mark.skipif(scores(np.random.default_rng(), 1).is_cuda, reason="for the CPU")


def word_loop(seed, frames, longest, words=60):
    """Short words over three columns, so that many begin alike and some are homophones."""
    rng = np.random.default_rng(seed)
    ends = rng.integers(1, 6, words).cumsum()
    states, junction = np.arange(ends[-1]), ends[-1]
    onward = np.where(np.isin(states + 1, ends), junction, states + 1)
    sources = [*states, *[junction] * words, Graph.START, junction, 3]
    targets = [*onward, 0, *ends[:-1], junction, Graph.END, 3]
    labels = [*[-1] * len(states), *range(words), -1, -1, -1]
    weights = scores(rng, len(sources), holes=0.02).detach()
    weights[-3:] = 0
    graph = Graph(rng.integers(3, size=len(states)), sources, targets, weights, labels, 1)
    tables = scores(rng, 3, longest, holes=0.1 * (longest > 1)), scores(rng, 3, holes=0.3)
    return Case(scores(rng, 3, frames, 3, holes=0.01), graph, [frames, frames // 2, 0], *tables)


@pytest.mark.parametrize("longest", [1, 2, 17, 18, 40])
def test_a_wide_beam_finds_the_exact_path_through_shared_beginnings(longest):
    case = word_loop(longest, 1500, longest)
    exact, pruned = case.run(viterbi), case.run(viterbi, beam=1e4)
    assert exact.score.isfinite().all()
    assert_close(pruned.score, exact.score, atol=1e-9, rtol=0)
    # Paths may tie, so this one must be a path of the graph that earns its score.
    weights = case.graphs.weights.clone().requires_grad_()
    case = case._replace(graphs=case.graphs.with_weights(weights))
    leaves = [case.emissions, case.durations, case.tails, weights]
    found = gradients(case.run(viterbi, beam=1e4).score, leaves)
    earned = sum((g * x)[g != 0].sum() for g, x in zip(found, leaves, strict=True))
    assert_close(earned, exact.score.sum())
    arcs = pruned.arcs[0][pruned.arcs[0] >= 0].long()
    assert torch.equal(case.graphs.targets[arcs[:-1]], case.graphs.sources[arcs[1:]])
    assert torch.equal(case.graphs.columns[pruned.states[0]], pruned.columns[0])
    entries = pruned.arcs[0, :-1, -1].long()
    assert torch.equal(case.graphs.targets[entries][entries >= 0], pruned.states[0][entries >= 0])


@pytest.mark.parametrize("seed", range(4))
def test_every_count_matches_the_reference_across_blocks(seed):
    case = random_case(seed, frames=24, states=60, junctions=5, longest=20, holes=0.03)
    found, expected = (case.run(log_partition, backend) for backend in ("numba", "reference"))
    assert_close(found, expected)
    assert_close(gradients(found, case.leaves), gradients(expected, case.leaves))
    with torch.no_grad():
        assert torch.equal(case.run(log_partition), found)


@pytest.mark.parametrize("beam", [None, 10.0])
def test_float64_weights_keep_their_precision(beam):
    weights = torch.tensor([1, 1 + 1e-12, 0, 0], dtype=torch.float64)
    graph = Graph([0, 0], [Graph.START, Graph.START, 0, 1], [0, 1, Graph.END, Graph.END], weights)
    best = viterbi(torch.zeros(1, 1, 1, dtype=torch.float64), graph, beam=beam)
    assert best.states.tolist() == [[1]]


@pytest.mark.parametrize("where", ["emissions", "durations", "tails"])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_an_undefined_score_is_reported_under_a_beam_and_in_a_list(where, value):
    case = word_loop(0, 20, 3)
    getattr(case, where).detach().view(-1)[1] = value
    assert case.run(viterbi, beam=5.0).score[0].isnan()
    assert case.run(nbest, count=2).score[0].isnan().all()


def test_the_size_of_the_workspace_does_not_change_a_list():
    case = word_loop(1, 200, 4)
    arena.trim(kept=0)
    first, second = (case.run(nbest, count=200) for _ in range(2))
    assert torch.equal(first.arcs, second.arcs)
    assert (first.score[0].diff() <= 1e-9).all() and first.score[0].isfinite().all()
    labels = torch.where(first.arcs[0] >= 0, case.graphs.labels[first.arcs[0].long()], -1)
    assert len({tuple(string[string >= 0].tolist()) for string in labels}) == 200


@pytest.mark.parametrize("search", [viterbi, log_partition])
def test_a_search_too_large_for_memory_is_refused(search):
    states = np.arange(2_000_000)
    chain = Graph(0 * states, [Graph.START, *states[-1:]], [0, Graph.END])
    with pytest.raises(InputError, match=r"needs [\d,.]+ GB.*Split the input"):
        search(torch.zeros(1, 2_000_000, 1, requires_grad=True), chain)


def rich_hmm(seed, dtype, spread):
    """Parallel arcs, shared columns, more items than lanes, and padding that must be ignored."""
    rng, states, arcs = np.random.default_rng(seed), 12, 110
    sources = [*rng.integers(states, size=arcs), *[Graph.START] * 5, *rng.integers(states, size=4)]
    targets = [*rng.integers(states, size=arcs + 4), *[Graph.END] * 5]
    weights = torch.tensor(rng.normal(size=len(sources)), dtype=dtype, requires_grad=True)
    graph = Graph(rng.integers(7, size=states), sources, targets, weights)
    emissions = torch.tensor(spread * rng.normal(size=(19, 15, 8)), dtype=dtype)
    lengths = torch.tensor([0, 1, 15, *rng.integers(2, 16, 16)])
    emissions[torch.arange(15) >= lengths[:, None]] = torch.nan
    emissions[2, 3, :3] = emissions[3, 1] = -torch.inf
    return emissions.requires_grad_(), graph, lengths, emissions.new_zeros(8, 1).requires_grad_()


@pytest.mark.parametrize(
    ("dtype", "spread", "fewest", "most"),
    [(torch.float64, 2, 2, 3), (torch.float32, 2, 2, 3), (torch.float64, 100, 6, 18)],
)
def test_products_of_probabilities_equal_the_reference_or_give_way(
    monkeypatch, dtype, spread, fewest, most
):
    left, multiply = [], products.sum_products
    monkeypatch.setattr(products, "sum_products", lambda *a: left.append(multiply(*a)) or left[-1])
    for seed in range(3):
        arguments, results = rich_hmm(seed, dtype, spread), []
        inputs = arguments[0], arguments[1].weights, arguments[3]
        for backend in ("numba", "reference"):
            totals = log_partition(*arguments, backend)
            loss = (totals * torch.arange(19))[totals.isfinite()].sum()
            results.append([totals, *torch.autograd.grad(loss, inputs)])
        assert_close(*results, **{"rtol": 1e-4, "atol": 1e-4} if dtype == torch.float32 else {})
        assert fewest <= len(left[-1]) <= most
        with torch.no_grad():
            assert_close(log_partition(*arguments), results[0][0])
            arguments[0][2, 5, arguments[1].columns[0]] = torch.nan
            assert log_partition(*arguments).isnan().nonzero().tolist() == [[2]]
