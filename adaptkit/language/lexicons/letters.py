"""A lexicon that needs no dictionary: each word is spelt by its letters."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Self

from adaptkit.language.lexicons.lexicon import Lexicon
from adaptkit.language.lexicons.lexicon_files import Pronunciation
from adaptkit.language.units import SPELT_BY_SOUND

# A letter with marks that is seen less often than this is taken for the plain letter.
_FEWEST_MARKED = 20
# These are silent within a word, unless the alphabet has them. So are marks and joiners.
_SILENT = frozenset("-'.·_:\u0640\u0f0b")
_ONE_FORM = str.maketrans(dict.fromkeys("’‘´`′", "'") | dict.fromkeys("\u2010\u2011", "-"))
_TAG = re.compile(r"<.+>|\[.+\]")


class Letters(Lexicon):
    """Pronounces any word of an alphabet. As a mapping, it lists only the words that it was given.

    Args:
        alphabet: The units. One may be several characters, and the longest match counts.
        entries: Words with pronunciations of their own, or that a word loop is to have.
    """

    def __init__(
        self,
        alphabet: Iterable[str] = (),
        entries: Mapping[str, Sequence[Sequence[str]]] | None = None,
    ) -> None:
        super().__init__(entries or {})
        self.alphabet = tuple(sorted(set(alphabet)))
        letters = [unit for unit in self.alphabet if not _TAG.fullmatch(unit)]
        self._letters, self._longest = set(letters), max(map(len, letters), default=1)
        text = "".join(letters)
        self._cased = str.upper if text.isupper() else str.lower if text == text.lower() else str
        self._spelt: dict[str, Pronunciation | None] = {}

    @classmethod
    def of(cls, words: Iterable[str]) -> Self:
        """The letters of these words, in lower case, with an entry for each word."""
        counts, letters = Counter(_normal(word).lower() for word in words), Counter[str]()
        for word, count in counts.items():
            for letter in () if _TAG.fullmatch(word) else _split(word):
                letters[letter] += count
        plain = {letter: unicodedata.normalize("NFD", letter)[0] for letter in letters}
        speller = cls(k if letters[k] >= _FEWEST_MARKED else v for k, v in plain.items())
        spelt = {word: [units] for word in sorted(counts) if (units := speller.spell(word))}
        return cls({unit for (units,) in spelt.values() for unit in units}, spelt)

    def spell(self, word: str) -> Pronunciation | None:
        """``None`` if it has a letter, a digit or a sign that the alphabet lacks."""
        if word not in self._spelt:
            self._spelt[word] = tuple(self._match(self._cased(_normal(word))) or ()) or None
        return self._spelt[word]

    def _match(self, text: str) -> list[str] | None:
        if self._longest == 1 and self._letters.issuperset(text):
            return list(text)
        units: list[str] = []
        while text:
            starts = (text[:size] for size in range(self._longest, 0, -1))
            forms = (form for start in starts for form in (start, start.swapcase()))
            first, unit = text[0], next((form for form in forms if form in self._letters), "")
            units, text = units + [unit] * bool(unit), text[len(unit) or 1 :]
            if unit or first in _SILENT or unicodedata.category(first) in ("Mn", "Mc", "Cf"):
                continue
            if (parts := unicodedata.normalize("NFKD", first)) == first:
                return None
            text = self._cased(parts) + text
        return units

    def find(self, word: str) -> str | None:
        if word in SPELT_BY_SOUND:
            return word
        listed = super().find(word) if self._entries else None
        return listed or (self._cased(_normal(word)) if self.spell(word) else None)

    def has_entry(self, word: str) -> bool:
        """Punctuation around a word is never part of it, unless it was given so."""
        return super().find(word) is not None and super().has_entry(word)

    def __getitem__(self, word: str) -> tuple[Pronunciation, ...]:
        if word in self._entries:
            return super().__getitem__(word)
        if (units := (word,) if word in SPELT_BY_SOUND else self.spell(word)) is None:
            raise KeyError(word)
        return (units,)

    def __bool__(self) -> bool:
        return True

    def _blank(self) -> "Letters":
        return Letters(self.alphabet)

    @cached_property
    def units(self) -> tuple[str, ...]:
        return tuple(sorted({*self.alphabet, *Lexicon(dict(self.items())).units}))


def _normal(word: str) -> str:
    return unicodedata.normalize("NFC", word.translate(_ONE_FORM))


def _split(word: str) -> Iterator[str]:
    """An accent, a tone mark or a nukta stays with its letter. A vowel sign is a letter itself."""
    letter = ""
    for character in word:
        kind, place = unicodedata.category(character)[0], unicodedata.combining(character)
        if kind == "M" and letter and (place >= 200 or place in (1, 7, 8)):
            letter += character
            continue
        yield from _parts(letter)
        # A virama and the tone marks of Thai and Lao have no sound of their own.
        silent = kind not in "LMN" or place in (9, 107, 122) or character in _SILENT
        letter = "" if silent else character
    yield from _parts(letter)


def _parts(letter: str) -> Iterable[str]:
    """A Hangul syllable, a ligature and a positional form all stand for plain letters."""
    if "\uac00" <= letter <= "\ud7a3":
        return unicodedata.normalize("NFD", letter)
    plain = unicodedata.normalize("NFKC", letter)
    return [letter] * bool(letter) if plain == letter else _split(plain)
