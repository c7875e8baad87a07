"""Miscues that are made from real speech, and the scores of the ready calibrations."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import adaptkit
from adaptkit import AcousticModel, InputError, Profile
from adaptkit.assessment import Assessor, Calibration
from adaptkit.data import AudioArray
from adaptkit.recognition import Aligner
from experiments import miscues, mishaps
from tests.checkpoints import tiny
from tests.test_docs import ROOT, run_examples

READ = ["read"] * 5


def one(assessor, utterance, text=None, profiles=None):
    said = utterance if text is None else replace(utterance, words=text)
    return assessor.assess([said], profiles)[said.id]


def statuses(result):
    return [word.status for word in result.words]


def spliced(assessor, utterance, *parts):
    """Each part is a place among the words, or one with the share of that word to take."""
    (found,) = Aligner(assessor.recognizer).align([utterance]).values()
    samples, pieces = utterance.audio.read(), []
    for place, share in (part if isinstance(part, tuple) else (part, 1) for part in parts):
        word = found.word_intervals[place]
        own = samples[round(16000 * word.start_seconds) : round(16000 * word.end_seconds)]
        pieces.append(own[: round(share * len(own))])
    return mishaps.with_samples(utterance, samples[:3000], *pieces, samples[:3000])


def test_a_good_reading_has_each_word_and_phone_in_order(assessor, date):
    result = one(assessor, date, "Eleven, twenty (seven)... fifty seven!")
    assert statuses(result) == READ and result.score > 0.8 and result.calibrated
    assert [word.word for word in result.words[:3]] == ["Eleven", "twenty", "seven"]
    assert [each.phone for each in result.words[3].phones] == ["F", "IH", "F", "T", "IY"]
    phones = [each for word in result.words for each in word.phones]
    times = [t for each in phones for t in (each.start_seconds, each.end_seconds)]
    assert times == sorted(times) and times[-1] < date.audio.seconds
    assert result.words_correct_per_minute == pytest.approx(300 / (times[-1] - times[0]), rel=0.1)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("eleven twenty big seven fifty seven", "read read skipped read read read"),
        ("eleven twenty horses fifty seven", "read read replaced read read"),
        ("mushroom cookbook seven fifty seven", "replaced replaced read read read"),
        ("eleven twenty seven fifty seven was his birthday", "read " * 5 + "skipped " * 3),
        ("11 27 57", "read read read"),
    ],
)
def test_another_text_gives_its_miscues(assessor, date, text, wanted):
    result = one(assessor, date, text)
    assert statuses(result) == wanted.split()
    for word in result.words:
        assert (word.score < 0.5) == (word.status != "read")
        assert bool(word.phones) == (word.status != "skipped")


@pytest.mark.parametrize(
    ("parts", "repeated"), [((0, 1, 2, 3, 3, 4), [3]), ((0, 1, 2, 0, 1, 2, 3, 4), [0, 1, 2])]
)
def test_a_word_or_a_phrase_may_be_said_again(assessor, date, parts, repeated):
    result = one(assessor, spliced(assessor, date, *parts))
    assert statuses(result) == ["repeated" if n in repeated else "read" for n in range(5)]
    assert result.score > 0.7


def test_a_false_start_is_marked_and_forgiven(assessor, date):
    result = one(assessor, spliced(assessor, date, (0, 0.45), 0, 1, 2, 3, 4))
    assert statuses(result) == READ
    assert [word.restarted for word in result.words] == [True, *[False] * 4]


def test_most_made_miscues_are_found(assessor, spoken):
    made = miscues.with_miscues(spoken, assessor)
    results = assessor.assess(each.utterance for each in made)
    found = [results[u.id].words[n].status == k for u, kinds in made for n, k in kinds.items()]
    assert len(found) > 20 and np.mean(found) >= 0.8


def test_a_wrong_phone_scores_low_and_is_named(assessor, date):
    right, wrong = (
        one(assessor, date, f"eleven twenty seven {w} seven") for w in ("fifty", "nifty")
    )
    first, *rest = wrong.words[3].phones
    assert wrong.words[3].score < right.words[3].score - 0.1
    assert first.sounded_like == "F" and first.score < min(each.score for each in rest)


def test_silence_noise_and_another_sentence_score_nothing(assessor, date, caplog):
    noise = np.random.default_rng(0).normal(0, 0.05, 48000)
    for samples in (np.zeros(48000), np.zeros(10), noise):
        result = one(assessor, mishaps.with_samples(date, samples))
        assert statuses(result) == ["skipped"] * 5 and result.score == 0
        assert result.warning == "no speech was heard"
    result = one(assessor, date, "the goat jumped over a muddy brook")
    assert result.score < 0.1 and "does not seem to be this text" in result.warning
    assert f"{date.id}: {result.warning}" in caplog.text


def test_a_long_passage_keeps_its_place(assessor, spoken):
    whole = mishaps.as_one(spoken[:18])
    text = [*whole.words[:40], "giraffe", *whole.words[40:]]
    result = one(assessor, whole, text)
    assert whole.audio.seconds > 40 and result.words[40].status == "skipped"
    assert statuses(result).count("read") >= len(text) - 3 and len(result.pauses) >= 15
    assert result.words[-1].end_seconds > whole.audio.seconds - 2


def test_names_are_guessed_and_no_token_stops_it(assessor, date):
    result = one(assessor, date, "Elevven twenty 七 fifty seven [laughs]")
    assert statuses(result) == READ and result.words[0].phones and not result.words[2].phones
    with pytest.raises(InputError, match="no text to read"):
        one(assessor, date, "[laughs]")


def test_a_profile_has_no_part_in_the_scores(assessor, date):
    profile = adaptkit.adaptation.Auto().adapt(assessor.recognizer, [date])[date.speaker]
    assert isinstance(profile, Profile)
    plain, helped = one(assessor, date), one(assessor, date, None, {date.speaker: profile})
    assert helped.score == pytest.approx(plain.score, abs=0.01)


def test_a_stream_is_followed_word_by_word_whatever_its_pieces(assessor, date):
    samples, text, told = date.audio.read(), "eleven big twenty seven fifty seven", []
    samples = np.concatenate([samples, samples[:3000], samples[:3000]])
    for size in (1600, 7001):
        follower = assessor.follow(text)
        pieces = range(0, len(samples), size)
        told.append([(p, n + size) for n in pieces for p in follower.feed(samples[n : n + size])])
    assert [each for each, _ in told[0]] == [each for each, _ in told[1]]
    result = follower.finish()
    assert result == adaptkit.assess(AudioArray(samples, 16000), text)
    assert [(p.place, p.status) for p, _ in told[0]] == list(enumerate(statuses(result)))
    for (_, count), word in zip(told[0][3:], result.words[3:], strict=True):
        assert 0 < count / 16000 - word.end_seconds < 0.7
    with pytest.raises(InputError, match="has finished"):
        follower.feed(samples)
    assert assessor.follow(text).finish().warning == "no speech was heard"


def test_the_tutor_of_the_manual(date, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("anna.wav").write_bytes(date.audio.path.read_bytes())
    Path("anna.txt").write_text("Eleven twenty horses fifty seven today.")
    run_examples(ROOT / "docs/assessment.md")
    printed = capsys.readouterr().out
    assert "horses: replaced" in printed and "today: skipped" in printed
    assert Path("anna.html").exists()


def test_another_model_is_uncalibrated_and_says_so(digits, digit_model, caplog):
    said = max(digits.test, key=lambda utterance: len(utterance.words))
    result = one(Assessor(digit_model), said)
    assert "no calibration" in caplog.text and not result.calibrated
    assert set(statuses(result)) == {"read"} and result.score > 0.9
    with pytest.raises(InputError, match="fitted to another model"):
        Assessor(digit_model, Calibration.blank("another"))


def test_any_checkpoint_scores_its_letters(date, tmp_path):
    assessor = Assessor(AcousticModel.load(tiny.save(tmp_path / "tiny")))
    result = one(assessor, date)
    said = [word for word in result.words if word.phones]
    assert said and all(math.isfinite(word.score) for word in result.words)
    assert all("".join(p.phone for p in w.phones).upper() == w.word for w in said)
