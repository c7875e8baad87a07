"""The mixtures' Triton kernels, under the same watch as the search's."""

from functools import cache

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

from adaptkit.models import GaussianMixture, mixture_tensors, mixtures
from adaptkit.search import gpu
from tests.search.cases import DEVICE, Allocations

pytest.importorskip("triton")

from adaptkit.models import mixture_triton

CLOSE = {"atol": 2e-3, "rtol": 1e-4, "check_dtype": False}


@pytest.fixture
def fused(monkeypatch):
    """Take the tests' device for a GPU."""
    monkeypatch.setattr(mixture_tensors, "_GPU_TYPES", (DEVICE, "meta"))
    monkeypatch.setattr(mixtures, "_arithmetic", lambda frames: mixture_tensors)
    for name in ("_fault", "_warn_once"):
        monkeypatch.setattr(gpu, name, cache(getattr(gpu, name).__wrapped__))


@pytest.fixture
def trusted(fused, monkeypatch):
    monkeypatch.setattr(gpu, "trusted", lambda *_: True)


def drawn(states, features, covariance="diagonal"):
    mixture = GaussianMixture(states, features, [1 + n % 3 for n in range(states)], covariance)
    for parameter in mixture.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    return mixture.to(DEVICE)


def by_definition(mixture, frames):
    covariances = mixture.covariances.double()
    covariances = covariances if covariances.dim() == 3 else covariances.diag_embed()
    normal = torch.distributions.MultivariateNormal(mixture.means.double(), covariances)
    densities = normal.log_prob(frames.double()[..., None, :]) + mixture.log_weights
    return torch.stack([part.logsumexp(-1) for part in densities.split(mixture.sizes, -1)], -1)


@pytest.mark.usefixtures("trusted")
@pytest.mark.parametrize(
    ("states", "features", "covariance", "frames"), [(67, 9, "diagonal", 66), (3, 15, "full", 2)]
)
def test_scores_and_gradients_are_those_of_the_definition(states, features, covariance, frames):
    mixture = drawn(states, features, covariance)
    speech = torch.randn(1, frames, features, device=DEVICE, requires_grad=True)
    weights = torch.randn(1, frames, states, device=DEVICE)
    weights[:, 32:64] = 0
    pair = mixture(speech), by_definition(mixture, speech)
    assert_close(*pair, **CLOSE)
    leaves = [speech, *mixture.parameters()]
    assert_close(*(torch.autograd.grad((s * weights).sum(), leaves) for s in pair), **CLOSE)


@pytest.mark.usefixtures("trusted")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["fused", "plain"])
def test_each_item_scores_only_its_wanted_states(dtype):
    mixture, speech = drawn(5, 2).to(dtype), torch.randn(3, 4, 2, device=DEVICE)
    wanted = np.array([[1, 0, 0, 1, 1], [0, 0, 0, 0, 0], [0, 1, 0, 0, 0]], bool)
    mask = torch.tensor(wanted, device=DEVICE)[:, None]
    pair = mixture.score(speech, None, wanted), by_definition(mixture, speech) * mask
    assert_close(*pair, **CLOSE)
    assert_close(*(torch.autograd.grad(s.sum(), mixture.means) for s in pair), **CLOSE)


@pytest.mark.usefixtures("trusted")
def test_soft_and_aligned_statistics_agree():
    mixture, speech = drawn(4, 2), torch.randn(9, 2, device=DEVICE)
    columns, weights = torch.randint(4, (9,), device=DEVICE), torch.rand(9, device=DEVICE)
    posteriors = torch.nn.functional.one_hot(columns, 4) * weights[:, None]
    inputs = (speech, posteriors, None), (speech, weights, columns)
    (soft, one), (hard, other) = (mixture.statistics(*own) for own in inputs)
    assert_close((*soft.tensors, one), (*hard.tensors, other), **CLOSE)
    assert_close(*(mixture.transform_statistics(*own, speech).tensors for own in inputs), **CLOSE)
    expected = by_definition(mixture, speech).gather(1, columns[:, None])[:, 0]
    assert_close(other, (weights * expected).sum(), **CLOSE)
    cells = mixture.score_cells(speech[None], None, torch.arange(9, device=DEVICE), columns)
    assert_close(cells, expected, **CLOSE)


@pytest.mark.usefixtures("fused")
@pytest.mark.parametrize("sound", [True, False])
def test_the_kernels_are_tried_before_they_are_trusted(sound, monkeypatch, caplog):
    if not sound:
        monkeypatch.setattr(mixture_triton, "sums_by_frame", lambda inputs: 0 * inputs[0])
    mixture, speech = drawn(2, 2), torch.randn(1, 3, 2, device=DEVICE, requires_grad=True)
    pair = mixture(speech), by_definition(mixture, speech)
    assert_close(*(torch.autograd.grad(s.sum(), speech) for s in pair), **CLOSE)
    assert ("wrong answer" in caplog.text) != sound


@pytest.fixture
def large():
    """2,000 states of 16 Gaussians and 8,000 frames, with no values that could be read."""
    return GaussianMixture(2000, 39, 16).to("meta"), torch.empty(5, 1600, 39, device="meta")


@pytest.mark.usefixtures("trusted")
def test_scoring_and_its_gradient_keep_nothing_for_each_frame_and_gaussian(large, monkeypatch):
    (mixture, speech), grids = large, []
    monkeypatch.setattr(mixture_triton, "_launch", lambda _, grid, *a, **k: grids.append(grid))
    with Allocations() as allocations:
        scores = mixture(speech)
    assert allocations.total < 3 * scores.nbytes
    with Allocations() as allocations:
        scores.sum().backward()
    assert allocations.total < 4 * scores.nbytes and len(grids) == 2
    mixture.score(speech, None, np.tile(np.arange(2000) % 8 == 0, (5, 1)))
    assert grids[0][1] == 8 * grids[2][1]


def test_aligned_statistics_touch_only_the_aligned_states(large):
    mixture, speech = large
    columns = torch.empty(5, 1600, dtype=torch.int64, device="meta")
    with Allocations() as allocations, FlopCounterMode(display=False) as counter:
        mixture.statistics(speech, columns >= 0, columns)
    assert counter.get_total_flops() == 2 * 8000 * 16 * 80
    assert allocations.total < 300e6
