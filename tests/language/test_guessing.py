import itertools
import logging
import random
import unicodedata

import numpy as np
import pytest

from adaptkit import InputError
from adaptkit.language import Lexicon, guess_pronunciations, read_lexicon
from adaptkit.language.lexicons import graphones
from adaptkit.language.lexicons.additions import extend_lexicon
from adaptkit.language.lexicons.joint_sequence import JointSequenceModel
from adaptkit.search.automaton import Automaton


def greek(draw):
    """Digraphs, a letter of two units, a palatal before front vowels, and marked stress."""
    consonants = {"μπ": "b", "μ": "m", "π": "p", "ξ": "k s", "κ": "k", "λλ": "l", "τ": "t"}
    vowels = {"α": "a", "ε": "e", "ι": "i", "ο": "o", "ου": "u", "αι": "e"}
    word, units, count = "", [], draw.randint(2, 4)
    stressed = draw.randrange(count)
    for place in range(count):
        consonant, vowel = draw.choice(list(consonants)), draw.choice(list(vowels))
        palatal = consonant == "κ" and vowels[vowel] in "ei"
        word += consonant + vowel + "\u0301" * (place == stressed)
        units += ["c"] if palatal else consonants[consonant].split()
        units.append(vowels[vowel] + str(int(place == stressed)))
    return word, units


def devanagari(draw):
    """A consonant has a vowel of its own unless a sign replaces it, or it ends the word."""
    consonants = {"क": "k", "म": "m", "र": "r", "स": "s", "त": "t", "न": "n"}
    signs = {"": "@", "ा": "a:", "ि": "I", "ु": "U", "ृ": "r I", "ं": "@ N"}
    word, units = "", []
    for _ in range(draw.randint(2, 4)):
        consonant, sign = draw.choice(list(consonants)), draw.choice(list(signs))
        word += consonant + sign
        units += [consonants[consonant], *signs[sign].split()]
    return word, units[:-1] if units[-1] == "@" else units


def hangul(draw):
    """Syllable blocks, most of them too rare to be learnt whole."""
    onsets = {0: "k", 2: "n", 6: "m", 9: "s", 11: "", 18: "h"}
    vowels = {0: "a", 2: "j a", 8: "o", 9: "w a", 13: "u", 20: "i"}
    codas = {0: "", 4: "n", 8: "l", 16: "m", 21: "N"}
    word, units = "", []
    for _ in range(2):
        onset, vowel, coda = (draw.choice(list(part)) for part in (onsets, vowels, codas))
        word += chr(0xAC00 + (onset * 21 + vowel) * 28 + coda)
        units += f"{onsets[onset]} {vowels[vowel]} {codas[coda]}".split()
    return word, units


def syllabary(draw):
    """Every letter has three or four units."""
    letters = {"中": "zh o ng 1", "文": "w e n 2", "大": "d a 4", "好": "h a o 3", "你": "n i 3"}
    word = "".join(draw.choices(list(letters), k=draw.randint(1, 5)))
    return word, [unit for letter in word for unit in letters[letter].split()]


def one_to_one(letters):
    """A lexicon in which each of the letters is its own unit."""
    words = map("".join, itertools.product(letters, repeat=3))
    return Lexicon({word: [list(word)] for word in words})


def said(lexicon, word):
    ((units,),) = guess_pronunciations(lexicon, [word]).values()
    return " ".join(units)


@pytest.mark.parametrize(
    ("language", "size", "allowed"),
    [
        (greek, 100, 20),
        (greek, 1000, 2),
        (devanagari, 2000, 2),
        (hangul, 100, 2),
        (syllabary, 100, 0),
    ],
)
def test_a_regular_spelling_is_learnt(language, size, allowed):
    draw, truth = random.Random(0), {}
    while len(truth) < size + 100:
        word, units = language(draw)
        truth[unicodedata.normalize("NFC", word)] = [tuple(units)]
    words = list(truth)
    lexicon = Lexicon({word: truth[word] for word in words[:size]})
    guesses = guess_pronunciations(lexicon, [word.upper() for word in words])
    assert len(guesses) == 100
    assert sum(list(guesses[guesses.find(w)]) != truth[w] for w in words[size:]) <= allowed


def test_english_is_learnt_from_a_sample():
    pocketsphinx = pytest.importorskip("pocketsphinx")
    whole = read_lexicon(pocketsphinx.get_model_path("en-us/cmudict-en-us.dict"))
    words = random.Random(0).sample([word for word in whole if word.isalpha()], 15_500)
    guesses = guess_pronunciations(Lexicon({word: whole[word] for word in words[500:]}), words)
    assert len(guesses) == 500
    assert sum(units not in whole[word] for word, (units,) in guesses.items()) < 250


def test_guesses_do_not_depend_on_the_order_of_the_entries():
    draw = random.Random(0)
    entries = {"".join(draw.choices("abc", k=4)): [draw.choices("XYZ", k=3)] for _ in range(50)}
    words = list(map("".join, itertools.product("abc", repeat=3)))
    backwards = Lexicon(dict(reversed(entries.items())))
    assert guess_pronunciations(Lexicon(entries), words) == guess_pronunciations(backwards, words)


def test_alignment_posteriors_equal_enumeration():
    letters, units, generator = 4, 5, np.random.default_rng(0)
    weights = [generator.random((letters, units + 1 - run, 1)) for run in range(3)]
    expected, total = [np.zeros_like(weight) for weight in weights], 0.0
    for runs in itertools.product(range(3), repeat=letters):
        if sum(runs) == units:
            arcs = [(run, (n, sum(runs[:n]), 0)) for n, run in enumerate(runs)]
            weight = np.prod([weights[run][arc] for run, arc in arcs])
            total += weight
            for run, arc in arcs:
                expected[run][arc] += weight
    for found, wanted in zip(graphones._posteriors(weights), expected, strict=True):
        np.testing.assert_allclose(found, wanted / total)


def test_a_wide_search_equals_enumeration():
    draw = random.Random(0)
    spellings = ["".join(draw.choices("abc", k=draw.randint(1, 4))) for _ in range(40)]
    noise = [draw.choices("XY", k=draw.randint(1, len(word))) for word in spellings]
    model = JointSequenceModel(spellings, noise, order=3)
    automaton = Automaton(1, *model._arcs, finals=None)
    for word in map("".join, itertools.product("abc", repeat=3)):
        scores = {}
        choices = [range(*model._firsts["abc".index(letter) :][:2]) for letter in word]
        for path in itertools.product(*choices):
            state, score = automaton.start, 0.0
            for label in (*reversed(path), 1):
                state, weight = automaton.step(state, label)
                score += weight
            if units := sum((model._units[label] for label in path), ()):
                scores[units] = max(score, scores.get(units, -np.inf))
        assert scores[model.pronounce(word, 500)] == pytest.approx(max(scores.values()))


def test_nothing_is_learnt_without_a_word_to_guess(caplog):
    caplog.set_level(logging.INFO, "adaptkit")
    assert not guess_pronunciations(one_to_one("abc"), ["ABC", "cab"])
    assert not caplog.text


def test_a_guess_takes_the_lexicons_case_once():
    assert list(guess_pronunciations(one_to_one("abc"), ["ABBA", "Abba"])) == ["abba"]
    assert list(guess_pronunciations(one_to_one("ABC"), ["abba"])) == ["ABBA"]


def test_case_counts_where_the_lexicon_says_so():
    assert said(one_to_one("atTH"), "taTaH") == "t a T a H"
    assert said(one_to_one("ıikl"), "KILİK") == "k ı l i k"


def test_a_compounds_known_parts_keep_their_entries():
    assert said(one_to_one("abc").updated({"cab": [["taxi"]]}), "cab-abba") == "taxi a b b a"


def test_unseen_accents_and_punctuation_are_passed_over_with_a_warning(caplog):
    assert said(one_to_one("abc"), "áb'bä") == "a b b a"
    assert "áb'bä" in caplog.text


def test_digits_are_letters_only_where_they_are_usual():
    assert said(one_to_one("ma13"), "ma1ma3") == "m a 1 m a 3"
    with pytest.raises(InputError, match="'3' is not spelt"):
        said(one_to_one("abc").updated({"a3": [["a", "three"]]}), "b3")


@pytest.mark.parametrize(
    ("word", "reason"),
    [
        ("abø", "'ø' (latin small letter o with stroke)"),
        ("1984", "numeral"),
        ("ab-12", "numeral"),
        ("a&b", "'&'"),
        ("<cab>", "tag"),
        ("[abba]", "tag"),
        ("--", "no letter"),
    ],
)
def test_what_cannot_be_guessed_is_named_with_its_cure(word, reason, caplog):
    with pytest.raises(InputError, match="extra_lexicon") as error:
        guess_pronunciations(one_to_one("abc"), [word, "baba"])
    assert f"{word}: " in str(error.value) and reason in str(error.value)
    assert list(guess_pronunciations(one_to_one("abc"), [word, "baba"], skip=True)) == ["baba"]
    assert str(error.value) in caplog.text


def test_whole_words_teach_nothing():
    with pytest.raises(InputError, match="unit of its own"):
        said(Lexicon.whole_words(["one", "ten", "net"]), "tone")


def extended(folder, words=(), extra=None, **options):
    path = folder / "guesses.txt"
    return extend_lexicon(
        one_to_one("abc"), extra, needed=words, wanted=(), save_as=path, **options
    )


def test_saved_guesses_are_replaced_only_while_untouched_and_unused(tmp_path, caplog):
    first, second = tmp_path / "guesses.txt", tmp_path / "guesses.2.txt"
    extended(tmp_path, ["baba"])
    extended(tmp_path, ["abba"])
    assert read_lexicon(first).to_dict() == {"abba": [list("abba")]} and not second.exists()
    extended(tmp_path, ["abba", "cc"], first)
    assert list(read_lexicon(first)) == ["abba"] and list(read_lexicon(second)) == ["cc", "abba"]
    first.write_text(corrected := first.read_text().replace("a b b a", "a b a"))
    assert extended(tmp_path, ["abba"], first)["abba"] == (("a", "b", "a"),)
    assert "edited" not in caplog.text
    extended(tmp_path, ["abba"])
    assert first.read_text() == corrected and "edited" in caplog.text


def test_hundreds_of_words_give_short_messages_and_a_full_file(tmp_path, caplog):
    caplog.set_level(logging.INFO, "adaptkit")
    words = list(map("".join, itertools.product("abc", repeat=6)))
    with pytest.raises(InputError, match="skip_unknown=true") as error:
        extended(tmp_path, [*words, *map(str, range(500))])
    assert len(caplog.text) < 1500 and len(str(error.value)) < 500
    assert list(read_lexicon(tmp_path / "guesses.txt")) == words
    assert "# 499 needs an entry" in (tmp_path / "guesses.txt").read_text()


def test_extra_entries_keep_to_a_models_units(tmp_path, caplog):
    (extra := tmp_path / "extra.txt").write_text("# Mine\nabba a b a\nbob b o b\n")
    with pytest.raises(InputError, match=r"extra.txt, line 3: the model has no unit 'o'"):
        extended(tmp_path, extra=extra, units="abc")
    assert "o" in extended(tmp_path, extra=extra).units and "'o' (line 3)" in caplog.text


def test_an_extra_entry_is_never_taken_for_a_title(tmp_path, caplog):
    (extra := tmp_path / "extra.txt").write_text("um hesitation\nab a b\nba b a\naa a a\n")
    assert "um" in extended(tmp_path, extra=extra, units=["a", "b", "c", "hesitation"])
    assert not caplog.text
