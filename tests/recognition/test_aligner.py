from dataclasses import replace

import numpy as np
import pytest

from adaptkit import InputError, Recognizer
from adaptkit.recognition import Aligner, aligner
from experiments import mishaps


@pytest.fixture(scope="module")
def recognizer(digit_model):
    return Recognizer(digit_model)


@pytest.fixture(scope="module")
def speech(digits):
    return digits.train[:24]


def truth(corpus):
    return mishaps.word_times(corpus, {each.id: each.audio for each in corpus})


def aligned(recognizer, utterance, **settings):
    return Aligner(recognizer, **settings).align([utterance])[utterance.id]


@pytest.mark.parametrize("strict", [False, True])
def test_a_right_transcript_is_aligned_as_by_the_plain_search(recognizer, speech, strict):
    plain = recognizer.align(speech)
    for name, found in Aligner(recognizer, strict).align(speech).items():
        assert (found.verdict, found.gaps, found.unspoken) == ("ok", (), ())
        assert found.hypothesis.spans == plain[name].spans
        assert found.hypothesis.unit_intervals == plain[name].unit_intervals
        assert found.score > 0.5


@pytest.mark.parametrize("anchored", [True, False])
def test_a_long_recording_is_aligned_in_windows(recognizer, speech, anchored, monkeypatch):
    monkeypatch.setattr(aligner, "_WINDOW_SECONDS", 12)
    if not anchored:
        monkeypatch.setattr(aligner, "find_anchors", lambda *_: [])
    found = aligned(recognizer, mishaps.as_one(speech))
    expected = [word for own in truth(speech).values() for word in own]
    assert found.verdict == "ok"
    assert list(found.hypothesis) == [word.label for word in expected]
    assert mishaps.count_off(found.word_intervals, expected) == 0


def test_speech_that_the_transcript_lacks_is_marked(recognizer, speech):
    times, kept = truth(speech), speech[3:14]
    whole = replace(mishaps.as_one(speech), words=mishaps.as_one(kept).words)
    found = aligned(recognizer, whole)
    assert found.verdict == "partial" and "not in the transcript" in found.reason
    assert mishaps.count_off(found.word_intervals, [w for u in kept for w in times[u.id]]) == 0
    opening, end = found.gaps
    assert opening.label.startswith("<")
    edges = [opening.start_seconds, opening.end_seconds, end.start_seconds]
    words = times[speech[0].id][0], times[speech[2].id][-1], times[speech[14].id][0]
    expected = [words[0].start_seconds, words[1].end_seconds, words[2].start_seconds]
    assert edges == pytest.approx(expected, abs=0.1)

    sentences = found.sentences()
    assert [word for each in sentences for word in each.words] == list(whole.words)
    assert [h.words for h in recognizer.recognize(sentences).values()] == [
        s.words for s in sentences
    ]


def test_words_that_are_not_spoken_are_reported(recognizer, speech):
    first, second = speech[:2]
    near = first.words[-2:] + second.words[:2]
    extra = next(word for word in recognizer.model.lexicon if word not in near)
    text = (*first.words, *[extra] * 9, *second.words)
    found = aligned(recognizer, replace(mishaps.as_one(speech[:2]), words=text))
    ((place, labels, seconds),) = found.unspoken
    assert (place, labels, found.verdict) == (len(first.words), (extra,) * 9, "partial")
    assert seconds == pytest.approx(first.audio.word_intervals[-1].end_seconds, abs=0.1)
    assert found.hypothesis.words == first.words + second.words


def test_another_recordings_transcript_is_a_mismatch(recognizer, speech):
    own = max(speech, key=lambda each: len(each.words))
    others = [word for word in recognizer.model.lexicon if word not in own.words]
    found = aligned(recognizer, replace(own, words=others[: len(own.words)]))
    assert found.verdict == "mismatch" and found.score < 0.5
    assert not found.sentences()


def test_tags_and_numerals_keep_their_written_form(recognizer, speech):
    own = max(speech, key=lambda each: len(each.words))
    names = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
    numeral = "".join(str(names.index(word)) for word in own.words[1:3])
    labels = ["[loud cough]", numeral, *own.words[3:]]
    found, words = (
        aligned(recognizer, replace(own, words=" ".join(labels))),
        own.audio.word_intervals,
    )
    assert (list(found.hypothesis), found.verdict) == (labels, "ok")
    spoken = found.word_intervals[1]
    expected = words[1].start_seconds, words[2].end_seconds
    assert (spoken.start_seconds, spoken.end_seconds) == pytest.approx(expected, abs=0.1)


def test_an_unknown_word_is_refused_and_a_missing_transcript_named(recognizer, speech):
    with pytest.raises(InputError, match="sept"):
        aligned(recognizer, replace(speech[0], words=("sept",)))
    with pytest.raises(InputError, match=speech[0].id):
        aligned(recognizer, replace(speech[0], words=None))


def test_a_transcript_of_silence_is_flagged(recognizer, speech):
    silent = mishaps.with_samples(speech[0], np.zeros(16000))
    assert aligned(recognizer, silent).verdict == "mismatch"
