import copy

import pytest
import torch
from torch.func import functional_call
from torch.testing import assert_close

from adaptkit import AcousticModel, Recognizer
from adaptkit.adaptation import MAP, LearnedMAP
from adaptkit.adaptation.evidence import Evidence
from adaptkit.data import Corpus
from adaptkit.losses import MMILoss
from adaptkit.models import GaussianMixture, GaussianStats, MixturePrior
from adaptkit.models.estimation import map_means
from adaptkit.training import GMMRecipe, PriorTrainer, TrainingRun

STATES, SIZE = 4, 3


@pytest.fixture
def problem():
    """A random mixture, prior and statistics, in which the last state is unheard."""
    mixture = GaussianMixture(STATES, SIZE, [1, 2, 3, 2]).double().requires_grad_(False)
    for parameter in mixture.parameters():
        parameter.normal_(0, 0.7)
    prior = MixturePrior.from_moments(mixture, torch.randn(3, STATES, SIZE))
    prior.by_feature.data.normal_(0, 0.5)
    prior.by_state.data.normal_(0, 0.5)
    count = torch.tensor([3, 10, 0, 1, 7, 2.5, 0, 0]).double()
    sums = count[:, None] * (mixture.means + torch.randn(8, SIZE))
    return mixture, prior, GaussianStats(count, sums, sums)


def covariance(mixture, prior):
    """Of all the offsets, written out term by term."""
    terms, owners, own = prior.variances(), mixture.owners, prior.by_state.exp()[mixture.owners]
    centers = mixture.sum_by_state(mixture.log_weights.exp()[:, None] * mixture.means)[owners]
    blocks = []
    for f, spread in enumerate(prior.spread):
        smooth, patterns = prior.smooth[owners], prior.patterns[owners]
        center, within = centers[:, f], (mixture.means - centers)[:, f]
        shapes = {
            "bias": spread,
            "smooth": spread * smooth @ smooth.T,
            "patterns": spread * patterns @ patterns.T,
            "state": spread * own * (owners[:, None] == owners),
            "between": center.outer(center),
            "within": within.outer(within),
            "gaussian": (own * mixture.variances[:, f]).diag(),
        }
        blocks.append(sum(terms[name][f] * shape for name, shape in shapes.items()))
    voices = (terms["voices"] * prior.spread).sqrt()[:, None, None] * prior.voices[:, owners]
    return torch.block_diag(*blocks) + voices.flatten(0, 1) @ voices.flatten(0, 1).T


def test_the_update_is_the_mode_of_the_dense_posterior(problem):
    mixture, prior, stats = problem
    dense, count = covariance(mixture, prior), stats.count[:, None]
    precision = (count / mixture.variances).T.flatten()
    pull = ((stats.sum_x - count * mixture.means) / mixture.variances).T.flatten()
    mode = torch.linalg.solve(dense.inverse() + precision.diag(), pull).view(SIZE, -1).T
    assert_close(prior(mixture, stats)["means"], mixture.means + mode)
    assert mode[-2:].abs().min() > 1e-4


def test_without_shared_terms_it_is_ordinary_map(problem):
    mixture, _, stats = problem
    prior = MixturePrior.from_moments(mixture)
    prior.overall.data[:-2] = -60
    expected = map_means(mixture.means, stats, 1 / prior.variances()["gaussian"])
    assert_close(prior(mixture, stats)["means"], expected)


def test_no_frames_change_nothing(problem):
    mixture, prior, stats = problem
    values = prior(mixture, stats * 0)
    assert_close((values["means"], values["logits"]), (mixture.means, mixture.log_weights))


def test_gradients_pass_through_the_update_to_a_likelihood(problem):
    mixture, prior, stats = problem
    frames, names = torch.randn(1, 2, SIZE).double(), dict(prior.named_parameters())

    def likelihood(sums, *values):
        own = GaussianStats(stats.count, sums, sums)
        changes = functional_call(prior, dict(zip(names, values, strict=True)), (mixture, own))
        return functional_call(mixture, changes, frames)

    inputs = stats.sum_x.requires_grad_(), *names.values()
    assert torch.autograd.gradcheck(likelihood, inputs, fast_mode=True)


def test_words_that_were_not_said_gain_too(digits, digit_model):
    recognizer, (first, *others) = Recognizer(digit_model), digits.adapt.by_speaker()["unseen01"]
    unheard = Evidence.collect(recognizer, recognizer.batches(others), supervised=True)
    learned, plain = (
        unheard.log_likelihood(method.adapt(recognizer, [first])["unseen01"].apply(digit_model))
        for method in (LearnedMAP(), MAP())
    )
    assert learned > plain > unheard.log_likelihood(digit_model)


def test_adapting_in_parts_equals_adapting_at_once(digits, digit_model):
    recognizer, speech = Recognizer(digit_model), digits.adapt.by_speaker()["unseen01"][:2]
    method = LearnedMAP()
    whole = method.adapt(recognizer, speech)["unseen01"]
    parts = method.adapt(recognizer, speech[1:], method.adapt(recognizer, speech[:1]))["unseen01"]
    name = "emissions.means"
    assert whole.gain > 0 and (whole.changes[name] - parts.changes[name]).abs().mean() < 0.03


def relearnt(model, corpus, trainer):
    model, run = copy.deepcopy(model), TrainingRun(corpus, model.lexicon)
    del model.priors["mixtures"]
    return GMMRecipe(adaptation=trainer).learn_to_adapt(model, run)


def test_training_adds_a_prior_and_changes_nothing_else(digits, digit_model, tmp_path):
    start = relearnt(digit_model, digits.train, PriorTrainer(episodes=0)).priors["mixtures"]
    trainer = PriorTrainer(episodes=2, loss=MMILoss(scale=0.2))
    model = relearnt(digit_model, digits.train, trainer)
    assert (model.priors["mixtures"].overall - start.overall).abs().min() > 0.01
    assert all(parameter.grad is None for parameter in model.parameters())
    model.save(tmp_path / "model")
    assert AcousticModel.load(tmp_path / "model").fingerprint() == model.fingerprint()
    del model.priors["mixtures"]
    assert model.fingerprint() == relearnt(digit_model, digits.train, None).fingerprint()


@pytest.mark.parametrize(("speakers", "utterances"), [(1, 4), (2, 1), (2, 2)])
def test_very_few_speakers_still_give_a_prior(digits, digit_model, speakers, utterances):
    groups = list(digits.train.by_speaker().values())[:speakers]
    corpus = Corpus(utterance for own in groups for utterance in own[:utterances])
    model = relearnt(digit_model, corpus, PriorTrainer(episodes=2))
    (profile,) = LearnedMAP().adapt(Recognizer(model), digits.adapt[:1]).values()
    assert profile.gain > 0 and not profile.notes


def test_a_model_without_a_prior_gets_a_general_one(digits, digit_model):
    model = relearnt(digit_model, digits.train, None)
    (profile,) = LearnedMAP().adapt(Recognizer(model), digits.adapt[:1]).values()
    assert profile.gain > 0 and "general" in profile.notes[0]
