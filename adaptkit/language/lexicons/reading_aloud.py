"""From a transcript as it is written to the words that may have been said."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import islice, product
from typing import NamedTuple

from adaptkit.data import Corpus, Utterance
from adaptkit.language.lexicons.letters import Letters
from adaptkit.language.lexicons.lexicon import Lexicon
from adaptkit.text import fold, split_words

Reading = tuple[str, ...]

_TAG = re.compile(r"(<[^<>\n]{1,80}>|\[[^\[\]\n]{1,80}\]|\{[^{}\n]{1,80}\})")
_MONEY = re.compile(r"([$£€])(\d[\d,]*)(?:\.(\d\d))?")
_CLOCK = re.compile(r"(\d\d?):(\d\d)")
_ORDINAL = re.compile(r"(\d+)(?:st|nd|rd|th)")
_DECADE = re.compile(r"(\d+0)'?s")
_PARTS = re.compile(r"\d{1,3}(?:,\d{3})+(?!\d)|\d+|[^\W\d_]+(?:'[^\W\d_]+)*|(?<=\d)[.,](?=\d)|\S")
_MOST_READINGS, _MOST_DIGITS = 16, 15

_CURRENCIES = {"$": ("dollar", "cent"), "£": ("pound", "pence"), "€": ("euro", "cent")}
# A sign or an abbreviation, and its readings with bars between. An empty one is silent.
_ABBREVIATIONS = """
    & and; % percent|per cent; @ at; + plus; = equals; # number; ° degrees; . point; / |slash;
    - |to; : ; _ ; , ; mr mister; mrs missus|misses; ms miz; dr doctor|drive; prof professor;
    st saint|street; mt mount; jr junior; sr senior; capt captain; col colonel; gen general;
    lt lieutenant; sgt sergeant; rev reverend; ave avenue; rd road; blvd boulevard; co company;
    corp corporation; inc incorporated; ltd limited; dept department; etc et cetera|etcetera;
    vs versus; e.g for example; i.e that is; approx approximately; vol volume; ch chapter; pp pages;
    ok okay; kg kilograms|kilogram|kilos; km kilometers|kilometer; cm centimeters|centimeter;
    mm millimeters|millimeter; mg milligrams; ml milliliters; lb pounds|pound; lbs pounds;
    oz ounces|ounce; ft feet|foot; mph miles per hour|miles an hour; hr hour; hrs hours;
    min minutes|minute; sec seconds|second; jan january; feb february; apr april; aug august;
    sep september; sept september; oct october; nov november; dec december
"""
_SHORT = {
    short: readings.split("|")
    for short, _, readings in (entry.strip().partition(" ") for entry in _ABBREVIATIONS.split(";"))
}


class Token(NamedTuple):
    """A word, a numeral or a tag of a transcript.

    Attributes:
        label: A word in the lexicon's spelling, and anything else as it is written.
        readings: The strings of the lexicon's words that it may be. With none, it is any sound.
    """

    label: str
    readings: tuple[Reading, ...]

    @property
    def is_unknown_word(self) -> bool:
        """Tags and numerals may be any sound. Other words need a pronunciation."""
        return not self.readings and not re.search(r"^[<\[]|\d|^\W+$", self.label)


class Reader:
    """Reads numerals aloud in each language whose digits the lexicon has; abbreviations in English.

    A reading counts only if the lexicon has all its words.
    """

    def __init__(self, lexicon: Lexicon) -> None:
        self._lexicon = lexicon
        self._tokens: dict[str, Token] = {}

    def __call__(self, utterance: Utterance) -> list[Token]:
        """A tag in brackets, such as ``[laughter]``, is a word only if the lexicon has it so."""
        tokens: list[Token] = []
        for place, part in enumerate(_TAG.split(utterance.written)):
            if place % 2 == 0:
                tokens += map(self._token, split_words(part, self._lexicon.has_entry))
            elif split_words(part):
                entry = self._lexicon.find(part)
                label = f"[{part[1:-1]}]" if part[0] == "{" else part
                tokens.append(Token(label, ()) if entry is None else Token(entry, ((entry,),)))
        return tokens

    def spoken(self, utterances: Iterable[Utterance]) -> Corpus:
        """With each token's first reading. A word that the lexicon lacks stays, and a tag goes."""

        def words(token: Token) -> Reading:
            return (token.label,) if token.is_unknown_word else (*token.readings, ())[0]

        return Corpus(
            replace(
                utterance, words=tuple(word for token in self(utterance) for word in words(token))
            )
            for utterance in utterances
        )

    def _token(self, word: str) -> Token:
        if word not in self._tokens:
            entry, key = self._lexicon.find(word), fold(word)
            if entry is None:
                texts = _SHORT.get(key) or list(filter(self._spelled, self._special(key)))
                texts = texts or self._in_parts(key)
            else:
                # A full stop may end the sentence, though the lexicon has the word with it.
                texts = [entry, word.rstrip("."), *_SHORT.get(key.rstrip("."), ())]
                texts += [word.replace("-", " ")] * isinstance(self._lexicon, Letters)
            spelled = filter(None, map(self._spelled, texts))
            readings = tuple(dict.fromkeys(islice(spelled, _MOST_READINGS)))
            self._tokens[word] = Token(entry or word, readings)
        return self._tokens[word]

    def _spelled(self, text: str) -> Reading | None:
        find = self._lexicon.find
        words = [find(text)] if find(text) else list(map(find, re.findall(r"[^\s,-]+", text)))
        return None if None in words else tuple(filter(None, words))

    def _special(self, key: str) -> Iterator[str]:
        """The English forms that are not read part by part."""
        if money := _MONEY.fullmatch(key):
            (unit, small), cents = _CURRENCIES[money[1]], int(money[3] or 0)
            for amount in self._number(money[2]):
                whole = f"{amount} {unit}{'s' * (money[2] != '1')}"
                if not cents:
                    yield whole
                for rest in self._number(str(cents))[:1] if cents else ():
                    named = f"{rest} {small}{'s' * (small == 'cent' and cents > 1)}"
                    yield from (f"{whole} and {named}", f"{whole} {rest}", f"{amount} {rest}")
        elif clock := _CLOCK.fullmatch(key):
            hours, minutes = (_spoken(int(part), "en") for part in clock.groups())
            if clock[2] == "00":
                yield from (f"{hours} o'clock", hours, f"{hours} hundred")
            else:
                yield f"{hours} {'oh ' * (clock[2][0] == '0')}{minutes}"
        elif ordinal := _ORDINAL.fullmatch(key):
            text = _spoken(int(ordinal[1]), "en", "ordinal")
            yield from (text, text.replace(" and ", " "))
        elif decade := _DECADE.fullmatch(key):
            yield re.sub("ys$", "ies", _spoken(int(decade[1]), "en", "year") + "s")

    def _in_parts(self, key: str) -> list[str]:
        """As in ``3.5kg``, ``well-known`` and ``u.s.a``."""
        parts, choices = _PARTS.findall(key), []
        for before, part, after in zip(["", *parts], parts, [*parts[1:], ""], strict=False):
            if part.isdecimal() or (part[0].isdecimal() and "," in part):
                ways = self._number(part)
            elif part in ".-" and not after[:1].isdecimal():
                ways = [""]
            elif part == "-" and not before:
                ways = ["minus", "negative"]
            else:
                ways = [part, *_SHORT.get(part, ())] if part[0].isalpha() else _SHORT.get(part, [])
            choices.append([text for text in ways if self._spelled(text) is not None])
        # Each part's usual ways come before any part's rare ones.
        picks = islice(product(*(range(len(ways)) for ways in choices)), _MOST_READINGS**3)
        ordered = sorted(picks, key=lambda pick: (max(pick), sum(pick)))
        return [
            " ".join(ways[n] for ways, n in zip(choices, pick, strict=True)) for pick in ordered
        ]

    def _number(self, numeral: str) -> list[str]:
        digits, texts = numeral.replace(",", ""), []
        for language in self._languages:
            whole = len(digits) <= _MOST_DIGITS and (len(digits) == 1 or int(digits[0]) > 0)
            if whole:
                texts.append(_spoken(int(digits), language))
            if digits == numeral:
                texts.append(" ".join(_spoken(int(digit), language) for digit in digits))
            if whole and 3 <= len(numeral) <= 4:
                texts.append(_spoken(int(digits), language, "year"))
        if "en" in self._languages:
            texts += [text.replace(" and ", " ") for text in texts]
            texts += [text.replace("zero", "oh") for text in texts]
            texts += [re.sub("^one (?=hundred|thousand|million)", "a ", text) for text in texts]
        return [text for text in dict.fromkeys(texts) if self._spelled(text)]

    @cached_property
    def _languages(self) -> list[str]:
        if isinstance(self._lexicon, Letters):  # It can spell the digits of any language.
            return ["en"] * "".join(self._lexicon.alphabet).isascii()
        from num2words import CONVERTER_CLASSES

        known = {
            language: sum(bool(self._spelled(_spoken(digit, language))) for digit in range(1, 10))
            for language in CONVERTER_CLASSES
        }
        most = max(known.values())
        return [language for language, count in known.items() if count == most > 2]


def _spoken(number: int, language: str, form: str = "cardinal") -> str:
    """Empty if the language has no such form, or no name for so large a number."""
    from num2words import num2words

    with suppress(ArithmeticError, AttributeError, LookupError, NotImplementedError, TypeError):
        return str(num2words(number, lang=language, to=form))
    return ""
