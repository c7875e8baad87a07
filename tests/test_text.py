import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaptkit.text import fold, split_words


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("<s> YES <SIL> no</s>", "YES no"),
        ('"Hello,world!" -- (well)...said.', "Hello world well said"),
        ("« l’été », twenty-one ¿qué?", "l’été twenty-one qué"),
        ("e\u0301te\u0301\u00a0hy\u00adphen", "été hyphen"),
        ("नमस्ते दुनिया।", "नमस्ते दुनिया"),
        ("\u200fمی\u200cروم؟", "می\u200cروم"),
        ("一，二。", "一 二"),
        ("-5 3.5 1,000 C# <unk>", "-5 3.5 1,000 C# <unk>"),
        (" ... ", ""),
        ("\x1b[32mgreen\x1b[0m\0", "green"),
    ],
)
def test_split_words(text, words):
    assert split_words(text) == tuple(words.split())


@given(st.text())
def test_words_survive_being_written_and_read_again(text):
    words = split_words(text)
    assert split_words(" ".join(words)) == words
    assert split_words(unicodedata.normalize("NFD", text)) == words


@pytest.mark.parametrize(
    ("first", "second"),
    [("STRASSE", "straße"), ("DON’T", "don't"), ("ΈΝΑΣ", "ένας"), ("İKİ", "iki"), ("E\u0301", "é")],
)
def test_fold_joins_forms_of_one_word(first, second):
    assert fold(first) == fold(second) == fold(fold(first))


@pytest.mark.parametrize(("first", "second"), [("ou", "où"), ("sık", "sik"), ("कल", "काल")])
def test_fold_keeps_different_words_apart(first, second):
    assert fold(first) != fold(second)
