import copy

import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from adaptkit.models import GaussianMixture
from adaptkit.models.estimation import blend_mixtures, split_mixture, update_mixture

KINDS = pytest.mark.parametrize("covariance", ["diagonal", "full"])
TYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def drawn(covariance, dtype=torch.float64):
    mixture = GaussianMixture(3, 4, [1, 3, 2], covariance).to(dtype)
    for parameter in mixture.parameters():
        parameter.data.normal_(0, 0.5)
    return mixture


def weighted_densities(mixture, frames):
    """(N, G), by torch.distributions."""
    covariances = mixture.covariances
    matrices = covariances.diag_embed() if covariances.dim() == 2 else covariances
    weights = torch.cat([part.log_softmax(0) for part in mixture.logits.split(mixture.sizes)])
    return MultivariateNormal(mixture.means, matrices).log_prob(frames[:, None]) + weights


@KINDS
@TYPES
def test_scores_and_gradients_match_torch_distributions(covariance, dtype):
    mixture, frames = drawn(covariance, dtype), torch.randn(300, 4, dtype=dtype).requires_grad_()
    parts = weighted_densities(mixture, frames).split(mixture.sizes, 1)
    expected, scores = torch.stack([p.logsumexp(1) for p in parts], 1), mixture(frames[None])[0]
    assert_close(scores, expected, atol=1e-3, rtol=1e-4)
    inputs, weights = [frames, *mixture.parameters()], torch.randn_like(scores)
    ours, theirs = (torch.autograd.grad(each, inputs, weights) for each in (scores, expected))
    assert_close(ours, theirs, atol=2e-3, rtol=1e-3)


def test_padding_changes_no_real_frame():
    mixture, features = drawn("diagonal", torch.float32), torch.randn(2, 9, 4)
    features[1, 5:] = torch.nan
    assert_close(mixture(features, torch.tensor([9, 5]))[1, :5], mixture(features[1:, :5])[0])


@KINDS
def test_scoring_some_states_or_cells_gives_what_scoring_all_does(covariance):
    sizes = torch.randint(1, 15, (400,)).tolist()  # Enough for several runs of the kernel.
    mixture, features = GaussianMixture(400, 9, sizes, covariance), torch.randn(2, 300, 9)
    mixture.means.data.normal_()
    lengths, wanted = torch.tensor([300, 270]), torch.rand(2, 400) < 0.3
    whole = copy.deepcopy(mixture).double()(features.double()).float()
    read = wanted[:, None] & (torch.arange(300) < lengths[:, None])[..., None]
    assert_close(mixture.score(features, lengths, wanted.numpy())[read], whole[read])
    frames, columns = torch.randint(570, (500,)), torch.randint(400, (500,))
    ours = mixture.score_cells(features.requires_grad_(), lengths, frames, columns)
    theirs = mixture(features).flatten(0, 1)[frames, columns]
    inputs, weights = [features, *mixture.parameters()], torch.randn(500)
    assert_close(ours, theirs)
    gradients = [torch.autograd.grad(each, inputs, weights) for each in (ours, theirs)]
    assert_close(*gradients, atol=1e-4, rtol=1e-4)


@KINDS
def test_encode_gives_back_the_parameters(covariance):
    mixture, twin = drawn(covariance), GaussianMixture(3, 4, [1, 3, 2], covariance).double()
    values = mixture.means, mixture.covariances, mixture.log_weights.exp()
    twin.load_state_dict(twin.encode(*values))
    assert_close((twin.means, twin.covariances, twin.log_weights.exp()), values)


@KINDS
@TYPES
def test_statistics_are_posterior_weighted_sums(covariance, dtype):
    mixture, frames = drawn(covariance, dtype), torch.randn(50, 4, dtype=dtype)
    columns, weights = torch.randint(-1, 3, (50,)), torch.rand(50, dtype=dtype)
    parts = weighted_densities(mixture, frames).detach().split(mixture.sizes, 1)
    shares = torch.cat([part.softmax(1) for part in parts], 1) * weights[:, None]
    shares, x = (shares * (columns[:, None] == mixture.owners)).double(), frames.double()
    squares = torch.einsum("ng,ni,nj->gij", shares, x, x)
    squares = squares if covariance == "full" else squares.diagonal(dim1=1, dim2=2)
    posteriors = weights[:, None] * (columns[:, None] == torch.arange(3))
    for arguments in ((weights, columns), (posteriors,)):
        stats, _ = mixture.statistics(frames, *arguments)
        assert_close(stats.tensors, (shares.sum(0), shares.T @ x, squares), atol=1e-4, rtol=1e-4)


@KINDS
def test_a_state_without_data_keeps_its_parameters_and_a_constant_is_floored(covariance):
    mixture, frames = drawn(covariance), torch.randn(200, 4, dtype=torch.float64)
    frames[:, 0] = 7
    before = {name: value.clone() for name, value in mixture.state_dict().items()}
    stats, _ = mixture.statistics(frames, torch.ones(200), torch.zeros(200, dtype=torch.int64))
    assert update_mixture(mixture, stats, torch.full((4,), 0.1)) == (1, 5)
    for name, value in mixture.state_dict().items():
        assert_close(value[1:], before[name][1:])
    assert_close(mixture.means[0], frames.mean(0))
    assert_close(mixture.variances[0, 1:], frames[:, 1:].var(0, correction=0))
    assert mixture.variances[0, 0].item() == pytest.approx(0.1)


def test_splitting_keeps_each_states_weight_and_mean():
    def state_means(mixture):
        return mixture.sum_by_state(mixture.log_weights.exp()[:, None] * mixture.means)

    mixture = drawn("diagonal")
    grown = split_mixture(mixture, [8, 4, 1])
    assert grown.sizes == [2, 4, 2]
    assert_close(state_means(grown), state_means(mixture))


@KINDS
def test_blending_mixes_each_state_with_its_parent(covariance):
    own, shared, frames = drawn(covariance), drawn(covariance), torch.randn(1, 9, 4).double()
    expected = 0.75 * own(frames).exp() + 0.25 * shared(frames).exp()[..., [1, 1, 0]]
    assert_close(blend_mixtures(own, shared, [1, 1, 0], 0.25)(frames), expected.log())
