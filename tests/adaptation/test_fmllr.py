import pytest
import torch
from torch.testing import assert_close

from adaptkit import Recognizer
from adaptkit.adaptation import FMLLR, MAP, Chain
from adaptkit.models import GaussianMixture
from adaptkit.models.transforms import choose_structure, feature_objective, feature_transform

SIZE = 6


def distorted(count, matrix, bias):
    """Statistics of frames that [matrix, bias] turns into samples of the model."""
    mixture = GaussianMixture(30, SIZE).double()
    mixture.means.data.normal_(0, 2)
    mixture.log_variances.data.normal_(-1, 0.5)
    columns = torch.arange(count) % 30
    clean = mixture.means[columns] + mixture.variances[columns].sqrt() * torch.randn(count, SIZE)
    frames = ((clean - bias) @ matrix.double().pinverse().T).detach()
    return mixture.transform_statistics(frames, torch.ones(count), columns, frames)


def test_a_planted_transform_is_recovered():
    matrix, bias = torch.eye(SIZE) + 0.2 * torch.randn(SIZE, SIZE), torch.randn(SIZE)
    stats = distorted(30000, matrix, bias)
    found = feature_transform(stats, choose_structure(stats, 3, 20).free)
    assert_close(found.float(), torch.cat([matrix, bias[:, None]], 1), atol=0.03, rtol=0)


@pytest.mark.parametrize("name", ["full", "block", "diagonal", "bias"])
def test_each_sweep_raises_the_objective_until_its_gradient_vanishes(name):
    stats = distorted(600, torch.eye(SIZE) + 0.2 * torch.randn(SIZE, SIZE), torch.randn(SIZE))
    free = choose_structure(stats, 3, 20, name).free
    steps = [torch.eye(SIZE, SIZE + 1).double()]
    for _ in range(15):
        steps.append(feature_transform(stats, free, steps[-1], sweeps=1))
    gains = feature_objective(stats, torch.stack(steps)).diff()
    assert gains[0] > 1 and (gains > -1e-6).all()
    last = steps[-1].requires_grad_()
    assert torch.autograd.grad(feature_objective(stats, last), last)[0][free].abs().max() < 1e-3
    assert torch.equal(last[~free], steps[0][~free])


def test_the_form_backs_off_as_data_shrinks():
    forms = [
        choose_structure(distorted(n, torch.eye(SIZE), 0), 3, 20) for n in (140, 60, 40, 20, 9)
    ]
    assert [form and form.name for form in forms] == ["full", "block", "diagonal", "bias", None]


def test_singular_statistics_give_a_simpler_transform_and_a_warning(digits, digit_model, caplog):
    scale = digit_model.front_end.scale * (torch.arange(39) != 3)
    recognizer = Recognizer(digit_model.adapted({"front_end.scale": scale}))
    speech = digits.adapt.by_speaker()["unseen01"]
    profile = FMLLR().adapt(recognizer, speech)["unseen01"]
    assert "singular" in caplog.text and profile.notes == ("fMLLR: bias transform",)
    assert profile.changes["speaker_transform"].isfinite().all()


def test_a_chain_gains_more_than_its_first_step(digits, digit_model):
    recognizer, speech = Recognizer(digit_model), digits.adapt.by_speaker()["unseen01"]
    alone = FMLLR().adapt(recognizer, speech)["unseen01"]
    both = Chain(FMLLR(), MAP()).adapt(recognizer, speech)["unseen01"]
    assert 0 < alone.gain < both.gain
    assert_close(both.changes["speaker_transform"], alone.changes["speaker_transform"])
