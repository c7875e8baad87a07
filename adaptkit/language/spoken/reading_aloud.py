"""From a token as it is written to the words that may have been said."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice, product

from adaptkit.data import Corpus, Utterance
from adaptkit.language.lexicons.letters import Letters
from adaptkit.language.lexicons.lexicon import Lexicon, Reading
from adaptkit.language.spoken.english_rules import English
from adaptkit.language.spoken.rules import Form, Rules, number_name
from adaptkit.language.spoken.written import Written, scan
from adaptkit.text import fold, plain_letters

RULES: list[Rules] = [English()]
"""Every language's are tried, and the lexicon tells which readings can be said."""

_PARTS = re.compile(
    r"\d{1,3}(?:,\d{3})+(?!\d)|\d+|°[cf]$|[^\W\d_]+(?:'[^\W\d_]+)*|(?<=\d)[.,](?=\d)|\S"
)
_SIGNS = str.maketrans(dict.fromkeys("®™©℠†‡") | dict.fromkeys("\u2012–\u2212", "-"))
_MOST_READINGS, _MOST_DIGITS, _MOST_LETTERS = 24, 15, 80


@dataclass(frozen=True)
class Token:
    """A word, a numeral or a tag of a transcript.

    Attributes:
        label: A word in the lexicon's spelling, and anything else as it is written.
        readings: The strings of the lexicon's words that it may be. With none, it is any sound.
        written: Where and how the transcript has it.
        is_unknown_word: Whether it has no reading, and could have one guessed from its letters.
    """

    label: str
    readings: tuple[Reading, ...]
    written: Written = field(default=Written("", "", 0, "word"), compare=False)
    is_unknown_word: bool = field(default=False, compare=False)

    @property
    def is_optional(self) -> bool:
        """Whether it is only aligned where the sound is there, as a label or ``[music]`` is."""
        if self.written.kind == "sound":
            return not self.readings
        return self.written.kind == "aside" or not (self.readings or self.is_unread or self._is_tag)

    @property
    def is_unread(self) -> bool:
        """Whether it is to be said, and nothing tells how."""
        return not (self.readings or self._is_tag) and any(map(str.isalnum, self.label))

    def insisted(self) -> "Token":
        """As an exact transcript has it, in which a tag such as ``[noise]`` must be heard."""
        if self.written.kind == "sound" and self.written.text[:1] not in "(*":
            return replace(self, written=self.written._replace(kind="tag"))
        return self

    @property
    def _is_tag(self) -> bool:
        return self.written.kind in ("tag", "sound")


class Reader:
    """Reads numerals aloud in each language whose digits the lexicon has, and more by ``RULES``.

    A reading counts only if the lexicon has all its words.
    """

    def __init__(self, lexicon: Lexicon) -> None:
        self._lexicon = lexicon
        self._numbers: dict[str, list[str]] = {}

    def __call__(self, utterance: Utterance) -> list[Token]:
        return self.tokens(utterance.written)

    def tokens(self, text: str, cased: bool = False) -> list[Token]:
        """A tag in brackets, such as ``[laughter]``, is a word only if the lexicon has it so."""
        found, tokens = scan(text, self._lexicon.has_entry), []
        words, cased = ["", *(each.word for each in found), ""], cased or not text.isupper()
        for written, before, after in zip(found, words, words[2:], strict=False):
            word, unknown = written.word, False
            if written.kind in ("tag", "sound"):
                listed = written.text[:1] not in "(*" and self._lexicon.has_entry(word)
                entry = self._lexicon.find(word) if listed else None
                readings: tuple[Reading, ...] = ((entry,),) if entry else ()
            else:
                entry, readings = (
                    self._lexicon.find(word),
                    self.readings(word, before, after, cased),
                )
                unknown = not readings and written.kind == "word" and self._is_spelt(word)
            tokens.append(Token(entry or word, readings, written, unknown))
        return tokens

    def spoken(self, utterances: Iterable[Utterance]) -> Corpus:
        """With each token's first reading. A word that the lexicon lacks stays, and a tag goes."""

        def words(token: Token) -> Reading:
            if token.is_unknown_word:
                return (token.label,)
            return token.readings[0] if token.readings and not token.is_optional else ()

        return Corpus(
            replace(u, words=tuple(word for token in self(u) for word in words(token)))
            for u in utterances
        )

    def readings(
        self, word: str, before: str = "", after: str = "", cased: bool = True
    ) -> tuple[Reading, ...]:
        """The likelier first, given its neighbours, and whether its text has small letters."""
        entry = self._lexicon.find(word)
        if len(word) > _MOST_LETTERS:
            return ((entry,),) if entry and entry in self._lexicon else ()
        key, capitals = _key(word), cased and word.removesuffix("s").isupper()
        form = Form(key, word, before, after, entry is not None, capitals)
        texts = [*self._short(key.rstrip(".") or key)]
        texts += [text for rules in RULES for text in rules.readings(form, self._number)]
        if entry is not None:
            # A full stop may end the sentence, though the lexicon has the word with it.
            texts = [entry, word.rstrip("."), *texts]
            texts += [re.sub(r"[-._:]", " ", word)] * isinstance(self._lexicon, Letters)
        elif not any(map(self._spelled, texts)):
            texts = [key.replace("-", "")] * key.replace("-", "").isalpha() + self._in_parts(key)
        return tuple(islice(dict.fromkeys(filter(None, map(self._spelled, texts))), _MOST_READINGS))

    def _find(self, word: str) -> str | None:
        find = self._lexicon.find
        return find(word) or (None if word.isascii() else find(plain_letters(word)))

    def _spelled(self, text: str) -> Reading | None:
        whole = self._find(text)
        words = [whole] if whole else list(map(self._find, re.findall(r"[^\s,-]+", text)))
        return None if None in words else tuple(filter(None, words))

    def _short(self, key: str) -> list[str]:
        return [text for rules in RULES for text in rules.short.get(key, ())]

    def _in_parts(self, key: str) -> list[str]:
        """As in ``3.5kg``, ``well-known`` and ``u.s.a``."""
        parts, choices = _PARTS.findall(key), []
        for before, part, after in zip(["", *parts], parts, [*parts[1:], ""], strict=False):
            if part[0].isdecimal():
                ways = self._number(part)
            elif part in ".-" and not after[:1].isdecimal():
                ways = [""]
            elif part == "-" and not before:
                ways = [text for rules in RULES for text in rules.minus]
            else:
                ways = [part] * part[0].isalpha() + self._short(part)
                # Beside a number, a few letters are often said one by one.
                if part.isalpha() and len(part) <= 4 and (before + after)[-1:].isdecimal():
                    ways.append(" ".join(part))
            choices.append([text for text in ways if self._spelled(text) is not None])
        # Each part's usual ways come before any part's rare ones.
        picks = islice(product(*(range(len(ways)) for ways in choices)), _MOST_READINGS**2)
        ordered = sorted(picks, key=lambda pick: (max(pick, default=0), sum(pick)))
        return [
            " ".join(ways[n] for ways, n in zip(choices, pick, strict=True))
            for pick in ordered[: 2 * _MOST_READINGS]
        ]

    def _number(self, numeral: str) -> list[str]:
        if numeral not in self._numbers:
            names = (text for language in self._languages for text in _names(numeral, language))
            self._numbers[numeral] = [text for text in dict.fromkeys(names) if self._spelled(text)]
        return self._numbers[numeral]

    def _is_spelt(self, word: str) -> bool:
        """Whether it is a word in the lexicon's script."""
        letters = {*filter(str.isalpha, plain_letters(fold(word)))}
        if not letters or len(word) > _MOST_LETTERS or any(map(str.isnumeric, word)):
            return False
        return {_script(letter) for letter in letters} <= self._scripts

    @cached_property
    def _scripts(self) -> set[str]:
        letters = {*"".join(self._lexicon), *"".join(getattr(self._lexicon, "alphabet", ()))}
        return {_script(letter) for letter in letters if letter.isalpha()}

    @cached_property
    def _languages(self) -> list[str]:
        if isinstance(self._lexicon, Letters):  # It can spell the digits of any language.
            return ["en"] * "".join(self._lexicon.alphabet).isascii()
        from num2words import CONVERTER_CLASSES

        known = {
            language: sum(bool(self._spelled(number_name(n, language))) for n in range(1, 10))
            for language in CONVERTER_CLASSES
        }
        most = max(known.values())
        return [language for language, count in known.items() if count == most > 2]


def _names(numeral: str, language: str) -> list[str]:
    """As a number, digit by digit, and as a year."""
    digits, texts = numeral.replace(",", ""), []
    whole = len(digits) <= _MOST_DIGITS and (len(digits) == 1 or int(digits[0]) > 0)
    if whole:
        texts.append(number_name(int(digits), language))
    if digits == numeral:
        texts.append(" ".join(number_name(int(digit), language) for digit in digits))
    if whole and 3 <= len(numeral) <= 4:
        texts.append(number_name(int(digits), language, "year"))
    return next((rules.variants(texts) for rules in RULES if rules.language == language), texts)


def _key(word: str) -> str:
    if word.isascii():
        return fold(word)
    apart = re.sub(r"(?<=\d)(?=[¼-¾⅐-⅞])", " ", word.translate(_SIGNS))
    return fold(apart).replace("\u2044", "/")


def _script(letter: str) -> str:
    return unicodedata.name(letter, "").partition(" ")[0]
