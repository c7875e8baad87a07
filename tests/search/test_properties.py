"""What every back end promises, on problems too large to enumerate."""

import numpy as np
import pytest
import torch
from hmmlearn.hmm import CategoricalHMM
from torch.testing import assert_close

from adaptkit.errors import InputError
from adaptkit.search import Graph, log_partition, nbest, viterbi
from tests.search.cases import (
    BACKENDS,
    DEVICE,
    Case,
    best_score,
    draws,
    gradients,
    random_case,
    scores,
    word_loop,
)

backends = pytest.mark.parametrize("backend", BACKENDS)
searches = pytest.mark.parametrize("search", [best_score, log_partition])


def plain_hmm(states, dtype=torch.float64):
    transitions = torch.randn(states, states, dtype=dtype).log_softmax(1)
    initial = torch.randn(states, dtype=dtype).log_softmax(0)
    return initial, transitions, torch.zeros(states, dtype=dtype)


@backends
def test_a_plain_hmm_matches_hmmlearn(backend):
    initial, transitions, final = plain_hmm(5)
    table = torch.randn(5, 7, dtype=torch.float64).log_softmax(1)
    symbols = np.random.default_rng(0).integers(7, size=(12, 1))
    peer = CategoricalHMM(5, n_features=7)
    peer.startprob_, peer.transmat_ = initial.exp().numpy(), transitions.exp().numpy()
    peer.emissionprob_ = table.exp().numpy()
    emissions = table.T[symbols[:, 0]][None].to(DEVICE).requires_grad_()
    graph = Graph.from_dense(initial, transitions, final)

    best, (score, states) = viterbi(emissions, graph, backend=backend), peer.decode(symbols)
    assert best.score.item() == pytest.approx(score)
    assert best.states[0].tolist() == states.tolist()
    total = log_partition(emissions, graph, backend=backend)
    assert total.item() == pytest.approx(peer.score(symbols))
    posteriors = gradients(total, [emissions])[0][0].cpu()
    assert_close(posteriors, torch.tensor(peer.predict_proba(symbols)))


@backends
@searches
def test_gradcheck(backend, search):
    def score(emissions, durations, tails, *dense):
        graph = Graph.from_dense(*dense)
        return search(emissions, graph, [3, 1], durations, backend, log_tails=tails)

    shapes = [(2, 3, 2), (2, 2), (2,), (2,), (2, 2), (2,)]
    inputs = [torch.randn(s, dtype=torch.float64, device=DEVICE).requires_grad_() for s in shapes]
    assert torch.autograd.gradcheck(score, inputs, fast_mode=True, nondet_tol=1e-12)


@draws(3, interpreted=1, backends=BACKENDS[1:])
@searches
def test_float32_matches_the_reference_on_larger_graphs(backend, search, seed):
    case = random_case(seed, 12, 70, 8, longest=9, holes=0.03, dtype=torch.float32)
    found, expected = case.run(search, backend), case.run(search, "reference")
    assert expected.isfinite().any()
    assert_close(found, expected, atol=1e-4, rtol=1e-5)
    pair = [gradients(score, case.leaves)[0] for score in (found, expected)]
    assert_close(*pair, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("backend", BACKENDS[1:])
@searches
def test_a_junction_of_600_words_beside_a_graph_of_one(backend, search):
    rng = np.random.default_rng(0)
    graphs = [word_loop(rng, words, 50) for words in (1, 600)]
    emissions, durations, tails = (scores(rng, *s, holes=0.0) for s in [(2, 4, 50), (50, 2), [50]])
    case = Case(emissions, graphs, [3, 4], durations, tails)
    found, expected = case.run(search, backend), case.run(search, "reference")
    assert expected.isfinite().all()
    assert_close(found, expected)
    assert_close(gradients(found, case.leaves), gradients(expected, case.leaves))


@backends
@searches
def test_nothing_to_search(backend, search):
    empty = Graph([], [Graph.START], [Graph.END], [-1.5])
    for batch, frames, expected in [(0, 3, []), (1, 0, [-1.5]), (1, 2, [-torch.inf])]:
        emissions = torch.zeros(batch, frames, 0, device=DEVICE, requires_grad=True)
        score = search(emissions, empty, backend=backend)
        assert score.tolist() == expected
        assert gradients(score, [emissions])[0].shape == emissions.shape


@backends
@searches
def test_a_batch_equals_its_items_alone_whatever_the_padding_holds(backend, search):
    case = random_case(5, frames=6, states=6, holes=0.0)
    lengths = [6, 2, 4]
    padded = case.emissions.detach().clone()
    padded[1, 2:], padded[2, 4:] = torch.nan, torch.inf
    case = case._replace(emissions=padded.requires_grad_(), lengths=lengths)
    together = case.run(search, backend)
    alone = [
        Case(padded[i : i + 1, :n], case.graphs[i], None, *case[3:]).run(search, backend)
        for i, n in enumerate(lengths)
    ]
    assert together.isfinite().any()
    assert torch.equal(together, torch.cat(alone))
    assert_close(gradients(together, case.leaves), gradients(torch.cat(alone), case.leaves))


@backends
@searches
def test_an_item_with_no_path_leaves_the_others_untouched(backend, search):
    chain = Graph([0, 1], [Graph.START, 0, 1], [0, 1, Graph.END])
    emissions = torch.randn(2, 2, 2, device=DEVICE, requires_grad=True)
    score = search(emissions, chain, [2, 1], backend=backend)
    assert_close(score[0], emissions[0].trace())
    assert score[1] == -torch.inf
    (grad,) = gradients(score.square(), [emissions])
    assert grad[0].isfinite().all() and not grad[1].any()


@backends
@searches
def test_nan_is_reported_for_its_own_item(backend, search):
    emissions = torch.randn(2, 4, 3, device=DEVICE)
    emissions[1, 2, 1] = torch.nan
    score = search(emissions, Graph.from_dense(*plain_hmm(3)), backend=backend)
    assert score.isnan().tolist() == [False, True]


@searches
def test_threads_do_not_change_the_result(search):
    emissions, graph = torch.randn(9, 300, 40), Graph.from_dense(*plain_hmm(40))
    before, found = torch.get_num_threads(), []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        found.append(search(emissions, graph, torch.arange(9) * 37))
    torch.set_num_threads(before)
    assert torch.equal(*found)


@pytest.mark.parametrize("longest", [1, 6])
def test_an_hour_of_frames_keeps_the_right_path_and_posteriors_that_sum_to_one(longest):
    frames, states = 360_018, 6
    truth = torch.arange(frames, device=DEVICE) // 9 % states
    emissions = -60 + torch.rand(1, frames, states, device=DEVICE)
    emissions[0, torch.arange(frames), truth] += 5
    ring = Graph(range(states), [-1, *range(states), 5], [0, 1, 2, 3, 4, 5, 0, Graph.END])
    durations, tails = torch.full((states, longest), -2.0), torch.full((states,), -0.1)
    for beam in (None, 30.0):
        best = viterbi(emissions, ring, None, durations, log_tails=tails, beam=beam)
        assert torch.equal(best.states[0], truth)
    total = log_partition(emissions.requires_grad_(), ring, None, durations, log_tails=tails)
    (posteriors,) = gradients(total, [emissions])
    assert_close(posteriors.sum(2).cpu(), torch.ones(1, frames), atol=1e-5, rtol=0)
    assert torch.equal(posteriors[0].argmax(1), truth)


@pytest.mark.parametrize("backend", BACKENDS[1:])
def test_float32_does_not_lose_precision_as_the_score_grows(backend):
    graph, durations = Graph.from_dense(*plain_hmm(2)), torch.randn(2, 2)
    emissions = (torch.randn(1, 40, 2, device=DEVICE) - 1000).requires_grad_()
    found = log_partition(emissions, graph, None, durations, backend)
    expected = log_partition(emissions.double(), graph, None, durations, "reference")
    pair = [gradients(total, [emissions]) for total in (found, expected)]
    assert_close(*pair, atol=2e-4, rtol=0)


@backends
def test_a_large_finite_mask_does_not_disturb_the_best_path(backend):
    emissions, graph = torch.randn(1, 30, 5, device=DEVICE), Graph.from_dense(*plain_hmm(5))
    masked, durations = torch.rand_like(emissions) < 0.15, torch.randn(5, 4)
    found = viterbi(emissions.masked_fill(masked, -1e30), graph, None, durations, backend)
    expected = viterbi(emissions.masked_fill(masked, -torch.inf), graph, None, durations)
    assert torch.equal(found.states, expected.states)


def test_nbest_scores_are_differentiable_and_start_with_viterbi():
    case = random_case(3, frames=30, states=10, holes=0.0)
    assert_close(case.run(nbest, count=8).score[:, 0], case.run(viterbi).score)

    def scores(emissions, durations):
        found = case._replace(emissions=emissions, durations=durations).run(nbest, count=4)
        return found.score[found.score.isfinite()]

    inputs = [case.emissions, case.durations]
    assert torch.autograd.gradcheck(scores, inputs, fast_mode=True, nondet_tol=1e-12)


def test_a_union_searches_its_graphs_side_by_side():
    case = random_case(11, frames=8, states=5, holes=0.0)
    together = log_partition(
        torch.cat(list(case.emissions), 1)[None], Graph.union(case.graphs, [0, 3, 6])
    )
    assert together.isfinite().all()
    assert_close(together[0], log_partition(case.emissions, case.graphs).logsumexp(0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda g: Graph([0], [1, 2], [2, 1], num_junctions=2), "cycle"),
        (lambda g: Graph([0], [0], [4]), "Arc 0 has target 4"),
        (lambda g: Graph.from_dense(torch.zeros(2), torch.zeros(2, 3), torch.zeros(2)), "shapes"),
        (lambda g: viterbi(torch.zeros(4, 3), g), "batch, frames, columns"),
        (lambda g: viterbi(torch.zeros(1, 4, 2), g), "uses 3 columns"),
        (lambda g: viterbi(torch.zeros(1, 4, 3), g, [5]), "length 5"),
        (lambda g: viterbi(torch.zeros(1, 4, 3), [g, g]), "2 graphs"),
        (lambda g: viterbi(torch.zeros(1, 4, 3), g, None, torch.zeros(2, 2)), "log_durations"),
        (lambda g: log_partition(torch.zeros(1, 4, 3), g, backend="cuda"), "Unknown backend"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(Graph.from_dense(*plain_hmm(3)))
