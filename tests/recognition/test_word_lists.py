"""Listed words and written forms, against searches that were built with them from the start."""

import math

import pytest
import torch

from adaptkit import AcousticModel, InputError, Recognizer
from adaptkit.features import FrontEnd
from adaptkit.language import Grammar, Lexicon, Units, read_word_list
from adaptkit.language.grammars.jsgf import parse_jsgf
from adaptkit.language.ngrams.estimation import estimate_ngram
from adaptkit.models import Emissions
from adaptkit.recognition import decoder, word_tree
from tests.checkpoints.test_topology import BIGRAM, MODEL, heard, spoken

LISTED = {"Cc": ["c c"], "b": ["b"], "Ab Cab": [], "Bac": ["b a c", "c b"]}


def across_words():
    tree = {"side": "left", "units": ["a"], "yes": None, "no": None}
    trees = {unit: [tree, tree | {"side": "right"}] for unit in "abc"}
    units = Units(dict.fromkeys("abc", 2), (1,), trees, cross_word=True)
    lexicon = Lexicon({word: [tuple(word)] for word in BIGRAM.words})
    return AcousticModel(FrontEnd(), units, lexicon, Emissions(units.num_columns, 39))


@pytest.mark.parametrize("model", [MODEL, across_words()], ids=["ctc", "triphones"])
def test_words_are_grafted_as_if_the_tree_had_always_had_them(monkeypatch, model):
    monkeypatch.setattr(decoder, "_EXACT_STATES", 0)
    plain, laid_out = Recognizer(model, BIGRAM, beam=500), []
    plain.expecting(["a b"])
    lay_out = word_tree.compile_tree
    monkeypatch.setattr(
        word_tree, "compile_tree", lambda w, *r: laid_out.append(w) or lay_out(w, *r)
    )
    grafted = plain.expecting(["a b"]).expecting(LISTED)
    assert laid_out == [("a b",), tuple(LISTED)]
    whole = Recognizer(grafted.model, beam=500)
    whole.grammar, words = grafted.grammar, set()
    for _ in range(20):
        given = 30 * torch.randn(1, 30, model.units.num_columns), torch.tensor([30])
        (ours,), (theirs,) = grafted.lattices(*given), whole.lattices(*given)
        assert ours.links.score == pytest.approx(theirs.links.score, rel=1e-5)
        words.update(heard(grafted, *given))
    assert words & {"Cc", "Bac"} and grafted.expecting([]).grammar is plain.grammar


@pytest.mark.parametrize("grammar", [None, BIGRAM], ids=repr)
def test_a_misspelt_name_is_mended_and_other_words_stay(grammar):
    listed = Recognizer(MODEL, grammar).expecting(["Cabacba"])
    assert heard(listed, *spoken("ab-|-cab-cba", 4.0)).words == ("ab", "Cabacba")
    assert heard(listed, *spoken("ab-|-cab-|-a")).words == ("ab", "cab", "a")


def test_a_large_tree_is_cached_and_a_damaged_one_is_made_again(monkeypatch, tmp_path):
    monkeypatch.setenv("ADAPTKIT_CACHE", str(tmp_path))
    monkeypatch.setattr(decoder, "_EXACT_STATES", 0)
    monkeypatch.setattr(word_tree, "_FEW_WORDS", 0)
    given = spoken("ab-|-cab")
    expected = heard(Recognizer(MODEL, BIGRAM), *given).score
    with monkeypatch.context() as patch:
        patch.delattr(word_tree, "compile_tree")
        assert heard(Recognizer(MODEL, BIGRAM), *given).score == expected
    (path,) = (tmp_path / "trees").iterdir()
    path.write_bytes(path.read_bytes()[:-200] + bytes(200))
    assert heard(Recognizer(MODEL, BIGRAM), *given).score == expected


@pytest.mark.parametrize("kind", ["jsgf", "exact", "pruned"])
def test_numerals_in_a_grammar_are_heard_and_come_out_as_written(
    digits, digit_model, monkeypatch, kind
):
    names = sorted(
        digit_model.lexicon, key="zero one two three four five six seven eight nine".find
    )
    speech = digits.train.filter(lambda u: len(u.words) > 2)[:4]
    written = ["".join(str(names.index(word)) for word in u.words) for u in speech]
    grammar = estimate_ngram([[numeral] for numeral in written], [*written, "two"], 2)
    if kind == "jsgf":
        grammar = parse_jsgf(f"public <a> = {' | '.join(written)} | 3/4 | two;", "g", 1)
    monkeypatch.setattr(decoder, "_EXACT_STATES", 0 if kind == "pruned" else math.inf)
    found = Recognizer(digit_model, grammar).recognize(speech, confidence=True).values()
    assert [each.words for each in found] == [(numeral,) for numeral in written]
    for ours, spelt in zip(found, Recognizer(digit_model).align(speech).values(), strict=True):
        assert (
            ours.spans == ((spelt.spans[0][0], spelt.spans[-1][1]),) and ours.confidences[0] > 0.9
        )
    assert not digit_model.lexicon.phrases


def test_a_grammars_neighbours_tell_how_a_word_is_read():
    model = AcousticModel.load("english")
    rules = "public <a> = (on March 9 | pay $4 million | Act II | gate 8) [please];"
    phrases = Recognizer(model, parse_jsgf(rules, "g", 1)).model.lexicon.phrases
    assert ("the", "ninth") in phrases["9"] and phrases["8"] == (("eight",),)
    assert ("four",) in phrases["$4"] and ("million", "dollars") in phrases["million"]
    assert ("two",) in phrases["II"] and "please" not in phrases


def test_the_file_and_its_mistakes(tmp_path, digit_model, caplog):
    (path := tmp_path / "w.txt").write_text("# Staff\nC#\nNguyen = win | N UW\nB 2\ttwo two\n\n")
    assert read_word_list(path) == {"C#": [], "Nguyen": ["win", "N UW"], "B 2": ["two two"]}
    assert "B 2" in Recognizer(digit_model).expecting(read_word_list(path)).grammar.words
    assert "never recognise them: C#, Nguyen." in caplog.text
    with pytest.raises(InputError, match="JSGF"):
        Recognizer(digit_model, Grammar.sequence(["one"])).expecting(["12"])
    path.write_text("Anna\n= win\n")
    with pytest.raises(InputError, match=r"w\.txt, line 2"):
        read_word_list(path)
