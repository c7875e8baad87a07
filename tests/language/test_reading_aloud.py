import pytest

from adaptkit.data import AudioArray, Utterance
from adaptkit.language import Lexicon
from adaptkit.language.lexicons.reading_aloud import Reader, Token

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
