from string import ascii_lowercase

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from num2words import num2words

from adaptkit.data import AudioArray, Utterance
from adaptkit.language import Letters, Lexicon
from adaptkit.language.spoken.reading_aloud import Reader, Token

ENGLISH = """zero oh one two three four five six seven eight nine ten nineteen twenty eighty hundred
thousand a and point first dollars cents percent o'clock doctor drive mister kilograms
sixties"""
GERMAN = "null eins zwei drei vier fünf sechs sieben acht neun einundzwanzig"


def tokens(text, words=ENGLISH):
    lexicon = Lexicon({word: [tuple(word)] for word in words.split()})
    return Reader(lexicon)(Utterance("u", AudioArray([0.0], 8000), "s", text))


@pytest.mark.parametrize(
    ("written", "spoken"),
    [
        ("7", "seven"),
        ("21", "twenty one"),
        ("007", "oh oh seven"),
        ("105", "a hundred and five"),
        ("1,200", "one thousand two hundred"),
        ("1984", "nineteen eighty four"),
        ("21st", "twenty first"),
        ("1960s", "nineteen sixties"),
        ("3.5kg", "three point five kilograms"),
        ("$5.20", "five dollars and twenty cents"),
        ("10%", "ten percent"),
        ("9:05", "nine oh five"),
        ("10:00", "ten o'clock"),
        ("Mr.", "mister"),
        ("Dr.", "drive"),
    ],
)
def test_a_usual_reading_is_offered(written, spoken):
    (token,) = tokens(written)
    assert tuple(spoken.split()) in token.readings


def test_the_lexicon_tells_the_language():
    (token,) = tokens("21", GERMAN)
    assert token.readings == (("einundzwanzig",), ("zwei", "eins"))


def test_tags_and_unreadable_numerals_are_any_sound_but_other_words_are_unknown():
    found = tokens("[door slams] <unk> {um} 42 hello", "yes no")
    assert found == [Token(label, ()) for label in ("[door slams]", "<unk>", "[um]", "42", "hello")]
    assert [token.is_unknown_word for token in found] == [False] * 4 + [True]


def test_a_tag_that_the_lexicon_has_is_a_word():
    assert tokens("<noise>", "<noise> yes") == [Token("<noise>", (("<noise>",),))]


FULL = f"""{ENGLISH} million billion pounds quarter quarters fourth fourths half march ninth the of
october thirty act louis fourteenth q z x to encyclopaedia soren cafe acme end next tea time
extraordinary so where did you grow up host speaker laughs in leeds"""


def can_be(found, spoken):
    ways = {()}
    for token in found:
        ways = {way + more for way in ways for more in token.readings + ((),) * token.is_optional}
    return spoken in {" ".join(way).replace("-", "") for way in ways}


@pytest.mark.parametrize("spelt", [False, True], ids=["lexicon", "letters"])
@pytest.mark.parametrize(
    ("written", "spoken"),
    [
        ("$4 million", "four million dollars"),
        ("£3bn", "three billion pounds"),
        ("$7M", "seven million dollars"),
        ("3/4", "three quarters|three fourths|march fourth"),
        ("¼", "a quarter|one quarter"),
        ("2½", "two and a half"),
        ("2 1/2", "two and a half"),
        ("March 9", "march ninth|march the ninth|march nine"),
        ("9 March", "ninth of march|the ninth of march|nine march"),
        ("10/31", "october thirty first|ten thirty one"),
        ("Act II", "act two"),
        ("Act I", "act one"),
        ("Louis XIV", "louis the fourteenth"),
        ("QZX", "q z x"),
        ("20–25", "twenty to twenty five"),
        ("encyclopædia", "encyclopaedia"),
        ("Søren", "soren"),
        ("Acme®", "acme"),
        ("end.Next", "end next"),
        ("tea&nbsp;time", "tea time"),
        ("extra-\nordinary", "extraordinary"),
        ("HOST: [00:00:01] So, where <i>did</i> you", "so where did you|host so where did you"),
        ("Speaker 2: (laughs) In Leeds", "in leeds|speaker two laughs in leeds"),
    ],
)
def test_text_as_people_write_it(written, spoken, spelt):
    found = (
        Reader(Letters(ascii_lowercase + "'")).tokens(written) if spelt else tokens(written, FULL)
    )
    assert [way for way in spoken.split("|") if not can_be(found, way)] == []


def test_each_token_points_back_to_its_text():
    text = "Q: “Tea—<b>time</b>,” (laughs) Søren &amp; Louis … спасибо!"
    found = [token for token in tokens(text, FULL) if not token.is_optional]
    assert [t.written.text for t in found] == [
        "“Tea—",
        "time,”",
        "Søren",
        "&",
        "Louis …",
        "спасибо!",
    ]
    assert [token.label for token in found if token.is_unread] == ["спасибо"]
    assert not any(token.is_unknown_word for token in found)
    assert text[found[2].written.start :].startswith("Søren")


@pytest.mark.parametrize("language", ["ja", "am", "ar", "ru"])
def test_no_language_fails_on_a_numeral(language):
    digits = " ".join(num2words(digit, lang=language) for digit in range(10))
    found = tokens("100 500 644 1234567 99999999999999", digits)
    assert len(found) == 5 and all(token.readings for token in found)


PIECES = st.sampled_from([*"0123456789$£/:.,-()[]<>{}&;*½ \nIVX", "March", "st", "&#0;", "<i>"])


@settings(max_examples=300)
@given(st.lists(PIECES | st.text(max_size=3), max_size=30).map("".join), st.integers(1, 3))
def test_any_text_is_read(text, times):
    for reader in READERS:
        for token in reader.tokens(text * times**2):
            assert token.label and token.written.text and 0 <= token.written.start < len(text) * 9
            assert all(reader._lexicon[word] for words in token.readings for word in words)


READERS = [Reader(Lexicon({w: [tuple(w)] for w in FULL.split()})), Reader(Letters(ascii_lowercase))]
