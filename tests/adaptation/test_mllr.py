from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

from adaptkit import Recognizer
from adaptkit.adaptation import MLLR
from adaptkit.errors import InputError
from adaptkit.models import GaussianMixture, GaussianStats
from adaptkit.models.regression import expected_statistics, regression_tree
from adaptkit.models.transforms import STRUCTURES, feature_transform

SIZE, STATES = 6, 60


@pytest.fixture
def mixture():
    """Two well-separated halves."""
    mixture = GaussianMixture(STATES, SIZE).requires_grad_(False)
    mixture.means.normal_()[: STATES // 2, 0] += 20
    mixture.log_variances.normal_(0, 0.5)
    return mixture


def adapt(method, mixture, targets, counts):
    """The means and the note, given ``counts`` frames that average ``targets``."""
    units, counts = SimpleNamespace(num_speech_columns=STATES), counts.double()
    model = SimpleNamespace(mixture=mixture, units=units, feature_blocks=3, device="cpu")
    sums = counts[:, None] * targets
    evidence = SimpleNamespace(gaussians=lambda _: GaussianStats(counts, sums, sums), notes=[])
    return method.update(model, evidence, {}).get("emissions.means"), evidence.notes[0]


def planted(means):
    return means @ (torch.eye(SIZE) + 0.2 * torch.randn(SIZE, SIZE)) + torch.randn(SIZE)


def test_a_planted_transform_reaches_the_unheard_gaussians(mixture):
    targets, counts = planted(mixture.means), 20 * (torch.arange(STATES) % 2)
    assert_close(adapt(MLLR(classes=1), mixture, targets, counts)[0], targets, atol=1e-3, rtol=0)


def test_each_class_recovers_its_own_transform_once_it_has_the_data(mixture):
    targets = torch.cat([planted(half) for half in mixture.means.chunk(2)])
    means, note = adapt(MLLR(classes=2), mixture, targets, torch.full((STATES,), 10))
    assert_close(means, targets, atol=1e-3, rtol=0)
    assert note == "MLLR: 2 full transform(s)"
    _, note = adapt(MLLR(classes=2), mixture, targets, torch.full((STATES,), 5))
    assert note == "MLLR: 1 full transform(s)"


def test_each_richer_form_raises_the_likelihood(mixture):
    targets, counts = mixture.means + torch.randn(STATES, SIZE), 1 + 50 * torch.rand(STATES)
    methods = [MLLR(classes=1, structure=name) for name in reversed(STRUCTURES)] + [MLLR()]
    results = [mixture.means] + [adapt(method, mixture, targets, counts)[0] for method in methods]
    costs = [(counts @ ((means - targets).square() / mixture.variances)).sum() for means in results]
    assert (torch.stack(costs).diff() < 0).all()


def test_the_form_backs_off_as_data_shrinks(mixture):
    for frames, said in [(100, "block"), (70, "diagonal"), (40, "bias"), (20, "too few")]:
        counts = torch.full((STATES,), frames / STATES)
        assert said in adapt(MLLR(), mixture, mixture.means, counts)[1]


def test_singular_statistics_give_a_simpler_transform_and_a_warning(mixture, caplog):
    counts = 1000 * (torch.arange(STATES) == 40)
    means, note = adapt(MLLR(), mixture, mixture.means + 1, counts)
    assert "bias" in note and "singular" in caplog.text
    assert_close(means, mixture.means + 1)


def test_identical_points_make_one_class():
    assert len(regression_tree(torch.ones(5, 3), 4)) == 1


def test_a_models_own_statistics_are_fitted_best_by_the_identity(mixture):
    free, start = torch.ones(SIZE, SIZE + 1).bool(), torch.eye(SIZE, SIZE + 1)
    found = feature_transform(expected_statistics(mixture, 40), free, 1.5 * start, sweeps=30)
    assert_close(found.float(), start, atol=1e-3, rtol=0)


def test_speech_gains_likelihood(digits, digit_model):
    profiles = MLLR().adapt(Recognizer(digit_model), digits.adapt)
    assert all(profile.gain > 1 for profile in profiles.values())


@pytest.mark.parametrize("wrong", [{"classes": 0}, {"structure": "x"}, {"frames_per_weight": 0}])
def test_wrong_settings_are_refused(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        MLLR(**wrong)
