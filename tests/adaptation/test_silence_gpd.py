from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from adaptkit import Corpus, InputError, Profile, Recognizer, score, train
from adaptkit.adaptation import MAP, Chain, SilenceGPD, silence_gpd
from adaptkit.data import AudioArray, Babble, RecordedNoise, add_noise, fsdd_strings
from adaptkit.language import Grammar
from adaptkit.models import GaussianMixture
from adaptkit.training import EMTrainer, GMMRecipe


@pytest.fixture(scope="module")
def recognizer(digit_model):
    """One that is quick to insert."""
    return Recognizer(digit_model, weights=digit_model.weights.replace(insertion_penalty=-20))


@pytest.fixture(scope="module")
def noisy(digits, digit_model):
    """One speaker's strings, with a second on each side, over other people's voices."""
    rate, own = digit_model.front_end.sample_rate, next(iter(digits.test.by_speaker().values()))
    padded = [
        replace(u, audio=AudioArray(torch.nn.functional.pad(u.load(rate), (rate, rate)), rate))
        for u in list(own)[:4]
    ]
    return add_noise(Corpus(padded), Babble(digits.train, 6), 20)


def profile(method, recognizer, corpus, earlier=None, supervised=False):
    earlier = earlier and {earlier.speaker: earlier}
    return next(iter(method.adapt(recognizer, corpus, earlier, supervised=supervised).values()))


@pytest.mark.parametrize("insertion", ["incentive", "blind"])
@pytest.mark.parametrize("long_term", [True, False])
def test_insertions_fall_and_the_model_stays(insertion, long_term, recognizer, noisy):
    fingerprint, method = recognizer.model.fingerprint(), SilenceGPD(insertion=insertion)
    before = score(noisy, recognizer.recognize(noisy))
    after = score(noisy, replace(method, long_term=long_term).recognize(recognizer, noisy))
    assert after.insertions < before.insertions / 4 and after.errors < before.errors
    assert recognizer.model.fingerprint() == fingerprint


@pytest.mark.parametrize("long_term", [True, False])
def test_only_the_long_term_form_remembers(long_term, recognizer, noisy):
    method, last = SilenceGPD(long_term=long_term), noisy[-1]
    late, alone = (method.recognize(recognizer, part)[last.id] for part in (noisy, [last]))
    assert (late.score == alone.score) != long_term


def test_a_saved_profile_continues_and_a_chain_agrees(recognizer, noisy, tmp_path):
    whole = profile(SilenceGPD(), recognizer, noisy)
    profile(SilenceGPD(), recognizer, list(noisy)[:1]).save(tmp_path / "p")
    parts = profile(SilenceGPD(), recognizer, list(noisy)[1:], Profile.load(tmp_path / "p"))
    assert_close(parts.changes, whole.changes)
    assert parts.frames == whole.frames > 0 and whole.gain > 0
    assert_close(profile(Chain(SilenceGPD()), recognizer, noisy).changes, whole.changes)
    assert (
        profile(Chain(SilenceGPD(), MAP()), recognizer, noisy).changes.keys()
        == whole.changes.keys()
    )


@pytest.mark.parametrize("supervised", [False, True])
def test_only_silence_moves_the_model(supervised, recognizer, noisy, monkeypatch):
    weights, step = [], silence_gpd._Learner._step
    sure = torch.zeros(recognizer.batches([noisy[0]])[0].sizes[0], dtype=torch.bool)
    sure[10:80] = True
    monkeypatch.setattr(silence_gpd, "find_background", lambda *_: sure)
    monkeypatch.setattr(
        silence_gpd._Learner, "_step", lambda *given: weights.append(given[2]) or step(*given)
    )
    profile(SilenceGPD(), recognizer, [noisy[0]], supervised=supervised)
    first = recognizer.model.units.num_speech_columns
    assert weights[0].any() and not any(each[~sure].any() for each in weights)
    assert weights[0][:, first:].min() >= 0 >= weights[0][:, :first].max()


@pytest.mark.parametrize("insertion", ["incentive", "blind"])
def test_a_first_pass_reference_needs_no_end_pointer(insertion, recognizer, noisy, monkeypatch):
    monkeypatch.delattr(silence_gpd, "find_background")
    method = SilenceGPD(reference="first_pass", first_pass_penalty=0, insertion=insertion)
    before = score(noisy, recognizer.recognize(noisy))
    assert score(noisy, method.recognize(recognizer, noisy)).insertions < before.insertions / 2


def test_the_first_pass_learns_only_from_its_own_silence(recognizer, noisy):
    def silence(penalty):
        method = SilenceGPD(reference="first_pass", first_pass_penalty=penalty, incentive=500)
        return profile(method, recognizer, [noisy[0]]).frames

    def expected(penalty):
        own = recognizer.using(weights=recognizer.weights.replace(insertion_penalty=penalty))
        (found,) = own.decode(own.batches([noisy[0]])[0])
        return (found.columns >= own.model.units.num_speech_columns).sum()

    # A prohibitive penalty leaves one word, which stretches over the background.
    assert silence(None) == expected(-20) > expected(1e5) == silence(1e5)


def test_eta_shares_the_pull_among_the_competitors():
    emissions = torch.tensor([[-1.0, -3.0, 0.0]]).expand(30, 3)
    reference, rivals = torch.full((30,), 2), torch.tensor([[0], [1]]).expand(2, 30)
    for eta in (0.1, 2.0):
        pull = silence_gpd._pull(emissions, reference, rivals, rivals >= 0, SilenceGPD(eta=eta))
        # Their leads differ by 2 at each of 30 frames, and are averaged over 40.
        assert (pull[0, 0] / pull[0, 1]).log().item() == pytest.approx(1.5 * eta, rel=1e-4)


def test_no_silence_or_no_competitor_changes_nothing(recognizer, noisy):
    first = noisy[0]
    fixed = Recognizer(recognizer.model, Grammar.sequence(first.words))
    alone = profile(SilenceGPD(), fixed, [first])
    assert not alone.changes and alone.notes == ("1 utterance(s) had no close competitor",)

    rate, earlier = first.audio.sample_rate, profile(SilenceGPD(), recognizer, [first])
    for size in (rate // 12, 5):
        brief = replace(first, audio=AudioArray(first.load(rate)[:size], rate))
        later = profile(SilenceGPD(), recognizer, [brief], earlier)
        assert later.notes == ("1 utterance(s) had no clear silence",)
        assert_close(later.changes, earlier.changes, atol=0, rtol=0)


def test_a_small_step_is_the_variance_scaled_gradient():
    mixture, frames, weights = GaussianMixture(2, 3, 2), torch.randn(9, 3), torch.rand(9, 2)
    for parameter in mixture.parameters():
        torch.nn.init.normal_(parameter, std=0.5)
    weights[:, 0] *= -1
    (mixture(frames[None])[0] * weights).sum().backward()
    stats, background = mixture.statistics(frames, weights)[0], mixture.owners == 1
    with torch.no_grad():
        steps = silence_gpd._gpd_steps(mixture, stats, torch.full((4,), 1e-5), background)
    expected = {
        "means": mixture.variances * mixture.means.grad,
        "log_variances": 2 * mixture.log_variances.grad * background[:, None],
        "logits": mixture.logits.grad * background,
    }
    assert_close(
        {name: step / 1e-5 for name, step in steps.items()}, expected, atol=1e-3, rtol=1e-3
    )


def test_several_background_models_with_full_covariances(digits, noisy, monkeypatch):
    em = EMTrainer(gaussians=1, silence_gaussians=1)
    recipe = GMMRecipe(em=em, iterations=1, silences=(1, 3), covariance="full")
    model = train(digits.train, recipe=recipe, device="cpu")
    eager = Recognizer(model, weights=model.weights.replace(insertion_penalty=-20))
    monkeypatch.setattr(silence_gpd, "_MOST_CELLS", 0)
    before, after = eager.recognize(noisy), SilenceGPD().recognize(eager, noisy)
    assert score(noisy, after).insertions < score(noisy, before).insertions / 4


@pytest.mark.parametrize(
    "settings",
    [
        {"reference": "vad"},
        {"steps": 0},
        {"eta": 0},
        {"first_pass_penalty": -1},
        {"forgetting": 2},
        {"min_confidence": 0.5},
    ],
)
def test_bad_settings(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        SilenceGPD(**settings)


def test_real_digits_in_a_real_background(corpora):
    root, em = corpora / "fsdd", EMTrainer(gaussians=2, silence_gaussians=4)
    corpus = fsdd_strings(root, ["george", "lucas", "theo", "yweweler"], range(6), 3)
    clean = Recognizer(train(corpus, recipe=GMMRecipe(em=em), device="cpu"))
    test = fsdd_strings(root, "jackson", range(2), 1, background_seconds=1.0)
    test = add_noise(test, RecordedNoise(corpora / "noise/cafe.flac"), 25)
    before = score(test, clean.recognize(test))
    after = score(test, SilenceGPD().recognize(clean, test))
    assert after.insertions < before.insertions / 5 and after.errors < before.errors / 2
