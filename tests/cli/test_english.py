"""The ready model, in every command."""

import json
import re
import shlex
import shutil
from dataclasses import astuple
from pathlib import Path

import pytest
from praatio import textgrid

from adaptkit import AcousticModel, InputError, Recognizer, read_grammar, read_lexicon, score
from adaptkit.adaptation import Auto
from adaptkit.data import an4, fsdd_strings, read_transcripts, write_manifest
from adaptkit.data.sources import english
from adaptkit.language import Grammar
from adaptkit.models.storage import READY_MODEL
from adaptkit.recognition import UnitRecognizer

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def model():
    return AcousticModel.load("english")


@pytest.fixture(scope="module")
def speech(corpora):
    """Dates and numbers by a speaker whom the model has not heard."""
    own = an4(corpora / "an4").test.by_speaker()["fcaw"]
    return own.filter(lambda utterance: min(map(len, utterance.words)) > 1)


@pytest.fixture
def without_the_extra(monkeypatch):
    monkeypatch.setattr(english, "find_spec", lambda name: None)


def test_it_is_small_and_holds_neither_dictionary_nor_language_model():
    assert sum(path.stat().st_size for path in READY_MODEL.iterdir()) <= 20e6
    description = json.loads((READY_MODEL / "model.json").read_text())
    assert description["lexicon"] == description["grammar"] == "english"


def test_its_weights_stay_those_that_profiles_were_made_for(model):
    assert model.fingerprint() == "9e77f25b2d90affa138a3395698d4e73"


def test_it_can_say_every_word_of_its_grammar(model, caplog):
    assert len(Recognizer(model).grammar.words) == len(read_grammar("english").words) > 70_000
    assert dict(model.lexicon) == dict(read_lexicon("english"))
    assert not caplog.records


def test_the_first_commands_of_the_readme(adaptkit, speech):
    said = max(speech, key=lambda utterance: len(utterance.words))
    Path("anna").mkdir()
    shutil.copy(said.audio.path, "anna/talk.wav")
    Path("anna/talk.txt").write_text(" ".join(said.words).capitalize() + ".")
    lines = re.findall(r"(?m)^adaptkit (.*model=english.*)", (ROOT / "README.md").read_text())
    assert {line.split()[0] for line in lines} == {"recognize", "adapt", "align"}
    for line in lines:
        adaptkit(*shlex.split(line, comments=True))
    assert score({"talk": said.words}, read_transcripts("talk.trn")).errors <= 2
    words = textgrid.openTextgrid("textgrids/talk.TextGrid", False).getTier("words").entries
    assert [word.label.upper() for word in words] == list(said.words)


def test_it_knows_digits_from_another_corpus_at_another_rate(model, corpora):
    strings = fsdd_strings(corpora / "fsdd", ["jackson", "theo"], range(3), 3)
    digits = Grammar.loop({word for utterance in strings for word in utterance.words})
    assert score(strings, Recognizer(model, digits).recognize(strings)).wer <= 15


def test_its_words_end_where_the_sound_does(model, digits, tmp_path):
    found, late = Recognizer(model).align(digits.test), []
    for utterance in digits.test:
        own, truth = found[utterance.id], utterance.audio.word_intervals
        late.append(own.word_intervals[-1].end_seconds - truth[-1].end_seconds)
        edges = {edge for unit in own.unit_intervals for edge in astuple(unit)[1:3]}
        assert {edge for word in own.word_intervals for edge in astuple(word)[1:3]} <= edges
        assert all(unit.start_seconds < unit.end_seconds for unit in own.unit_intervals)
    assert abs(sum(late) / len(late)) < 0.06  # The path itself ends 0.09 s late.
    model.save(tmp_path / "copy")
    assert AcousticModel.load(tmp_path / "copy").overhang == model.overhang


def test_a_few_transcribed_sentences_help_it_with_others(model, corpora):
    speech = fsdd_strings(corpora / "fsdd", ["nicolas"], range(8), 4)
    recognizer = Recognizer(model, Grammar.loop({word for each in speech for word in each.words}))
    profiles, rest = Auto(passes=1).adapt(recognizer, speech[::2]), speech[1::2]
    before, after = (
        score(rest, recognizer.recognize(rest, own)).errors for own in (None, profiles)
    )
    assert after < 0.7 * before


def test_its_units_can_be_recognised(model, speech):
    recognizer = UnitRecognizer(model)
    assert score(recognizer.references(speech), recognizer.recognize(speech)).wer <= 40


def test_training_goes_on_from_it(adaptkit, model, digits, monkeypatch):
    write_manifest(digits.train[:12], "train.csv")
    adaptkit("train", "recipe.trainer.epochs=1", model="english", data="train.csv", out="own")
    monkeypatch.setattr(english, "find_spec", lambda name: None)
    own = AcousticModel.load("own")
    assert own.fingerprint() != model.fingerprint()
    assert (own.grammar, len(own.lexicon)) == ("english", len(model.lexicon))
    # It holds its dictionary, so only the default grammar needs the extra.
    assert "Aligned 12" in adaptkit("align", model="own", data="train.csv", out="grids")
    printed = adaptkit("recognize", model="own", data="train.csv", out="a.trn", status=1)
    assert "pip install '.[english]'" in printed


def test_run_takes_it_as_it_is(adaptkit):
    small = "corpus.train_speakers=1", "corpus.test_speakers=1", "corpus.utterances=3"
    assert "before adaptation" in adaptkit("run", *small, model="english", out="run")
    assert not Path("run/model").exists()


def test_an_added_word_that_the_grammar_lacks_is_warned_of(adaptkit, digits):
    write_manifest(digits.test[:1], "test.csv")
    Path("names.txt").write_text("Zyxabel Z IH K S AH B EH L\n")
    settings = {"data": "test.csv", "out": "a.trn", "extra_lexicon": "names.txt"}
    assert "default grammar lacks Zyxabel" in adaptkit("recognize", model="english", **settings)


@pytest.mark.usefixtures("without_the_extra")
@pytest.mark.parametrize("command", ["recognize", "adapt", "align", "train"])
def test_without_the_extra_the_message_gives_the_install_line(adaptkit, files, command):
    printed = adaptkit(command, model="english", data=files / "test.csv", out="out", status=1)
    assert "pip install '.[english]'" in printed
    assert "damaged" not in printed


def test_what_the_user_has_under_that_name_comes_first(digit_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("english").write_text("hello HH AH L OW\n")
    assert list(read_lexicon("english")) == ["hello"]
    assert len(AcousticModel.load("english").lexicon) > 100_000
    Path("english").unlink()
    Path("english").mkdir()
    with pytest.raises(InputError, match="rename that folder"):
        AcousticModel.load("english")
    digit_model.save("english")
    assert AcousticModel.load("english").fingerprint() == digit_model.fingerprint()
    assert len(read_grammar("english").words) > 70_000


def test_listed_words_come_out_as_they_are_written(adaptkit, speech):
    write_manifest(speech.filter(lambda utterance: utterance.id == "cen8-fcaw-b"), "a.csv")
    Path("names.txt").write_text("Boolooroo\nEleven Twenty\nR&D\n")
    adaptkit("recognize", model="english", data="a.csv", words="names.txt", out="a", format="text")
    assert Path("a").read_text() == "Eleven Twenty seven fifty seven\n"


def test_numerals_in_a_text_or_a_rule_are_heard_as_their_words_are(adaptkit, corpora):
    said = an4(corpora / "an4").test.filter(lambda u: u.id in ("cen8-fcaw-b", "cen8-marh-b"))
    write_manifest(said, "a.csv")
    lines = ["11 27 57", "March 7th 1967", "May 2nd 1965", "12 20 75", "March 17th 1976"]
    Path("a.txt").write_text("\n".join(lines))
    Path("a.gram").write_text(f"#JSGF V1.0;\ngrammar a;\npublic <date> = {' | '.join(lines)};")
    adaptkit("lm", data="a.txt", lexicon="english", out="a.arpa")
    for grammar in ("a.arpa", "a.gram"):
        adaptkit(
            "recognize", model="english", data="a.csv", grammar=grammar, out="b", format="text"
        )
        assert Path("b").read_text().lower().splitlines() == ["11 27 57", "may 2nd 1965"]
