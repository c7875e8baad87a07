"""Every search against brute force."""

import math

import pytest
import torch
from hypothesis import given
from torch.testing import assert_close

from adaptkit.search import log_partition, nbest, viterbi
from tests.search.cases import counts, draws, enumerate_paths, gradients, random_case, seeds


def check_path(case, item, expected, score, states, arcs):
    """The path must be a real one that scores what is expected. Others may tie with it."""
    assert score.item() == pytest.approx(expected, abs=1e-9)
    if expected == -math.inf:
        assert (states == -1).all() and (arcs == -1).all()
        return None
    length = int(case.lengths[item])
    assert (states[length:] == -1).all()
    key = tuple(states[:length].tolist()), tuple(arcs[arcs >= 0].tolist())
    same = [p for p in enumerate_paths(case, item) if (p.states, p.arcs) == key]
    assert same[0].score == pytest.approx(expected, abs=1e-9)
    return same[0]


@draws(40, interpreted=6)
def test_viterbi_finds_the_best_path_and_its_counts(backend, seed):
    case = random_case(seed)
    check_best(case, case.run(viterbi, backend))


@given(seed=seeds)
def test_a_wide_beam_finds_the_best_path_and_its_counts(seed):
    case = random_case(seed)
    check_best(case, case.run(viterbi, "numba", beam=1e3))


def check_best(case, best):
    for item in range(3):
        paths = enumerate_paths(case, item)
        expected = paths[0].score if paths else -math.inf
        check_path(case, item, expected, best.score[item], best.states[item], best.arcs[item])
    # A score is linear in its inputs, so the counts must give it back, whichever tie was chosen.
    found = gradients(best.score, case.leaves)
    rebuilt = sum((g * x)[g != 0].sum() for g, x in zip(found, case.leaves, strict=True))
    assert_close(rebuilt, best.score[best.score.isfinite()].sum())
    assert found[0].sum() == case.lengths[best.score.isfinite()].sum()


@draws(40, interpreted=6)
def test_log_partition_sums_all_paths_and_gives_their_posteriors(backend, seed):
    case = random_case(seed)
    total = case.run(log_partition, backend)
    scale, weighted = total.new_tensor([1.0, -2.0, 0.5]), []
    for item in range(3):
        paths = enumerate_paths(case, item)
        expected = torch.tensor([p.score for p in paths], dtype=torch.float64).logsumexp(0).item()
        assert total[item].item() == pytest.approx(expected, abs=1e-9)
        weighted += [(scale[item].item() * math.exp(p.score - expected), p) for p in paths]
    assert_close(gradients(total, case.leaves, scale), counts(case, weighted))


@given(seed=seeds)
def test_nbest_lists_the_best_path_of_each_string(seed):
    case = random_case(seed)
    found = case.run(nbest, count=5)
    for item in range(3):
        strings = {}
        for path in enumerate_paths(case, item):
            strings.setdefault(path.labels, path.score)
        expected = [*strings.values(), *[-math.inf] * 5][:5]
        parts = zip(expected, found.score[item], found.states[item], found.arcs[item], strict=True)
        paths = [path for part in parts if (path := check_path(case, item, *part))]
        assert len({path.labels for path in paths}) == len(paths) == min(5, len(strings))


@given(seed=seeds)
def test_a_beam_widens_until_it_finds_a_path_if_there_is_one(seed):
    case = random_case(seed, frames=12, states=8)
    exact, pruned = case.run(viterbi, "numba"), case.run(viterbi, "numba", beam=1e-3)
    assert torch.equal(exact.score.isfinite(), pruned.score.isfinite())
    assert (pruned.score <= exact.score + 1e-9).all()
