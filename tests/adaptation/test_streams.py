import math
from dataclasses import replace

import pytest
from torch.testing import assert_close

from adaptkit import Profile, Recognizer
from adaptkit.adaptation import MAP, Auto, OnlineMAP, cautious
from adaptkit.data import Corpus


@pytest.fixture(scope="module")
def recognizer(digit_model):
    return Recognizer(digit_model)


@pytest.fixture(scope="module")
def voices(digits):
    """Two new speakers' speech, without transcripts."""
    speech = Corpus(replace(each, words=None) for each in digits.adapt + digits.test)
    return list(speech.by_speaker().values())


def taught(stream, speech):
    for utterance in speech:
        stream.learn(utterance)
    return stream


def wrecked(profile):
    means = profile.changes["emissions.means"].flip(0)
    return replace(profile, changes=profile.changes | {"emissions.means": means})


def fit(recognizer, speech):
    return sum(each.score for each in recognizer.recognize(speech).values())


def test_any_method_continues_its_profile_block_by_block(recognizer, voices):
    stream, expected, block = MAP().stream(recognizer, voices[0][0].speaker), None, []
    for utterance in voices[0][:6]:
        block.append(utterance)
        if stream.learn(utterance):
            expected, block = MAP().adapt(recognizer, block, expected, supervised=False), []
    expected = MAP().adapt(recognizer, block, expected, supervised=False) or expected
    assert_close(stream.profile.changes, expected[utterance.speaker].changes)


@pytest.mark.parametrize("method", [Auto(), OnlineMAP()])
def test_a_saved_stream_fits_the_speaker_and_goes_on(recognizer, voices, method, tmp_path):
    early, late = voices[0][:8], voices[0][8:]
    stream = taught(method.stream(recognizer, "anna"), early)
    stream.profile.save(tmp_path / "anna")
    resumed = method.stream(recognizer, saved := Profile.load(tmp_path / "anna"))
    assert fit(resumed.recognizer, late) == fit(recognizer.adapted(saved), late)
    assert fit(resumed.recognizer, late) > fit(recognizer, late)
    assert taught(resumed, late).profile.frames > saved.frames


def test_labels_owe_nothing_to_the_states_that_were_adapted(recognizer, voices):
    profile = taught(Auto().stream(recognizer, "anna"), voices[0][:8]).profile
    one, other = (Auto().stream(recognizer, each) for each in (profile, wrecked(profile)))
    other._gain = math.inf  # Otherwise it would give up on so bad a model.
    assert_close(*(taught(each, voices[0][8:]).profile.changes for each in (one, other)))


def test_a_profile_that_does_not_fit_gives_way_and_stays_as_it_is(recognizer, voices, monkeypatch):
    monkeypatch.setattr(cautious, "_PATIENCE_SECONDS", 4)
    profile = wrecked(taught(Auto().stream(recognizer, "anna"), voices[0][:4]).profile)
    stream = taught(Auto().stream(recognizer, profile), voices[0][4:])
    assert stream.recognizer.model is recognizer.model
    assert_close(stream.profile.changes, profile.changes)
    assert "unadapted model fitted better" in str(stream.profile)


def test_a_stream_that_began_with_no_profile_starts_afresh(recognizer, voices, monkeypatch):
    monkeypatch.setattr(cautious, "_PATIENCE_SECONDS", 4)
    stream = taught(Auto().stream(recognizer, "anyone"), voices[0][:4])
    stream._profile = wrecked(stream._profile)
    assert "unadapted model fitted better" in str(taught(stream, voices[1]).profile)
    assert fit(stream.recognizer, voices[1]) > fit(recognizer, voices[1])


def test_verified_words_add_to_what_was_learnt_without_them(recognizer, digits, voices):
    stream = taught(OnlineMAP(every=1).stream(recognizer, "anna"), voices[0][:8])
    known = digits.test.by_speaker()[voices[0][0].speaker]
    before, frames = fit(stream.recognizer, known), stream.profile.frames
    assert fit(taught(stream, known).recognizer, known) > before
    assert stream.profile.frames > frames and "speaker_transform" in stream.profile.changes
