"""What counts as a word, and when two words are the same."""

import re
import unicodedata
from collections.abc import Callable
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
MARKUP = re.compile(
    r"(?i)</?(?:[biup]|em|strong|font|span|br|ruby|rt|lang|[cv])(?:[ .:/][^<>\n]{0,200})?>"
    r"|<\d[\d:.]{4,12}>|\{\\[^{}\n]{1,200}\}|\{/?[biu]\}"
)
"""The tags by which subtitles and web pages style their text."""
SPOKEN_SIGNS = "#%&@"
_MOST_MARKS = 3
_ONE_FORM = str.maketrans(dict.fromkeys("’‘ʼ´`′", "'") | dict.fromkeys("\u2010\u2011", "-"))
_PLAIN = str.maketrans(
    {"æ": "ae", "œ": "oe", "ß": "ss", "þ": "th", "ð": "th", "ŋ": "ng"}
    | dict(zip("øłđħıŧ", "oldhit", strict=True))
)


def split_words(text: str, is_entry: Callable[[str], object] | None = None) -> tuple[str, ...]:
    """The words of a transcript, in NFC, with their spelling and case.

    Punctuation around words goes, and so do ``<s>``, ``</s>`` and ``<sil>``. Apostrophes and
    hyphens inside a word stay, as do combining marks, a number's minus, and ``# % & @``.

    Args:
        text: The transcript.
        is_entry: Tells a dictionary's words. One such as ``'em`` or ``[noise]`` keeps its marks.
    """
    text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    if is_entry is None:
        return tuple(word for word in map(_trim, _BETWEEN_WORDS.split(text)) if word)
    return tuple(word for piece in text.split() for word in _entries(piece, is_entry))


def _entries(piece: str, is_entry: Callable[[str], object]) -> list[str]:
    tokens = [token for token in _BETWEEN_WORDS.split(piece) if _trim(token)]
    if tokens and is_entry(piece):
        return [piece]
    words = []
    for token in tokens:
        first = token.index(word := _trim(token))
        starts = range(max(first - _MOST_MARKS, 0), first + 1)
        ends = range(first + len(word), len(token) + 1)[: _MOST_MARKS + 1]
        forms = sorted((token[a:b] for a in starts for b in ends), key=len, reverse=True)
        words.append(next(filter(is_entry, forms), word))
    return words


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


def plain_letters(word: str) -> str:
    """In lower case, with each Latin letter as English would write it: ``Søren`` is ``soren``."""
    parts = unicodedata.normalize("NFD", word.lower()).translate(_PLAIN)
    return unicodedata.normalize("NFC", re.sub("(?<=[a-z])[\u0300-\u036f]+", "", parts))


def fold(word: str) -> str:
    """The key by which words are compared, blind to case, Unicode form and apostrophe style."""
    return word.lower().replace("`", "'") if word.isascii() else _fold_unicode(word)


@lru_cache(maxsize=1 << 14)
def _fold_unicode(word: str) -> str:
    folded = unicodedata.normalize("NFKC", word.translate(_ONE_FORM)).casefold()
    # Case folding leaves the dot of Turkish İ behind as a combining mark.
    return unicodedata.normalize("NFKC", folded.replace("i\u0307", "i")).translate(_ONE_FORM)
