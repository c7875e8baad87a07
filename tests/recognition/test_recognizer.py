from dataclasses import replace

import numpy as np
import pytest

from adaptkit import InputError, Recognizer, Utterance, score
from adaptkit.data import AudioArray
from adaptkit.language import Grammar
from adaptkit.recognition.confidence import implausible_words


@pytest.fixture(scope="module")
def recognizer(digit_model):
    return Recognizer(digit_model)


def test_results_do_not_depend_on_the_batch(digits, recognizer):
    together = recognizer.recognize(digits.test)
    assert list(together) == [utterance.id for utterance in digits.test]
    assert score(digits.test, together).wer < 20
    for utterance in digits.test[:4]:
        alone = recognizer.recognize([utterance])[utterance.id]
        assert alone.spans == together[utterance.id].spans
        assert alone.score == pytest.approx(together[utterance.id].score, rel=1e-5)


def test_alignment_finds_the_true_boundaries(digits, recognizer):
    found, misses = recognizer.align(digits.train), []
    for utterance in digits.train:
        pairs = zip(found[utterance.id].word_intervals, utterance.audio.word_intervals, strict=True)
        for ours, truth in pairs:
            assert ours.label == truth.label
            misses += [
                ours.start_seconds - truth.start_seconds,
                ours.end_seconds - truth.end_seconds,
            ]
    assert np.median(np.abs(misses)) < 0.025


def test_each_strings_score_is_its_alignment_plus_the_grammar(digits, recognizer):
    utterance = digits.test[0]
    strings = recognizer.nbest([utterance], 5)[utterance.id]
    assert len({string.words for string in strings}) == 5
    for string in strings:
        aligned = recognizer.align([replace(utterance, words=string.words)])[utterance.id]
        expected = aligned.score + recognizer.language_score(string.words)
        assert string.score == pytest.approx(expected, rel=1e-5)


def test_a_beam_keeps_the_words(digits, digit_model, recognizer):
    exact, pruned = (
        r.recognize(digits.test) for r in (recognizer, Recognizer(digit_model, beam=400))
    )
    assert [h.words for h in exact.values()] == [h.words for h in pruned.values()]


def test_a_wrong_word_has_the_lowest_confidence(digits, recognizer):
    utterance = digits.train[0]
    words = (
        utterance.words[0],
        "six" if utterance.words[1] != "six" else "one",
        *utterance.words[2:],
    )
    found = recognizer.align([replace(utterance, words=words)], confidence=True)[utterance.id]
    assert np.argmin(found.confidences) == 1
    assert min(recognizer.recognize([utterance], confidence=True)[utterance.id].confidences) > 0.9


def test_squeezed_words_are_implausible(digits, recognizer):
    utterance = digits.train[0]
    right = recognizer.align([utterance])[utterance.id]
    assert not implausible_words(right, recognizer.model)
    crowded = ("one",) * (len(right.columns) // recognizer.model.units.lengths["one"])
    wrong = recognizer.align([replace(utterance, words=crowded)])[utterance.id]
    assert implausible_words(wrong, recognizer.model)


def test_what_fits_no_sentence_is_named(digit_model, caplog):
    blip = Utterance("blip", AudioArray(np.ones(80), 8000), "s")
    assert not Recognizer(digit_model).recognize([blip])["blip"].found
    assert "blip" in caplog.text


def test_a_grammars_unknown_words_are_named(digit_model, caplog):
    assert Recognizer(digit_model, Grammar.loop(["ONE", "uno"])).grammar.words == ("one",)
    assert "uno" in caplog.text
    with pytest.raises(InputError, match="knows none"):
        Recognizer(digit_model, Grammar.loop(["uno"]))


def test_another_model_brings_its_new_words_to_transcripts(digits, recognizer):
    model, said = recognizer.model.adapted({}), digits.test[0]
    model.lexicon = model.lexicon.updated({"novel": model.lexicon[said.words[0]]})
    (expected,) = recognizer.align([said]).values()
    renamed = replace(said, words=("novel", *said.words[1:]))
    (found,) = recognizer.using(model).align([renamed]).values()
    assert found[0] == "novel" and np.array_equal(found.columns, expected.columns)
