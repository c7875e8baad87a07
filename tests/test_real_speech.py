import io
import re
from contextlib import chdir, redirect_stderr, redirect_stdout
from dataclasses import replace

import numpy as np
import pytest

import adaptkit
from adaptkit.adaptation import MAP
from adaptkit.data import AudioFile, an4, fsdd, read_transcripts
from adaptkit.features.vad import has_voice
from adaptkit.recognition import Aligner
from adaptkit.training import GMMRecipe
from experiments import mishaps, recordings
from tests.test_docs import ROOT, run_examples

TUTORIAL = ROOT / "docs/tutorial.md"


@pytest.fixture(scope="module")
def task(corpora):
    return an4(corpora / "an4")


@pytest.fixture(scope="module")
def tutorial(corpora, tmp_path_factory):
    """The folder in which the tutorial has been followed, and all that was printed."""
    folder, printed = tmp_path_factory.mktemp("tutorial"), io.StringIO()
    (folder / "an4").symlink_to((corpora / "an4").resolve())
    with chdir(folder), redirect_stdout(printed), redirect_stderr(printed):
        run_examples(TUTORIAL)
    return folder, printed.getvalue()


@pytest.fixture(scope="module")
def loop(tutorial):
    """The default AN4 model with a word loop."""
    return adaptkit.Recognizer(adaptkit.AcousticModel.load(tutorial[0] / "model"))


def test_the_tutorial_prints_what_it_says(tutorial):
    def shape(text):
        return " ".join(re.sub(r"-?\d[\d.]*", "0", text).split())

    expected = "".join(re.findall(r"(?ms)^```text\n(.*?)^```", TUTORIAL.read_text()))
    assert all(shape(line) in shape(tutorial[1]) for line in expected.splitlines())
    assert (tutorial[0] / "textgrids/an407-fcaw-b.TextGrid").is_file() and "kHz" not in tutorial[1]


def test_an4_with_default_settings_before_and_after_adaptation(task, tutorial):
    hypotheses = (read_transcripts(tutorial[0] / f"{name}.trn") for name in ("before", "after"))
    before, after = (adaptkit.score(task.test, each).wer for each in hypotheses)
    stated = re.search(r"WER ([\d.]+)% -> ([\d.]+)%", TUTORIAL.read_text()).groups()
    assert [before, after] == pytest.approx([float(rate) for rate in stated], abs=1.5)
    assert before <= 12 and after <= 8 and after < 0.8 * before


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


def test_every_trimmed_digit_has_a_voice_and_hardly_any_noise_as_short(corpora):
    digits = [AudioFile(path) for path in (corpora / "fsdd/recordings").glob("*.wav")]
    assert len(digits) == 3000
    assert [a.path.name for a in digits if not has_voice(a.read(), 8000, 0, a.seconds)] == []
    rng, heard = np.random.default_rng(0), 0
    for noise in recordings.voiceless_noises(corpora / "noise"):
        for size in rng.integers(1200, 12000, 50):
            clip = noise.draw(size, 8000, rng).astype("f")
            knock = clip * np.exp(-np.arange(size, dtype="f") / 400)
            heard += sum(has_voice(sound, 8000, 0, size / 8000) for sound in (clip, knock))
    assert heard <= 20  # Of 400. The model's own test must pass too before any gets a word.
