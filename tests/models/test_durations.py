import itertools
from functools import partial

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch.testing import assert_close

from adaptkit import Graph, InputError, log_partition, viterbi
from adaptkit.models import (
    BoundedDurations,
    ConstrainedDurations,
    DurationPrior,
    DurationStats,
    GammaDurations,
    GaussianDurations,
    GeometricDurations,
    HistogramDurations,
)

# These keep the mean of the data. ConstrainedDurations need not: its bounds may cut off visits.
KINDS = {
    "geometric": GeometricDurations,
    "gaussian": GaussianDurations,
    "gamma": GammaDurations,
    "truncated": partial(GaussianDurations, max_frames=32, truncate=True),
    "histogram": HistogramDurations,
    "bounded": BoundedDurations,
}
LENGTHS = [3, 4, 4, 5, 5, 5, 6, 6, 7] * 100


def visits(*by_state):
    columns = [state for state, lengths in enumerate(by_state) for _ in lengths]
    lengths = list(itertools.chain(*by_state))
    return DurationStats.from_paths(torch.tensor(columns), torch.tensor(lengths), len(by_state))


def fitted(kind, lengths=LENGTHS):
    model = KINDS[kind](1).requires_grad_(False)
    model.estimate(visits(lengths))
    return model


def probabilities(model, longest=400):
    (table,), (tail,) = model()
    return torch.cat([table, table[-1] + tail * torch.arange(1, longest - len(table) + 1)]).exp()


def mean_of(model):
    return float(probabilities(model) @ torch.arange(1.0, 401))


def allowed(model):
    (table,), (tail,) = model()
    assert tail == -torch.inf
    return (table.isfinite().nonzero()[:, 0] + 1).tolist()


def move(model, mean):
    model.load_state_dict(model.encode(torch.tensor([mean], dtype=torch.float64)), strict=False)
    return model


@pytest.mark.parametrize("kind", KINDS)
def test_each_is_a_distribution_with_the_datas_mean(kind):
    model = fitted(kind)
    assert probabilities(model).sum() == pytest.approx(1, abs=1e-5)
    assert mean_of(model) == pytest.approx(5, rel=0.01)


@pytest.mark.parametrize("kind", [*KINDS.values(), ConstrainedDurations])
def test_an_unvisited_state_keeps_its_parameters(kind):
    model = kind(2)
    model.estimate(visits(LENGTHS, []))
    for ours, fresh in zip(model(), kind(2)(), strict=True):
        assert_close(ours[1], fresh[1])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mean", [3.0, 5.0, 10.0])
def test_each_moves_to_a_new_mean(kind, mean):
    model = move(fitted(kind), mean)
    assert probabilities(model).sum() == pytest.approx(1, abs=1e-5)
    assert mean_of(model) == pytest.approx(mean, rel=0.04)


def test_a_histogram_stretches_its_tail_too():
    model = fitted("histogram", list(range(4, 41)) * 20)
    before = probabilities(model)
    assert_close(probabilities(move(model, float(model.mean))), before, atol=2e-4, rtol=0)
    assert mean_of(move(model, 14.0)) == pytest.approx(14, rel=0.03)


def test_limits_follow_the_mean():
    assert allowed(fitted("bounded")) == [*range(3, 8)]
    assert allowed(move(fitted("bounded"), 10.0)) == [*range(6, 15)]
    assert allowed(fitted("truncated")) == [*range(2, 12)]
    assert allowed(move(fitted("truncated"), 9.0)) == [*range(4, 20)]


@pytest.mark.parametrize("kind", ["bounded", "truncated", "histogram"])
@pytest.mark.parametrize("mean", [1.0, 500.0])
def test_an_extreme_mean_leaves_some_length_possible(kind, mean):
    table, _ = move(fitted(kind), mean)()
    assert table.isfinite().any()
    assert not table.isnan().any()


def test_bounds_leave_out_the_outliers():
    assert allowed(fitted("bounded", [1, *LENGTHS, 30])) == [*range(3, 8)]


def test_the_table_equals_the_papers_duration_dependent_transitions():
    density = stats.norm.pdf(np.arange(2, 12), 5, fitted("truncated").log_variance.exp().sqrt())
    leave = density / density[::-1].cumsum()[::-1]
    along_a_visit = leave * np.append(1, (1 - leave[:-1]).cumprod())
    np.testing.assert_allclose(probabilities(fitted("truncated"))[1:11], along_a_visit, rtol=1e-3)


def bounded_loop(shortest, longest):
    """Bounds, and a ring of states that may start and end anywhere."""
    size = len(shortest)
    model = BoundedDurations(size, max_frames=6)
    model.shortest.copy_(torch.tensor(shortest))
    model.longest.copy_(torch.tensor(longest))
    ring = torch.eye(size).roll(1, 1).log()
    return model, Graph.from_dense(torch.zeros(size), ring, torch.zeros(size))


def sub_states(shortest, longest):
    """Viikki and Laurila's plain HMM: a row of tied copies, with exits from the minimum on."""
    states = [(s, d) for s, most in enumerate(longest) for d in range(1, most + 1)]
    first = torch.tensor([d == 1 for _, d in states])
    exits = torch.tensor([(d >= shortest[s]) / (longest[s] - shortest[s] + 1) for s, d in states])
    transitions = torch.zeros(len(states), len(states))
    for (i, (s, d)), (j, following) in itertools.product(enumerate(states), repeat=2):
        if following == (s, d + 1):
            transitions[i, j] = 1
        elif following == ((s + 1) % len(longest), 1):
            transitions[i, j] = exits[i]
    graph = Graph.from_dense(first.float().log(), transitions.log(), exits.log())
    return graph, torch.tensor([s for s, _ in states])


@pytest.mark.parametrize("bounds", [([2, 1, 3], [5, 2, 3]), ([1, 4], [6, 6]), ([3, 3], [3, 4])])
def test_bounds_equal_the_sub_state_construction(bounds):
    (model, graph), (expanded, mothers) = bounded_loop(*bounds), sub_states(*bounds)
    emissions, lengths = 3 * torch.randn(30, 30, len(bounds[0])), torch.arange(1, 31)
    table, tails = model()
    ours = viterbi(emissions, graph, lengths, table, log_tails=tails)
    theirs = viterbi(emissions[..., mothers], expanded, lengths)
    assert_close(ours.score, theirs.score)
    assert_close(ours.states, mothers[theirs.states].where(theirs.states >= 0, -1))
    assert_close(
        log_partition(emissions, graph, lengths, table, log_tails=tails),
        log_partition(emissions[..., mothers], expanded, lengths),
    )


def constrained_law(shortest, longest, stay):
    """Walk the paper's sub-states: none exits before the minimum, and the last must."""
    law, alive = {}, 1.0
    for length in range(shortest, longest + 1):
        law[length] = alive * (1 - stay if length < longest else 1)
        alive *= stay
    return law


def test_constrained_durations_are_the_likeliest_sub_state_model():
    lengths = [1, 2, 11, *(np.random.default_rng(0).geometric(0.4, 3000).clip(max=6) + 2).tolist()]
    model = ConstrainedDurations(1, max_frames=12, frame_cost=3.0).requires_grad_(False)
    model.estimate(visits(lengths))

    def likelihood(shortest, longest, stay):
        law, counts = constrained_law(shortest, longest, stay), enumerate(np.bincount(lengths))
        moved = [(n, d, min(max(d, shortest), longest)) for d, n in counts]
        return sum(n * (np.log(law[kept]) - 3.0 * abs(kept - d)) for n, d, kept in moved)

    bounds = itertools.combinations(range(1, 13), 2)
    trials = [(*pair, stay) for pair in bounds for stay in np.arange(0.3, 0.9, 0.01)]
    best = max(trials, key=lambda trial: likelihood(*trial))
    assert best == pytest.approx((3, 8, 0.6), abs=0.02)
    assert allowed(model) == [*range(3, 9)]
    assert probabilities(model)[2:8].tolist() == pytest.approx(
        list(constrained_law(*best).values()), abs=0.01
    )
    mean = mean_of(model)
    assert mean_of(move(model, 1.5 * float(model.mean))) == pytest.approx(1.5 * mean, rel=0.1)


def test_every_path_obeys_its_bounds():
    shortest, longest = [2, 1, 3], [5, 2, 3]
    model, graph = bounded_loop(shortest, longest)
    emissions = 30 * torch.randn(40, 1, 3) + torch.randn(40, 50, 3)  # Each favours one state.
    table, tails = model()
    for states in viterbi(emissions, graph, None, table, log_tails=tails).states.tolist():
        for state, visit in itertools.groupby(states):
            assert shortest[state] <= len(list(visit)) <= longest[state]


@pytest.mark.parametrize("lengths", [[1], [9], [2, 3, 2], [12, 7, 15, 9, 11]])
@pytest.mark.parametrize(("shape", "rate", "variance"), [(16, 4, 8), (1.5, 0.2, 1), (90, 30, 3)])
def test_the_formula_is_the_maximum_of_the_posterior(lengths, shape, rate, variance):
    def cost(mean):
        likelihood = stats.norm.logpdf(lengths, mean, variance**0.5).sum()
        return -likelihood - stats.gamma.logpdf(mean, shape, scale=1 / rate)

    prior = DurationPrior(1)
    values = {"shape": shape, "rate": rate, "variance": variance}
    prior.load_state_dict({name: torch.tensor([value]) for name, value in values.items()})
    best = optimize.minimize_scalar(cost, bounds=(0.01, 50), method="bounded").x
    assert float(prior(visits(lengths), torch.zeros(1))) == pytest.approx(best, abs=1e-4)


def test_no_visits_keep_the_mean_and_unlimited_visits_give_their_own():
    means = DurationPrior(2)(visits([7, 10], []) * 1e9, otherwise=torch.tensor([3.0, 3.0]))
    assert means.tolist() == pytest.approx([8.5, 3.0])


def test_the_prior_is_recovered_from_its_speakers():
    generator = np.random.default_rng(0)
    means = generator.gamma(25, 1 / 5, (2000, 1, 1))
    lengths = torch.from_numpy(generator.normal(means, 2**0.5, (2000, 100, 1)))
    prior = DurationPrior(1)
    prior.estimate(*((lengths**power).sum(1) for power in range(3)))
    found = [float(prior.shape), float(prior.rate), float(prior.variance)]
    assert found == pytest.approx([25, 5, 2], rel=0.08)


def test_one_speaker_gives_a_usable_prior():
    prior = DurationPrior(2)
    prior.estimate(*torch.tensor([[[3.0, 0]], [[18.0, 0]], [[108.0, 0]]]))
    means = prior(visits([10], [10]), torch.zeros(2))
    assert 6 - 0.5 < means[0] < 10
    assert means.isfinite().all()


def test_a_table_too_narrow_is_refused():
    with pytest.raises(InputError, match="max_frames"):
        BoundedDurations(3, max_frames=1)
