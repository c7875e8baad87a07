from dataclasses import replace

import pytest

from adaptkit import Recognizer, score
from adaptkit.adaptation import MAP
from adaptkit.data import AudioArray
from adaptkit.language import Lexicon
from adaptkit.recognition import UnitRecognizer


@pytest.fixture(scope="module")
def speech(digits):
    return next(iter(digits.adapt.by_speaker().values()))[:3]


def test_whole_word_units_give_the_word_loop_with_the_same_profiles(digit_model, speech):
    words, units = Recognizer(digit_model), UnitRecognizer(digit_model)
    profiles = MAP().adapt(words, speech)
    expected, found = words.recognize(speech, profiles), units.recognize(speech, profiles)
    assert [(h.words, h.score) for h in found.values()] == [
        (h.words, h.score) for h in expected.values()
    ]


def test_references_take_the_pronunciation_that_was_said(digit_model, speech):
    utterance = speech[0]
    said, other = utterance.words, utterance.words[::-1] * 2
    model = digit_model.adapted({})
    model.lexicon = Lexicon({"code": [other, said]})
    units, coded = UnitRecognizer(model, weights=model.weights), replace(utterance, words=("code",))
    references = units.references([coded])
    assert references[0].words == said
    assert score(references, units.recognize([coded])).words == len(said)
    assert list(model.lexicon) == ["code"]

    clipped = replace(coded, audio=AudioArray(utterance.audio.read()[:400], 8000))
    assert units.references([clipped])[0].words == other
