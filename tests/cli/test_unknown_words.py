from dataclasses import replace
from pathlib import Path

import pytest

from adaptkit import AcousticModel, Corpus, read_corpus, read_grammar, read_lexicon, train
from adaptkit.adaptation import MAP
from adaptkit.cli.run import run
from adaptkit.data import read_transcripts, write_manifest
from adaptkit.training import EMTrainer, GMMRecipe

SMALL = ["recipe.em.gaussians=1", "recipe.iterations=2"]
RECIPE = GMMRecipe(em=EMTrainer(gaussians=1), iterations=2)
# Letters serve as units, and "nine" is left to be guessed.
KNOWN = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight"]


@pytest.fixture(scope="module")
def folder(digits, tmp_path_factory):
    folder = tmp_path_factory.mktemp("guessing")
    (folder / "words.dic").write_text("".join(f"{word} {' '.join(word)}\n" for word in KNOWN))
    lexicon, corpus = read_lexicon(folder / "words.dic"), digits.train[:16]
    train(corpus, lexicon, RECIPE, out=folder / "model", guess_unknown=True, device="cpu")
    write_manifest(corpus, folder / "train.csv")
    first, second, third = read_corpus(folder / "train.csv")[:3]
    odd = [replace(first, words=("ten", "one")), replace(second, words=("десять", "one"))]
    write_manifest(Corpus([*odd, third]), folder / "odd.csv")
    return folder


def test_training_keeps_its_guesses_in_the_model_and_beside_it(folder):
    assert read_lexicon(folder / "model.guesses.txt").to_dict() == {"nine": [list("nine")]}
    assert AcousticModel.load(folder / "model").lexicon["nine"] == (tuple("nine"),)


def test_train_names_the_option_and_takes_corrections_back(adaptkit, folder):
    common = {"data": folder / "train.csv", "lexicon": folder / "words.dic", "out": "m"}
    assert "guess_unknown=true" in adaptkit("train", **common, status=1)
    assert "nine (n i n e)" in adaptkit("train", *SMALL, **common, guess_unknown="true")
    saved = Path("m.guesses.txt")
    saved.write_text(corrected := saved.read_text().replace("n i n e", "n i n"))
    adaptkit("train", *SMALL, **common, guess_unknown="true", extra_lexicon=saved)
    assert AcousticModel.load("m").lexicon["nine"] == (tuple("nin"),)
    assert saved.read_text() == corrected
    del common["lexicon"]
    assert "as lexicon=" in adaptkit("train", **common, extra_lexicon=saved, status=1)


@pytest.mark.parametrize("command", ["align", "adapt"])
def test_what_cannot_be_guessed_is_named_and_stops_nothing(adaptkit, folder, command):
    common = {"model": folder / "model", "data": folder / "odd.csv", "guess_unknown": "true"}
    assert "lacks 1 word(s)" in (printed := adaptkit(command, **common, out="o"))
    assert "десять" in printed and "Skipping" not in printed
    assert read_lexicon("o/guesses.txt").to_dict() == {"ten": [list("ten")]}


def test_an_unknown_word_is_any_sound_unless_it_is_skipped_or_all_must_be_exact(adaptkit, folder):
    common = {"model": folder / "model", "data": folder / "odd.csv", "out": "o"}
    assert "any sound: ten, десять" in adaptkit("align", **common)
    assert Path("o/verdicts.csv").read_text().count(",десять\n") == 1
    assert "Skipping 1 of 3" in adaptkit("align", **common, skip_unknown="true")
    assert "guess_unknown=true" in adaptkit("align", **common, strict="true", status=1)


def test_an_extra_entry_corrects_a_guess_in_the_model(adaptkit, folder):
    (extra := Path("mine, [1].txt")).write_text("NINE n o n\n")
    common = {"model": folder / "model", "data": folder / "train.csv", "extra_lexicon": extra}
    adaptkit("align", **common, out="o")
    phones = "".join(line.split()[4] for line in Path("o/phones.ctm").read_text().splitlines())
    assert "non" in phones and "nine" not in phones
    extra.write_text("\nnine n AY n\n")
    assert "line 2: the model has no unit 'AY'" in adaptkit("align", **common, out="o", status=1)


def test_a_grammars_words_are_guessed_or_left_out(adaptkit, folder):
    Path("g.gram").write_text("#JSGF V1.0;\ngrammar g;\npublic <a> = (ten | ٪10)+;\n")
    common = {"model": folder / "model", "data": folder / "odd.csv", "grammar": "g.gram"}
    assert "٪10: a numeral" in adaptkit("recognize", **common, out="a.trn", guess_unknown="true")
    assert {word for words in read_transcripts("a.trn").values() for word in words} == {"ten"}
    adaptkit("adapt", **common, out="p", supervised="false", guess_unknown="true", method="map")
    assert list(read_lexicon("a.guesses.txt")) == list(read_lexicon("p/guesses.txt")) == ["ten"]


def test_run_guesses_what_a_tasks_lexicon_lacks(digits, folder, tmp_path):
    parts = {"train": digits.train[:16], "adapt": digits.adapt[:2], "test": digits.test[:2]}
    task = replace(digits, **parts, lexicon=folder / "words.dic", open_vocabulary=True)
    run(task, RECIPE, MAP(), tmp_path, "cpu", 0)
    assert "nine" in read_grammar(tmp_path / "transcripts.arpa").words
    assert list(read_lexicon(tmp_path / "model.guesses.txt")) == ["nine"]
