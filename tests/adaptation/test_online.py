import pickle
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from adaptkit import InputError, Profile, Recognizer
from adaptkit.adaptation import MAP, Chain, DurationMAP, Evidence, Learner, OnlineMAP
from adaptkit.adaptation.running import RunningMeans
from adaptkit.data import AudioArray, Corpus
from adaptkit.models import GaussianMixture, GaussianStats

MEANS = "emissions.means"


@pytest.fixture(scope="module")
def recognizer(digit_model):
    return Recognizer(digit_model)


@pytest.fixture(scope="module")
def speech(digits):
    return next(iter(digits.adapt.by_speaker().values()))[:7]


def untranscribed(corpus):
    return Corpus(replace(utterance, words=None) for utterance in corpus)


def fed(method, recognizer, corpus, start="someone"):
    stream = method.stream(recognizer, start)
    return stream, [stream.feed(utterance) for utterance in corpus]


def assert_same(one, other):
    assert_close((one.changes, one.state), (other.changes, other.state), atol=0, rtol=0)
    assert (one.frames, one.gain, one.notes) == (other.frames, other.gain, other.notes)


def test_each_update_is_map_with_the_last_result_as_its_prior(recognizer, speech):
    stream, _ = fed(OnlineMAP(weight=20, every=3, accept="always"), recognizer, speech)
    results = [recognizer]
    for block in (speech[:3], speech[3:6], speech[6:]):
        (profile,) = MAP(weight=20).adapt(results[-1], block, supervised=False).values()
        results.append(results[-1].adapted(profile))
    close = {"atol": 1e-4, "rtol": 1e-4}
    assert_close(stream.recognizer.model.mixture.means, results[2].model.mixture.means, **close)
    assert_close(stream.profile.changes[MEANS], results[3].model.mixture.means, **close)


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_the_gain_is_that_of_the_likelihood(recognizer, speech, covariance):
    model, old = recognizer.model.adapted({}), recognizer.model.mixture
    model.emissions = GaussianMixture(old.num_states, old.num_features, 1, covariance)
    for parameter in model.emissions.parameters():
        parameter.data.normal_(std=0.05)
    evidence = Evidence.collect(recognizer, recognizer.batches(speech[:2]), supervised=True)
    running = RunningMeans.start(model).plus(evidence.gaussians(model))
    means = running.updated(model, 10).means(model)
    gained = evidence.log_likelihood(model.adapted({MEANS: means})) - evidence.log_likelihood(model)
    assert running.gain(model, means) == pytest.approx(gained / evidence.frames, rel=1e-3)


@pytest.mark.parametrize("accept", ["verified", "confident"])
@pytest.mark.parametrize("stop", [0, 3, 4])
def test_a_resumed_stream_is_identical(recognizer, speech, tmp_path, accept, stop):
    method = OnlineMAP(every=3, accept=accept)
    whole, expected = fed(method, recognizer, speech)
    first, before = fed(method, recognizer, speech[:stop])
    first.profile.save(tmp_path / "stream")
    second, after = fed(method, recognizer, speech[stop:], Profile.load(tmp_path / "stream"))
    facts = [
        [(h.words, h.score, h.confidences) for h in found] for found in (expected, before + after)
    ]
    assert facts[0] == facts[1]
    assert whole.profile.frames > 0
    assert_same(second.profile, whole.profile)


def test_a_profile_is_a_snapshot(recognizer, speech):
    stream, _ = fed(OnlineMAP(every=2), recognizer, untranscribed(speech[:1]))
    profile = stream.profile
    copy = pickle.loads(pickle.dumps(profile))
    stream.feed(untranscribed(speech)[1])
    fed(OnlineMAP(every=2), recognizer, untranscribed(speech[1:3]), profile)
    assert_same(profile, copy)


def test_neither_memory_nor_the_disk_grows(recognizer, speech, tmp_path, monkeypatch):
    monkeypatch.setenv("ADAPTKIT_CACHE", str(tmp_path))
    stream, sizes = OnlineMAP(every=2, accept="confident").stream(recognizer, "someone"), []
    samples = speech[0].audio.read()
    for number in range(12):
        audio = AudioArray(samples[number:], 8000)
        stream.feed(replace(speech[0], id=str(number), audio=audio, words=None))
        held = {k: v for k, v in vars(stream).items() if not isinstance(v, Recognizer | Learner)}
        sizes.append(len(pickle.dumps(held)))
    assert sizes[11] == pytest.approx(sizes[3], abs=200)
    assert not stream.recognizer.model.mixture.means.requires_grad
    assert not list(tmp_path.iterdir())


def test_verification_takes_only_what_was_recognised_correctly(recognizer, speech):
    found = recognizer.recognize(speech[:3])
    right = [replace(u, words=[word.upper() for word in found[u.id]]) for u in speech[:3]]
    wrong = replace(right[1], words=right[1].words * 2)
    picky, _ = fed(OnlineMAP(), recognizer, [right[0], wrong, right[2]])
    trusting, _ = fed(OnlineMAP(accept="always"), recognizer, [right[0], right[2]])
    assert_close(picky.profile.changes, trusting.profile.changes, atol=0, rtol=0)
    assert picky.profile.notes == ("left out 1 of 3 utterances, which were misrecognised",)


def test_recognition_adapts_as_it_goes_and_never_reads_a_transcript(recognizer, speech):
    method = OnlineMAP(every=2, accept="confident")
    found = list(method.recognize(recognizer, speech).values())
    _, expected = fed(method, recognizer, untranscribed(speech))
    assert [h.score for h in found] == [h.score for h in expected]
    plain = [h.score for h in recognizer.recognize(speech).values()]
    assert [h.score for h in found[:2]] == pytest.approx(plain[:2])
    assert all(h.score > score for h, score in zip(found[2:], plain[2:], strict=True))


def test_a_word_less_sure_than_usual_is_left_out(recognizer, speech):
    unsure = recognizer.using(weights=recognizer.weights.replace(posterior_scale=0.003))
    method, utterance = OnlineMAP(min_confidence=0), untranscribed(speech)[0]
    stream, (hypothesis,) = fed(method, unsure, [utterance])
    assert stream.profile.frames == len(hypothesis.columns)
    assert max(hypothesis.confidences) < 0.8
    history = torch.ones_like(stream.profile.state["confidences"])
    history[0] = 20
    used_to_better = replace(stream.profile, state={"confidences": history})
    stream, _ = fed(method, unsure, [utterance], used_to_better)
    assert stream.profile.notes == ("left out 1 of 1 utterances, which had no confident word",)


def test_wrong_labels_cannot_take_a_mean_all_the_way(digit_model):
    prior, blank = digit_model.mixture.means.double(), digit_model.mixture.blank_statistics()
    count = blank.count.clone()
    count[-1] = 50  # Silence, which the shared shift leaves alone.
    stats = GaussianStats(count, count[:, None] * (prior + 1).detach(), blank.sum_xx)
    guessing = trusting = RunningMeans.start(digit_model)
    for _ in range(20):
        guessing = guessing.plus_guessed(stats, anchor=0.25).updated(digit_model, 10)
        trusting = trusting.plus(stats).updated(digit_model, 10)
    assert_close(trusting.means(digit_model)[-1], prior[-1] + 1)
    assert_close(guessing.means(digit_model)[-1], prior[-1] + 0.8)


def test_guessed_words_move_the_unheard_ones_too(digit_model):
    prior, blank = digit_model.mixture.means.double(), digit_model.mixture.blank_statistics()
    count, target = torch.full_like(blank.count, 1e7), 0.8 * prior.detach() + 0.3
    count[0] = 0
    stats = GaussianStats(count, count[:, None] * target, blank.sum_xx)
    start = RunningMeans.start(digit_model)
    guessing, trusting = start.plus_guessed(stats, anchor=0.3), start.plus(stats)
    assert_close(trusting.updated(digit_model, 10).means(digit_model)[0], prior[0])
    moved = guessing.updated(digit_model, 10).means(digit_model)
    assert_close(moved[0], target[0], atol=1e-2, rtol=0)


@pytest.mark.parametrize("supervised", [True, False])
def test_adapt_and_a_chain_hear_the_speech_in_its_order(recognizer, speech, supervised):
    method, speaker = OnlineMAP(every=2, weight=9), speech[0].speaker
    stream, _ = fed(method, recognizer, speech if supervised else untranscribed(speech), speaker)
    assert_same(method.adapt(recognizer, speech, supervised=supervised)[speaker], stream.profile)
    chain, profiles = Chain(method, DurationMAP()), None
    for part in (speech[:3], speech[3:]):
        profiles = chain.adapt(recognizer, part, profiles, supervised=supervised)
    assert_close(profiles[speaker].changes[MEANS], stream.profile.changes[MEANS], atol=0, rtol=0)
    assert "durations.log_mean" in profiles[speaker].changes


def test_using_no_frames_says_so_and_why(recognizer, speech, caplog):
    clipped = replace(speech[0], audio=AudioArray(speech[0].audio.read()[:80], 8000))
    wrong = replace(speech[1], words=speech[1].words * 2)
    (profile,) = OnlineMAP().adapt(recognizer, [clipped, wrong]).values()
    assert not profile.changes
    assert "used no frames: left out 1 of 2 utterances, which fitted no sentence" in caplog.text
    assert "1 of 2 utterances, which were misrecognised" in caplog.text
    caplog.clear()
    OnlineMAP().recognize(recognizer, [clipped])
    assert "used no frames" in caplog.text


def test_what_does_not_belong_is_refused(recognizer, speech):
    profile = fed(OnlineMAP(accept="always"), recognizer, speech[:1])[0].profile
    with pytest.raises(InputError, match="another model"):
        OnlineMAP().stream(recognizer.adapted(profile), profile)
    with pytest.raises(InputError, match="made by MAP"):
        OnlineMAP().stream(recognizer, *MAP().adapt(recognizer, speech[:1]).values())
    with pytest.raises(InputError, match="needs a transcript"):
        OnlineMAP(accept="verified").recognize(recognizer, speech[:1])


@pytest.mark.parametrize(
    "setting",
    [{"weight": 0}, {"every": 0}, {"accept": "x"}, {"anchor": -1}, {"passes": 2}],
    ids=str,
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        OnlineMAP(**setting)
