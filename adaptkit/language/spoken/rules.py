"""What a language tells the reader, and its names for numbers."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import ClassVar, NamedTuple

Numbers = Callable[[str], list[str]]
"""The ways to say a numeral that the lexicon has words for."""

# num2words never ends on some larger numbers of these languages.
_LARGEST = {"am": 999_999}


class Form(NamedTuple):
    """A written token, with its neighbours as they are written.

    Attributes:
        key: In lower case, with plain dashes and fractions, and with no trade marks.
        word: As it is written.
        is_known: Whether the lexicon has it.
        in_capitals: Whether it is, in a text that is not.
    """

    key: str
    word: str
    before: str
    after: str
    is_known: bool
    in_capitals: bool


class Rules:
    """How one language reads what is not spelt out. A reading is words with spaces between.

    Attributes:
        language: As num2words calls it.
        short: The readings of each sign and abbreviation. An empty one is silent.
        minus: Those of a hyphen before a number that follows nothing.
    """

    language: ClassVar[str]
    short: ClassVar[Mapping[str, list[str]]] = {}
    minus: ClassVar[list[str]] = []

    def readings(self, form: Form, numbers: Numbers) -> Iterable[str]:
        """Of a token that is not read part by part, such as a date."""
        return ()

    def kind(self, word: str) -> str:
        """The same for words that change a neighbour's reading alike, and empty for others."""
        return ""

    def variants(self, numbers: list[str]) -> list[str]:
        """These names of one number, and then the other ways to say it."""
        return numbers


@lru_cache(maxsize=1 << 12)
def number_name(number: int, language: str, form: str = "cardinal") -> str:
    """Empty if the language has no such form, or no name for so large a number."""
    from num2words import num2words

    if number <= _LARGEST.get(language, number):
        with suppress(Exception):  # Each language fails in its own way.
            return str(num2words(number, lang=language, to=form) or "")
    return ""
