"""What counts as a word, and when two words are the same."""

import re
import unicodedata
from functools import lru_cache

__all__ = ["fold", "split_words"]

# Colour codes, soft hyphens and direction marks are invisible. Joiners are not listed: they
# belong to the spelling of Persian and Indic words.
_INVISIBLE = re.compile(
    r"\x1b\[[\d;]*m|[\x00-\x08\u00ad\u061c\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]"
)
_BETWEEN_WORDS = re.compile(
    r"(?i:</?s>|<sil>)|\.{2,}|--+|(?<!\d),|,(?!\d)"
    r"|[\s\u200b;!?¡¿…\u2014、。，；！？،؛؟।॥፡።]"
)
SPOKEN_SIGNS = "#%&@"
_ONE_FORM = str.maketrans(dict.fromkeys("’‘ʼ´`′", "'") | dict.fromkeys("\u2010\u2011", "-"))


def split_words(text: str) -> tuple[str, ...]:
    """The words of a transcript, in NFC, with their spelling and case.

    Punctuation around words goes, and so do ``<s>``, ``</s>`` and ``<sil>``. Apostrophes and
    hyphens inside a word stay, as do combining marks, a number's minus, and ``# % & @``.
    """
    tokens = _BETWEEN_WORDS.split(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)))
    return tuple(word for word in map(_trim, tokens) if word)


@lru_cache(maxsize=1 << 14)
def _trim(token: str) -> str:
    def is_kept(index: int) -> bool:
        character = token[index]
        return (
            not unicodedata.category(character).startswith("P")
            or character in SPOKEN_SIGNS
            or (character == "-" and token[index + 1 : index + 2].isdigit())
        )

    places = range(len(token))
    if (first := next(filter(is_kept, places), None)) is None:
        return ""
    return token[first : next(filter(is_kept, reversed(places))) + 1]


def fold(word: str) -> str:
    """The key by which words are compared, blind to case, Unicode form and apostrophe style."""
    return word.lower().replace("`", "'") if word.isascii() else _fold_unicode(word)


@lru_cache(maxsize=1 << 14)
def _fold_unicode(word: str) -> str:
    folded = unicodedata.normalize("NFKC", word.translate(_ONE_FORM)).casefold()
    # Case folding leaves the dot of Turkish İ behind as a combining mark.
    return unicodedata.normalize("NFKC", folded.replace("i\u0307", "i")).translate(_ONE_FORM)
