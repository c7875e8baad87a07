from dataclasses import replace

import numpy as np
import pytest

from adaptkit import Recognizer, read_grammar
from adaptkit.adaptation import Auto
from adaptkit.data import WhiteNoise
from adaptkit.language import Grammar
from adaptkit.recognition import long_files
from experiments import mishaps


@pytest.fixture(scope="module")
def recognizer(digit_model):
    return Recognizer(digit_model)


@pytest.fixture(autouse=True)
def _short_pieces(monkeypatch):
    monkeypatch.setattr(long_files, "_LONG_SECONDS", 10)
    monkeypatch.setattr(long_files, "_PIECE_SECONDS", 8)


@pytest.mark.parametrize("method", [None, Auto()])
def test_a_long_file_is_cut_in_pauses_and_its_times_are_its_own(recognizer, digits, method):
    speech = digits.train[:16]
    whole, times = (
        mishaps.as_one(speech),
        mishaps.word_times(speech, {u.id: u.audio for u in speech}),
    )
    pieces = long_files.Division(recognizer, [whole]).pieces
    assert len(pieces) > 3 and max(each.audio.seconds for each in pieces) <= 8
    if method is None:
        found = recognizer.recognize([whole], confidence=True)[whole.id]
    else:
        found = method.recognize(recognizer, [whole], confidence=True)[whole.id]
    assert found.words == whole.words
    assert mishaps.count_off(found.word_intervals, [w for own in times.values() for w in own]) == 0
    assert len(found.columns) == int(100 * whole.audio.seconds + 1e-6)
    assert len(found.confidences) == len(found) and min(found.confidences) > 0.5


@pytest.mark.parametrize(
    ("rule", "repeats"),
    [("(a | b c)+", True), ("a*", True), ("a b", False), ("a b*", False), ("a+ b", False)],
)
def test_which_grammars_repeat(rule, repeats, tmp_path):
    (tmp_path / "g.jsgf").write_text(f"#JSGF V1.0; grammar g; public <s> = {rule};")
    assert read_grammar(tmp_path / "g.jsgf").repeats == repeats
    assert Grammar.loop("abc").repeats


def test_a_grammar_of_one_sentence_keeps_the_file_whole(digit_model, digits, caplog):
    whole = mishaps.as_one(digits.train[:8])
    found = Recognizer(digit_model, Grammar.sequence(whole.words)).recognize([whole])
    assert found[whole.id].words == whole.words
    assert "searched whole" in caplog.text


def test_noise_gets_no_words_and_teaches_nothing(recognizer, digit_model):
    clips = mishaps.only_noise([WhiteNoise()], 2, 8000)
    for found in recognizer.recognize(clips, confidence=True).values():
        assert (found.words, found.unit_intervals, found.confidences) == ((), [], ())
        assert found.found and found.rejected == "no voice"
    assert all(each.words for each in Recognizer(digit_model, vad=False).recognize(clips).values())
    (profile,) = Auto().adapt(recognizer, clips, supervised=False).values()
    assert not profile.frames and "noise1: no voice" in str(profile)


def test_rejection_is_asked_for(digit_model, digits):
    said, other = sorted(digits.train[:8], key=lambda each: len(each.words))[::7]
    grammar = Grammar.sequence(said.words)
    assert Recognizer(digit_model, grammar).recognize([other])[other.id].words == said.words
    kept, refused = Recognizer(digit_model, grammar, reject=True).recognize([said, other]).values()
    assert (kept.words, kept.rejected) == (said.words, "")
    assert (refused.words, refused.rejected) == ((), "outside the grammar")


def test_a_long_silence_between_speech_adds_no_words(recognizer, digits):
    first, second = digits.train[:2]
    whole = mishaps.with_samples(
        first, first.audio.read(), np.zeros(20 * 8000), second.audio.read()
    )
    found = recognizer.recognize([replace(whole, words=None)])[whole.id]
    assert (found.words, found.rejected) == (first.words + second.words, "")
