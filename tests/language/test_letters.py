import unicodedata

import pytest

from adaptkit import Utterance
from adaptkit.language import Letters
from adaptkit.language.spoken.reading_aloud import Reader


@pytest.mark.parametrize(
    ("word", "letters"),
    [
        ("Itsωώ", "i t s ω ώ"),
        ("ɛ́ngɔ̀", "ɛ́ n g ɔ̀"),  # No single character has these marks.
        ("well-don’t", "w e l l d o n t"),
        ("İşte", "i̇ ş t e"),
        ("हिन्दी", "ह ि न द ी"),
        ("ज़रा", "ज़ र ा"),
        ("می\u200cروم", "م ی ر و م"),
        ("ﻣﯽ", "م ی"),
        ("น้ำ", "น ํ า"),
        ("한글", "ᄒ ᅡ ᆫ ᄀ ᅳ ᆯ"),
    ],
)
def test_any_script_in_either_unicode_form(word, letters):
    lexicon = Letters.of([word] * 20)
    for form in ("NFC", "NFD"):
        assert lexicon[lexicon.find(unicodedata.normalize(form, word))] == (tuple(letters.split()),)


def test_a_rare_accent_counts_as_the_plain_letter_and_the_word_keeps_it():
    lexicon = Letters.of(["bá"] * 20 + ["ba", "bà"])
    assert lexicon.units == ("a", "b", "á") and list(lexicon) == ["ba", "bà", "bá"]
    assert lexicon["bà"] == lexicon["ba"] != lexicon["bá"]
    assert (lexicon.find("ABÂ"), lexicon.find("bac"), lexicon.find("b2")) == ("abâ", None, None)
    assert lexicon.updated({"b2": [["b", "a"]]}).find("abba") == "abba"


def test_a_checkpoints_alphabet_reads_written_english():
    lexicon = Letters([*"ABCDEFGHIJKLMNOPQRSTUVWXYZ'", "<unk>"])
    tokens = Reader(lexicon)(Utterance("a", None, "s", "Café, [cough] <unk> 21 well-off."))
    assert [token.label for token in tokens] == ["CAFÉ", "[cough]", "<unk>", "21", "WELL-OFF"]
    assert lexicon["CAFÉ"] == (tuple("CAFE"),) and tokens[1].readings == tokens[2].readings == ()
    assert ("TWO", "ONE") in tokens[3].readings and ("WELL", "OFF") in tokens[4].readings
