from dataclasses import replace

import pytest

import adaptkit
from adaptkit.adaptation import MAP, Auto
from adaptkit.data import an4, fsdd
from adaptkit.recognition import Aligner
from adaptkit.training import GMMRecipe
from experiments import mishaps, recordings


@pytest.fixture(scope="module")
def task(corpora):
    return an4(corpora / "an4")


@pytest.fixture(scope="module")
def loop(task):
    """The default AN4 model with a word loop."""
    return adaptkit.Recognizer(adaptkit.train(task.train, adaptkit.read_lexicon(task.lexicon)))


def test_an4_with_default_settings(task, loop, caplog):
    recognizer = adaptkit.Recognizer(loop.model, adaptkit.read_grammar(task.grammar))
    assert adaptkit.score(task.test, recognizer.recognize(task.test)).wer <= 12
    assert adaptkit.score(task.test, Auto().recognize(recognizer, task.test)).wer <= 8
    assert "kHz" not in caplog.text


def test_map_removes_most_errors_of_an_unseen_speaker(corpora):
    task = fsdd(corpora / "fsdd")
    recognizer = adaptkit.Recognizer(adaptkit.train(task.train))
    before, after = (
        adaptkit.score(task.test, recognizer.recognize(task.test, profiles)).errors
        for profiles in (None, MAP().adapt(recognizer, task.adapt))
    )
    assert after < before / 2  # Pooled over all six speakers, see experiments/duration_map.py.


def test_a_long_transcript_with_omissions_and_an_unspoken_passage(task, loop):
    never_said = [word for each in task.train for word in each.words][:77]
    figures = recordings.long_transcript(loop, task.test, never_said)
    assert figures["off"] <= 2
    assert figures["omitted_words_in_gaps"] >= 95
    assert figures["extra_words_reported"] >= 95
    assert figures["spoken_words_reported"] <= 1


def test_other_speech_at_the_ends_and_wrong_transcripts(task, loop):
    figures = recordings.short_transcripts(loop, task.test)
    assert figures["off_when_clean"] <= 0.5
    assert figures["off_between_other_speech"] <= 3
    assert figures["wrong_flagged"] >= 98
    assert figures["right_flagged"] <= 2


@pytest.mark.parametrize("written", ["<unk>", "[laughter]", "7"])
def test_a_tag_or_a_numeral_takes_the_place_of_its_word(task, loop, written):
    speech = task.test.by_speaker()["fcaw"]
    times = mishaps.word_times(speech, loop.align(speech))
    expected, whole = [word for own in times.values() for word in own], mishaps.as_one(speech)
    place = whole.words.index("SEVEN")
    expected[place] = replace(expected[place], label=written)
    text = " ".join(word.label for word in expected)
    (found,) = Aligner(loop).align([replace(whole, words=text)]).values()
    assert list(found.hypothesis) == text.split()
    assert mishaps.count_off(found.word_intervals, expected) <= 1


def test_bangs_quiet_talkers_and_mere_noise(task, loop, corpora):
    figures = recordings.levels(loop, task.test, recordings.voiceless_noises(corpora / "noise"))
    assert figures["after_a_bang"] <= figures["clean"] + 2
    assert figures["two_talkers"] <= figures["clean"] + 2
    assert figures["noise_with_words"] <= 5


@pytest.mark.parametrize("whole_words", [False, True])
def test_speech_that_is_no_command_is_rejected(task, loop, whole_words):
    quick = GMMRecipe(adaptation=None)
    model = adaptkit.train(task.train, recipe=quick) if whole_words else loop.model
    figures = recordings.commands(model, recordings.COMMANDS, task.test)
    assert max(figures["lost"], figures["fired"]) <= 5


@pytest.mark.parametrize("spoil", [mishaps.at_8_khz, mishaps.by_telephone])
def test_a_narrow_band_is_warned_of_once(task, loop, spoil, caplog):
    recognizer, speech = adaptkit.Recognizer(loop.model), spoil(task.test[:13])
    recognizer.recognize(speech)
    recognizer.align(speech)
    assert caplog.text.count("sample_rate=8000") == 1
