"""What becomes of a draft, with a script in Whisper's place."""

import math
from dataclasses import replace

import numpy as np
import pytest

from adaptkit import Recognizer, Utterance
from adaptkit.data import AudioArray
from adaptkit.drafting import Drafter, decoding, sure_sentences
from adaptkit.drafting.decoding import is_looping
from adaptkit.drafting.whisper import Word
from adaptkit.recognition import alignment
from experiments import mishaps


class Script:
    """Writes its texts in turn, and then nothing. It doubts a word with a question mark."""

    window_seconds, batch_size = 30, 4

    def __init__(self, *texts, language="en", no_speech=0.0):
        self.texts, self.language, self.no_speech, self.heard = list(texts), language, no_speech, []

    def detect(self, windows):
        return {self.language: 1.0}

    def write(self, windows, language):
        self.heard += [len(samples) / 16000 for samples in windows]
        texts = [self.texts.pop(0) if self.texts else "" for _ in windows]
        return [
            [Word(w, math.log(0.1) * ("?" in w), self.no_speech) for w in text.split()]
            for text in texts
        ]


@pytest.fixture(scope="module")
def speech(digits):
    return digits.train[:5]


@pytest.fixture
def draft(digit_model):
    return lambda script, *speech: Drafter(script, Recognizer(digit_model)).draft(speech)


def said(*speech):
    return " ".join(word for utterance in speech for word in utterance.words)


def truth(speech):
    times = mishaps.word_times(speech, {each.id: each.audio for each in speech})
    return [word for own in times.values() for word in own]


def hiss(seconds, rate=16000):
    return 0.01 * np.random.default_rng(0).standard_normal(round(seconds * rate), "f")


def test_clips_share_a_window_and_get_their_own_words_as_written(draft, speech):
    texts = [f"{said(each).capitalize()} —" for each in speech]
    drafts = draft(script := Script(" ".join(texts)), *speech)
    assert len(script.heard) == 1 and list(map(str, drafts.values())) == texts
    for each in speech:
        found = drafts[each.id]
        for ours, true in zip(found.word_intervals, each.audio.word_intervals, strict=True):
            assert ours.start_seconds == pytest.approx(true.start_seconds, abs=0.08)
        assert said(*found.sentences) == said(each)


def test_numerals_and_unknown_words_are_timed(draft, speech):
    names = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
    words = list((whole := mishaps.as_one(speech)).words)
    words[1], words[3] = f"{names.index(words[1])},", "[Zoë]"
    found = draft(Script(" ".join(words)), whole)[whole.id]
    assert list(found) == words and not found.gaps
    labelled = [
        replace(a, label=b.label) for a, b in zip(found.word_intervals, truth(speech), strict=True)
    ]
    assert mishaps.count_off(labelled, truth(speech)) <= 1


def test_a_loop_is_dropped_and_the_speech_that_it_hid_is_drafted_again(draft, speech):
    whole, loop = mishaps.as_one(speech), " ".join(["six?"] * 30)
    script = Script(f"{said(*speech[:3])} {loop}", said(*speech[3:]))
    found = draft(script, whole)[whole.id]
    assert str(found).replace("?", "") == said(whole)
    assert len(found.dropped) >= 29 and not found.gaps
    assert script.heard[1] < speech[3:].seconds


def test_speech_that_is_skipped_again_is_marked(draft, speech):
    whole = mishaps.as_one(speech)
    found = draft(script := Script(said(*speech[:3])), whole)[whole.id]
    (gap,) = found.gaps
    assert str(found) == said(*speech[:3]) and len(script.heard) == 2
    assert gap.start_seconds == pytest.approx(truth(speech)[len(found)].start_seconds, abs=0.15)


def test_a_voice_that_the_model_takes_for_a_pause_is_drafted_again(draft, speech, monkeypatch):
    monkeypatch.setattr(alignment, "_gaps", lambda *_: ())
    whole = mishaps.as_one(speech)
    found = draft(Script(said(*speech[:3]), said(*speech[3:])), whole)[whole.id]
    assert str(found) == said(whole)


def test_only_speech_is_sent(draft, speech):
    rate = speech[0].audio.sample_rate
    parts = [speech[0].audio.read(), hiss(40, rate), speech[1].audio.read()]
    talk = Utterance("talk", AudioArray(np.concatenate(parts), rate), "anna")
    quiet = [Utterance(f"{n}", AudioArray(n * hiss(5), 16000), "anna") for n in (0, 1)]
    drafts = draft(script := Script(said(*speech[:2])), *quiet, talk)
    assert [str(each) for each in drafts.values()] == ["", "", said(*speech[:2])]
    assert sum(script.heard) < speech[:2].seconds + 3
    assert drafts["talk"].word_intervals[len(speech[0].words)].start_seconds > 40


@pytest.mark.parametrize(
    ("no_speech", "mark", "kept"), [(0.7, "?", 0), (0.3, "?", 1), (0.7, "", 1)]
)
def test_unsure_words_are_dropped_if_whisper_doubts_the_speech(
    draft, speech, no_speech, mark, kept
):
    spoken = max(speech, key=lambda each: len(each.words))
    words = [word + mark for word in spoken.words]
    found = draft(Script(" ".join(words), no_speech=no_speech), spoken)[spoken.id]
    assert (list(found), found.dropped) == (words * kept, words * (not kept))
    assert bool(found.sentences) == kept != bool(found.gaps)


@pytest.mark.parametrize(
    ("no_speech", "again", "kept"), [(0.7, True, False), (0.3, True, True), (0.3, False, False)]
)
def test_a_few_unsure_words_beside_speech_are_heard_again_without_it(
    draft, digits, no_speech, again, kept
):
    short, long = (choose(digits.train, key=lambda u: len(u.words)) for choose in (min, max))
    unsure = " ".join(f"{word}?" for word in short.words)
    script = Script(f"{said(long)} {unsure}", unsure * again, no_speech=no_speech)
    found = draft(script, long, short)
    assert script.heard[1] == pytest.approx(short.audio.seconds, abs=0.1)
    assert (str(found[long.id]), str(found[short.id])) == (said(long), unsure * kept)
    assert found[short.id].dropped == unsure.split() * (not kept)


def test_a_long_talk_is_cut_to_fit(draft, digits):
    script, whole = Script(), mishaps.as_one(digits.train[:8])
    script.window_seconds = 6
    draft(script, whole)
    assert max(script.heard) <= 6 and sum(script.heard) > 0.9 * whole.audio.seconds


def test_another_language_is_reported_and_its_words_kept(draft, speech, caplog):
    text = "Das ist ein ganz anderer Satz als jener"
    found = draft(Script(text, language="de"), whole := mishaps.as_one(speech[:2]))[whole.id]
    assert str(found) == text and not found.sentences
    assert "language de, and the model's lexicon lacks 100%" in caplog.text


def test_with_no_model_only_sure_and_plain_drafts_are_labels(speech):
    texts = [said(speech[0]) + ".", "one? two? three? four?", "one 22 three four", "la " * 40, ""]
    (kept,) = sure_sentences(Script(*texts), speech)
    assert kept.words == speech[0].words
    assert not sure_sentences(Script(texts[0], no_speech=0.999), speech[:1])


@pytest.mark.parametrize(
    ("greedy", "beam", "wanted"), [(range(20), 18, 18), (range(20), 12, 20), ([7] * 24, 12, 12)]
)
def test_a_beam_may_leave_out_only_a_loop(monkeypatch, greedy, beam, wanted):
    first = decoding.Decoded([(token, -1.0) for token in greedy], 0.0)
    monkeypatch.setattr(decoding, "_greedy", lambda *_: [first])
    monkeypatch.setattr(decoding, "_beam_search", lambda *_: [(n, -0.1) for n in range(beam)])
    (found,) = decoding.decode(None, [None], decoding.Prompt([0], 1, [], 99, (0, 2)))
    assert len(found.tokens) == wanted


def test_a_beam_may_not_run_on(monkeypatch):
    limits, first = [], decoding.Decoded([(token, -1.0) for token in range(20)], 0.0)
    monkeypatch.setattr(decoding, "_greedy", lambda *_: [first])
    monkeypatch.setattr(
        decoding, "_beam_search", lambda *given: limits.append(given[2].limit) or []
    )
    assert decoding.decode(None, [None], decoding.Prompt([0], 1, [], 448, (0, 2))) == [first]
    assert limits == [31]


def test_loops():
    assert is_looping([9, 8, *[1, 2, 3] * 8]) and is_looping(list(range(10)) * 4)
    assert not (
        is_looping([1] * 23) or is_looping(list(range(10)) * 3) or is_looping([1] * 30 + [2])
    )
