import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaptkit import score
from adaptkit.data import AudioArray, Corpus, Utterance
from adaptkit.errors import InputError
from adaptkit.language import Lexicon, check_vocabulary, read_lexicon
from adaptkit.language.spoken.reading_aloud import Reader
from adaptkit.text import split_words


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("lexicon") / "words.dic"

    def read(text, encoding="utf-8"):
        path.write_text(text, encoding)
        return read_lexicon(path)

    return read


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        ("zwölf ts v 9\nzwölf(2) 2 f\nö 2", False),
        ("Word\tPhones\r\nzwo\u0308lf\tts v 9 \r\n\r\nzwölf\t2 f\r\nö\t2\r\nö\t2", False),
        (";;; a\n#made by hand\nzwölf  ts v 9 # twelve\n## b\nzwölf(1) 2 f\nö 2", False),
        ('My words\n"zwölf"\t"ts v 9"\n"zwölf"\t"2 f"\n"ö"\t2', False),
        ("zwölf 1 ts v 9\nzwölf 0.25 2 f\nö 1.0 2", True),
        ("zwölf\t0.99\t0.1\t1.2\t1e-05\tts v 9\nzwölf\t0,5\t2 f\nö\t2", True),
        ("zwölf 1.0\tts v 9\nzwölf\t2 f\nö\t0.5\t2", True),
        ("zwölf\t1\tts v 9\nzwölf\t0.5\t0\t1\t1\t2 f\nö\t2", True),
        ("zwölf [zwölf] ts v 9\nzw\\303\\266lf [] 2 f\nö 2", False),
        ("zwölf [12]\t0.5 ts v 9\nzwölf\t0.5 2 f\nö [ö]\t1.0 2", True),
    ],
)
def test_dialects_give_the_same_lexicon(read, caplog, text, warns):
    assert read(text, "utf-16") == {"zwölf": (("ts", "v", "9"), ("2", "f")), "ö": (("2",),)}
    assert ("probabilities" in caplog.text) == warns


def test_a_unit_in_brackets_is_no_htk_output(read):
    assert read("[noise] [n]\nbang [n] [n]\nSENT-END [] sil").units == ("[n]", "sil")


ENTRIES = ["get", "em", "'em", "[laughter]", "laughter", "A.", "a", "!SIL", "dogs'", "dogs", ","]


def test_an_exact_entry_wins_before_punctuation_is_trimmed(read):
    lexicon = read("\n".join(f"{word} u{number % 2}" for number, word in enumerate(ENTRIES)))
    said = Utterance("u", None, "s", 'Get "’em," [laughter]. A. , a, !sil (dogs\') em?')
    words = ["get", "'em", "[laughter]", "A.", "a", "!SIL", "dogs'", "em"]
    assert list(map(lexicon.find, check_vocabulary(Corpus([said]), lexicon)[0].words)) == words
    assert [token.label for token in Reader(lexicon)(said) if token.readings] == words
    assert score(Corpus([said]), {"u": words}).errors == 0


@given(st.lists(st.sampled_from(ENTRIES[:-1]), max_size=6))
def test_a_sentence_of_entries_is_those_entries(words):
    lexicon = Lexicon({word: [["x"]] for word in ENTRIES})
    assert split_words(" ".join(words), lexicon.has_entry) == tuple(words)


def test_odd_words_and_digit_phones_are_kept(read):
    lexicon = read("#HASH 1 0\n(PAREN 0 1\nC# 1\n;SEMI 0")
    assert list(lexicon) == ["#HASH", "(PAREN", "C#", ";SEMI"]
    assert lexicon.units == ("0", "1")


WORDS = "one W AH N\nnine N AY N\nfive F AY V\nseven S EH V AH N\n"


@pytest.mark.parametrize("title", ["My words", "Digits, version 2\n\nWord Phones", "Мой словарь N"])
def test_a_title_above_spaced_lines_is_left_out_with_a_warning(read, caplog, title):
    assert read(f"{title}\n{WORDS}") == read(WORDS)
    assert "line 1 is taken as a title" in caplog.text


@pytest.mark.parametrize(
    ("first", "warns"),
    [("!SIL SIL", False), ("<unk> garbage", False), ("noise NOISE", False), ("发音 词典", True)],
)
def test_a_first_word_with_units_of_its_own_is_kept(read, caplog, first, warns):
    assert first.split()[0] in read(f"{first}\n{WORDS}")
    assert ("If it is a title" in caplog.text) == warns


def test_long_units_and_a_syllable_called_nan_are_kept(read):
    assert len(read("hi greeting\nyes y\nno n")) == 3
    assert read("南 1.0 nan\n北 0.5 bei").units == read("南 nan\n北 bei").units == ("bei", "nan")


def test_a_column_of_ones_is_not_a_phone(read):
    assert read("a 1 AH\nb 1 B IY").units == ("AH", "B", "IY")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a AH\nb\n", "line 2: 'b' has no pronunciation"),
        ("a 0.5 AH\nb 1 B\nc S", "line 2: .* probability or a unit"),
        ("a\tAH\nnew york\tN UW", "line 2: .* holds a space"),
        ("a,AH N\nb,B IY", "line 1: .* CSV"),
        ("a 0.5 AH\nb about 0.5 B", "line 2: .* number among its units"),
        ("a NaN AH\nb 0.5 B\nc 1.0 S", "line 1: 'a' has 'NaN' where .* probability"),
        ("a 1 AH\nb n/a B\nc 1 S", "line 2: 'b' has 'n/a'"),
        ("a\t#DIV/0!\tAH\nb\t0.5\tB\nc\t1.0\tS", "line 1: 'a'"),
        ("a\tabout 1.0\tB\nb\t0.5\tB\nc\t1.0\tB", "line 1: .* number among its units"),
        ('" "\n""\t""\n', "no entries"),
        ("# nothing\n", "no entries"),
    ],
)
def test_a_fault_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


pronunciations = st.lists(
    st.sampled_from(["a", "ʃ", "2", "9:", "@", "AH0"]), min_size=1, max_size=4
)


@given(
    st.dictionaries(
        st.text("aéЖ字'-.7", min_size=1, max_size=4),
        st.lists(pronunciations, min_size=1, max_size=3),
        min_size=1,
    ),
    st.sampled_from([" ", "\t", "  \t "]),
    st.sampled_from([[], ["[OUT]"], ["[]", "0.5"]]),
)
def test_drawn_lexicons_are_read_back(read, entries, gap, columns):
    lines = [
        gap.join([f"{word}({index + 1})" if index else word, *columns, *units])
        for word, variants in entries.items()
        for index, units in enumerate(variants)
    ]
    lexicon = read("\n".join(lines))
    assert lexicon == Lexicon(entries) == Lexicon(lexicon.to_dict())


@given(st.text('a1.0#;/()[]\\" \t\n\x0c', max_size=30))
def test_any_text_gives_a_lexicon_or_a_message(read, text):
    with contextlib.suppress(InputError):
        assert read(text).units


def test_words_are_found_exactly_before_loosely():
    lexicon = Lexicon({word: [["x"]] for word in ["A.", "B.", "b", "US", "us", "Straße"]})
    found = [lexicon.find(word) for word in ["a", "B", "us", "US", "STRASSE", "c"]]
    assert found == ["A.", "b", "us", "US", "Straße", None]


def test_whole_words_take_the_commonest_spelling():
    lexicon = Lexicon.whole_words(["Yes", "yes", "NO", "yes"])
    assert lexicon.to_dict() == {"NO": [["NO"]], "yes": [["yes"]]}


def test_unknown_words_are_all_listed_or_skipped(caplog):
    texts = {"u1": "YES", "u2": "yes ja ja", "u3": "oui ja", "u4": None}
    corpus = Corpus(Utterance(id, AudioArray([0.0], 8000), "ann", t) for id, t in texts.items())
    lexicon, listing = Lexicon.whole_words(["yes"]), "ja (in u2, u3); oui (in u3)"
    with pytest.raises(InputError, match="skip_unknown=true") as error:
        check_vocabulary(corpus, lexicon)
    assert listing in str(error.value)
    assert [u.id for u in check_vocabulary(corpus, lexicon, skip=True)] == ["u1", "u4"]
    assert "Skipping 2 of 4" in caplog.text and listing in caplog.text
    with pytest.raises(InputError, match="no usable utterance"):
        check_vocabulary(corpus[1:3], lexicon, skip=True)


def test_hundreds_of_unknown_words_give_a_short_error_with_the_commonest_first():
    texts = [f"word{number} zebra" for number in range(500)]
    corpus = Corpus(Utterance(t[:-6], AudioArray([0.0], 8000), "ann", t) for t in texts)
    with pytest.raises(InputError, match=r"lacks 501 words: zebra .*\n.*guess_unknown=") as error:
        check_vocabulary(corpus, Lexicon.whole_words(["yes"]))
    assert len(str(error.value)) < 1000


def test_new_entries_replace_a_words_pronunciations_in_any_case():
    lexicon = Lexicon({word: [["x"], ["y"]] for word in ["A.", "read", "us"]})
    changed = lexicon.updated({"a": [["1"]], "READ": [["2"]], "US": [["3"]], "us": [["4"]]})
    expected = {"A.": [["x"], ["y"]], "a": [["1"]], "read": [["2"]], "US": [["3"]], "us": [["4"]]}
    assert changed.to_dict() == expected and len(lexicon["read"]) == 2


def test_a_units_name_is_stored_once(read):
    for lexicon in read("a AH\nb AH\n"), Lexicon({w: ["AH B".split()] for w in "ab"}):  # noqa: SIM905
        assert lexicon["a"][0][0] is lexicon["b"][0][0]
