import logging
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from adaptkit import InputError, Recognizer
from adaptkit.adaptation import MAP, Evidence
from adaptkit.data import AudioArray, Corpus
from adaptkit.models import GaussianMixture
from adaptkit.models.estimation import map_covariances, map_means, map_weights

EVERYTHING = {"weight": 15.0, "covariance_weight": 50.0, "mixture_weight": 10.0}


@pytest.fixture(scope="module")
def recognizer(digit_model):
    return Recognizer(digit_model)


@pytest.fixture(scope="module")
def speech(digits):
    return next(iter(digits.adapt.by_speaker().values()))


def random_mixture(covariance, size=1):
    mixture = GaussianMixture(1, 3, size, covariance).double().requires_grad_(False)
    for parameter in mixture.parameters():
        parameter.normal_(std=0.5)
    return mixture


def statistics(mixture, frames):
    ones = torch.ones(len(frames), dtype=frames.dtype)
    return mixture.statistics(frames, ones, torch.zeros(len(frames), dtype=torch.int64))[0]


def estimates(mixture, stats, alpha=15, beta=50):
    covariances = map_covariances(mixture.means, mixture.covariances, stats, alpha, beta)
    return map_means(mixture.means, stats, alpha), covariances


def evidence_of(recognizer, corpus):
    return Evidence.collect(recognizer, recognizer.batches(corpus), supervised=True)


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_no_data_returns_the_prior(covariance):
    mixture = random_mixture(covariance, size=2)
    stats = mixture.blank_statistics()
    assert_close(estimates(mixture, stats), (mixture.means, mixture.covariances))
    assert_close(map_weights(mixture, stats, 10), mixture.log_weights.exp())


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_unlimited_data_gives_the_ml_estimate(covariance):
    mixture = random_mixture(covariance)
    frames = torch.randn(40, 3, dtype=torch.float64) @ torch.randn(3, 3, dtype=torch.float64) + 2
    means, covariances = estimates(mixture, statistics(mixture, frames) * 1e10)
    expected = frames.T.cov(correction=0)
    assert_close(means[0], frames.mean(0))
    assert_close(covariances[0], expected if covariance == "full" else expected.diag())


def test_unlimited_data_gives_the_ml_weights():
    mixture = random_mixture("diagonal", size=2)
    mixture.means.copy_(torch.tensor([[-50.0], [50.0]]))
    stats = statistics(mixture, mixture.means[[0, 1, 1, 1]]) * 1e10
    assert map_weights(mixture, stats, 10).tolist() == pytest.approx([0.25, 0.75])


def test_one_batch_equals_the_papers_frame_by_frame_recursion():
    mixture, alpha, beta = random_mixture("full"), 15, 50
    frames = torch.randn(30, 3, dtype=torch.float64) + 1
    mean, covariance = mixture.means[0], mixture.covariances[0]
    for n, x in enumerate(frames, 1):
        new = ((alpha + n - 1) * mean + x) / (alpha + n)
        covariance = (
            x.outer(x)
            - (alpha + n) * new.outer(new)
            + (beta + n - 1) * covariance
            + (alpha + n - 1) * mean.outer(mean)
        ) / (beta + n)
        mean = new
    means, covariances = estimates(mixture, statistics(mixture, frames), alpha, beta)
    assert_close((means[0], covariances[0]), (mean, covariance))
    mixture.load_state_dict(mixture.encode(means, covariances), strict=False)
    assert_close(mixture.covariances[0], covariance)


def test_means_and_weights_equal_kaldis(recognizer, speech):
    kaldi = pytest.importorskip("kaldi_hmm_gmm")
    model, evidence = recognizer.model, evidence_of(recognizer, speech[:4])
    mixture, theirs = model.mixture, kaldi.AmDiagGmm()
    means, variances, weights = (
        part.detach().numpy()
        for part in (mixture.means, mixture.variances, mixture.log_weights.exp())
    )
    for state in range(mixture.num_states):
        own = (mixture.owners == state).numpy()
        gmm = kaldi.DiagGmm(int(own.sum()), mixture.num_features)
        gmm.set_weights(weights[own])
        gmm.set_invvars_and_means(1 / variances[own], means[own])
        gmm.compute_gconsts()
        theirs.add_pdf(gmm)
    flags = kaldi.str_to_gmm_flags("mw")
    sums = kaldi.AccumAmDiagGmm()
    sums.init(theirs, kaldi.GmmUpdateFlags.kGmmAll)
    for batch, columns, *_ in evidence:
        real = columns >= 0
        for frame, state in zip(batch.features[real].numpy(), columns[real].tolist(), strict=True):
            sums.accumulate_for_gmm(theirs, frame, state, 1.0)
    options = kaldi.MapDiagGmmOptions(mean_tau=7.0, weight_tau=4.0)
    kaldi.map_am_diag_gmm_update(options, sums, flags, theirs)

    ours = model.adapted(MAP(weight=7, mixture_weight=4).update(model, evidence, {})).mixture
    gmms = [theirs.get_pdf(state) for state in range(mixture.num_states)]
    assert (ours.means - mixture.means).abs().max() > 0.5
    np.testing.assert_allclose(
        ours.means.detach(), np.concatenate([gmm.means for gmm in gmms]), atol=1e-3
    )
    np.testing.assert_allclose(
        ours.log_weights.exp().detach(), np.concatenate([gmm.weights for gmm in gmms]), atol=1e-3
    )


@pytest.mark.parametrize("min_samples", [1, 4])
def test_chunks_equal_one_batch(recognizer, speech, min_samples):
    method, model, state = MAP(**EVERYTHING, min_samples=min_samples), recognizer.model, {}
    for chunk in (speech[:1], speech[1:4], speech[4:]):
        changes = method.update(model, evidence_of(recognizer, chunk), state)
    assert set(changes) == {"emissions.means", "emissions.log_variances", "emissions.logits"}
    whole = method.update(model, evidence_of(recognizer, speech), {})
    assert_close(changes, whole, atol=1e-4, rtol=1e-4)


def test_a_word_waits_for_its_minimum_of_samples(recognizer, speech):
    model, words = recognizer.model, [word for u in speech[:4] for word in u.words]
    (profile,) = MAP(min_samples=2).adapt(recognizer, speech[:4]).values()
    moved = (profile.changes["emissions.means"] != model.mixture.means).any(1)
    adapted = {model.units.names[state] for state in model.mixture.owners[moved]} - {""}
    assert adapted == {word for word in words if words.count(word) >= 2}
    assert 0 < len(adapted) < len(set(words))
    assert f"{10 - len(adapted)} of 10 units" in profile.notes[0]


def test_labels_made_beforehand_are_those_of_a_first_pass(recognizer, speech):
    unknown = Corpus(replace(u, words=None) for u in speech)
    first = recognizer.recognize(unknown)
    labeled = Corpus(replace(u, words=first[u.id].words) for u in speech)
    (unsupervised,) = MAP().adapt(recognizer, unknown, supervised=False).values()
    (supervised,) = MAP().adapt(recognizer, labeled).values()
    assert_close(unsupervised.changes, supervised.changes)


def test_alternating_labels_each_utterance_with_the_latest_model(recognizer, speech):
    model, changes, state = recognizer.model, {}, {}
    for utterance in speech[:5]:
        latest = recognizer.using(model.adapted(changes))
        evidence = Evidence.collect(latest, latest.batches([utterance]), supervised=False)
        changes = MAP().update(model, evidence, state)
    alternating, beforehand = (
        MAP(alternate=alternate).adapt(recognizer, speech[:5], supervised=False)[speech[0].speaker]
        for alternate in (True, False)
    )
    assert_close(alternating.changes, changes)
    assert alternating.frames == beforehand.frames
    assert not torch.allclose(beforehand.changes["emissions.means"], changes["emissions.means"])


def test_doubtful_words_are_left_out_or_weighted(recognizer, speech):
    unsure = recognizer.using(weights=recognizer.weights.replace(posterior_scale=0.005))
    (hypothesis,) = unsure.recognize(speech[:1], confidence=True).values()
    sure = np.array(hypothesis.confidences)
    lengths, frames = np.diff(hypothesis.spans)[:, 0], len(hypothesis.columns)
    gated, weighted = (
        method.adapt(unsure, speech[:1], supervised=False)[speech[0].speaker]
        for method in (MAP(min_confidence=sure.max()), MAP(confidence_power=2))
    )
    assert gated.frames == frames - lengths[sure < sure.max()].sum() < frames
    assert weighted.frames == pytest.approx(frames - lengths @ (1 - sure**2))


@pytest.mark.parametrize("alternate", [False, True])
def test_using_no_frames_says_so_and_why(recognizer, speech, caplog, alternate):
    clipped = [replace(u, audio=AudioArray(u.audio.read()[:400], 8000)) for u in speech[:2]]
    with caplog.at_level(logging.WARNING):
        (profile,) = MAP(alternate=alternate).adapt(recognizer, clipped).values()
    assert not profile.changes
    assert "used no frames" in caplog.text
    assert all(f"{u.id}: too short for its transcript" in caplog.text for u in clipped)


def test_a_profile_is_refused_by_another_model(recognizer, speech):
    profiles = MAP().adapt(recognizer, speech[:1])
    other = Recognizer(recognizer.model.adapted(profiles[speech[0].speaker].changes))
    with pytest.raises(InputError, match="another model"):
        other.recognize(speech[:1], profiles)
    with pytest.raises(InputError, match="another model"):
        MAP().adapt(other, speech[:1], profiles)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("weight", 0),
        ("weight", None),
        ("weight", "ten"),
        ("covariance_weight", float("inf")),
        ("mixture_weight", float("nan")),
        ("min_samples", 0),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(InputError, match=name):
        MAP(**{name: value})
