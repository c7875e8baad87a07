"""Guessing how unknown words are said, from the words that a lexicon has."""

import json
import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import islice, product
from typing import TYPE_CHECKING, NamedTuple

from adaptkit.caching import Arrays, as_array, as_texts, cached_arrays
from adaptkit.data.formats.entries import some
from adaptkit.errors import InputError
from adaptkit.language.lexicons.lexicon import LISTED_WORDS, Lexicon, Pronunciation
from adaptkit.text import SPOKEN_SIGNS, fold, plain_letters

if TYPE_CHECKING:
    from adaptkit.language.lexicons.joint_sequence import JointSequenceModel

logger = logging.getLogger(__name__)

_TAG = re.compile(r"[<\[{(].*[>\]})]|\+\+.+\+\+|!SIL", re.I)
_JOINT = re.compile(r"[-\u2010-\u2015_/]+")
# Digits are letters where they mark tones, and case matters in schemes such as Buckwalter's.
# These are the shares of a lexicon's words that show such a habit.
_USUAL_SIGN, _USUAL_DOTLESS, _USUAL_INNER_CAPITAL = 0.01, 0.01, 0.2
# What is learnt from more words than these is cached. Raise the version whenever it would differ.
_FEW_WORDS, _VERSION = 5000, 1


class Guesses(NamedTuple):
    """What became of the unknown words.

    Attributes:
        entries: For each word that could be guessed.
        refusals: For each other word, why it could not, as a clause.
    """

    entries: Lexicon
    refusals: dict[str, str]

    def explain(self) -> str:
        """Name the refused words, by reason, and the cure."""
        words: dict[str, list[str]] = {}
        for word, reason in self.refusals.items():
            words.setdefault(reason, []).append(word)
        lines = [f"  {some(alike, LISTED_WORDS)}: {reason}." for reason, alike in words.items()]
        if rest := sum(map(len, list(words.values())[LISTED_WORDS:])):
            lines[LISTED_WORDS:] = [f"  And {rest} more."]
        count = len(self.refusals)
        return "\n".join(
            [
                f"{count} word{'s' * (count > 1)} cannot be guessed:",
                *lines,
                "Respell them as they are said, or give their units in extra_lexicon=FILE.",
            ]
        )


def guess_pronunciations(lexicon: Lexicon, words: Iterable[str], skip: bool = False) -> Lexicon:
    """Pronounce those of ``words`` that a lexicon lacks, by what its entries show of spelling.

    Args:
        lexicon: Of any alphabetic language. It is learnt from only if a word needs it.
        words: In any case. Those that :meth:`Lexicon.find` finds are passed over.
        skip: Leave out, with a warning, the words that cannot be guessed, such as numerals and
            those with letters that no entry has, instead of failing.

    Returns:
        The new entries alone, for :meth:`Lexicon.updated`.
    """
    guesses = guess(lexicon, words)
    if guesses.refusals:
        if not skip:
            raise InputError(guesses.explain())
        logger.warning("%s", guesses.explain())
    return guesses.entries


def guess(lexicon: Lexicon, words: Iterable[str], count: int = 1) -> Guesses:
    """Guess each unknown word once, however its case varies, in up to ``count`` ways."""
    unknown: dict[str, str] = {}
    for word in sorted({word for word in set(words) if lexicon.find(word) is None}):
        unknown.setdefault(fold(word), word)
    guesser, entries, refusals = _Guesser(lexicon), {}, {}
    for _, word in sorted(unknown.items()):
        try:
            entries[guesser.recased(word)] = guesser.pronounce(word, count)
        except _Refusal as refusal:
            refusals[word] = str(refusal)
    if guesser.simplified:
        logger.warning(
            "Guessed without the accents or punctuation that no word of the lexicon has: %s.",
            some(list(guesser.simplified), LISTED_WORDS),
        )
    return Guesses(Lexicon(entries), refusals)


class _Refusal(Exception):
    """Why a word cannot be guessed."""


class _Guesser:
    """Decides what a word's letters are, and learns nothing until it must."""

    def __init__(self, lexicon: Lexicon) -> None:
        self.lexicon = lexicon
        self.simplified: dict[str, None] = {}

    def pronounce(self, word: str, count: int) -> list[Pronunciation]:
        if _TAG.fullmatch(word):
            raise _Refusal("a tag has no spelling to go by")
        if self._habits.has_whole_words:
            raise _Refusal("each word of the lexicon is a unit of its own, so none shares a sound")
        parts: list[Sequence[Pronunciation]] = []
        for part in filter(None, _JOINT.split(word)):
            if (known := self.lexicon.find(part)) is not None:
                parts.append(self.lexicon[known])
            elif letters := self._seen_letters(part, word):
                parts.append(self._model.pronunciations(letters, count))
        ways = [sum(way, ()) for way in islice(product(*parts), count)]
        if not ways[0]:
            raise _Refusal("it has no letter that is ever said")
        return ways

    def recased(self, word: str) -> str:
        """The word in the lexicon's case, if that has only one."""
        for change in (getattr(str, case) for case in self._habits.cases):
            if fold(change(word)) == fold(word) and len(change(word)) == len(word):
                return change(word)
        return word

    def _seen_letters(self, part: str, word: str) -> str:
        letters, alphabet = self._habits.letters(part), set(self._habits.alphabet)
        if not any(map(str.isalpha, letters)):
            if any(map(str.isnumeric, letters)):
                raise _Refusal("a numeral is not spelt as it is said")
            if not any(map(_is_sign, letters)):
                return ""
        plain = "".join(
            c if c in alphabet or not c.isalpha() else plain_letters(c) for c in letters
        )
        if plain != letters and all(c in alphabet for c in plain if c.isalpha()):
            letters, self.simplified[word] = plain, None
        for letter in letters:
            if letter in alphabet:
                continue
            if _is_sign(letter):
                raise _Refusal(f"{letter!r} is not spelt as it is said")
            if not unicodedata.combining(letter) and not _is_punctuation(letter):
                name = unicodedata.name(letter, f"U+{ord(letter):04X}").lower()
                raise _Refusal(f"no word of the lexicon has the letter {letter!r} ({name})")
            self.simplified[word] = None
        return "".join(letter for letter in letters if letter in alphabet)

    @cached_property
    def _habits(self) -> "_Habits":
        if len(self.lexicon) < _FEW_WORDS:
            return _Habits.of(self.lexicon)
        arrays = cached_arrays(
            "habits", self._key, lambda: {"": as_array([json.dumps(_Habits.of(self.lexicon))])}
        )
        return _Habits(*json.loads(*as_texts(arrays[""])))

    @cached_property
    def _key(self) -> str:
        return f"{_VERSION}-{self.lexicon.digest()}"

    @cached_property
    def _model(self) -> "JointSequenceModel":
        # Imported late: numba would slow the start of commands that never search.
        from adaptkit.language.lexicons.joint_sequence import JointSequenceModel

        def learn() -> Arrays:
            examples = self._habits.examples(self.lexicon)
            logger.info("Learning spelling-to-sound from %d words.", len(examples))
            # Sorted, so that the guesses do not depend on the order of the entries.
            words = sorted(examples)
            return JointSequenceModel(
                [examples[word] for word in words for _ in self.lexicon[word]],
                [units for word in words for units in self.lexicon[word]],
            ).arrays()

        small = len(self.lexicon) < _FEW_WORDS
        return JointSequenceModel.of_arrays(
            learn() if small else cached_arrays("guessers", self._key, learn)
        )


class _Habits(NamedTuple):
    """How a lexicon spells.

    Attributes:
        cases: ``lower`` and ``upper``, if they change none of its words.
        alphabet: The letters of its examples.
    """

    has_dotless: bool
    has_inner_capitals: bool
    has_whole_words: bool
    cases: list[str]
    alphabet: str = ""

    @classmethod
    def of(cls, lexicon: Lexicon) -> "_Habits":
        def share(pattern: str) -> float:
            return sum(map(bool, map(re.compile(pattern).search, lexicon))) / max(len(lexicon), 1)

        text = " ".join(word for word in lexicon if not _TAG.fullmatch(word))
        uses = Counter(units for v in lexicon.values() for units in v if len(units) == 1)
        habits = cls(
            share("[ıİ]") > _USUAL_DOTLESS,
            share("[a-z][A-Z]") > _USUAL_INNER_CAPITAL,
            2 * sum(count == 1 for count in uses.values()) >= len(lexicon),
            [case for case in ("lower", "upper") if getattr(text, case)() == text],
        )
        return habits._replace(alphabet="".join({*"".join(habits.examples(lexicon).values())}))

    def letters(self, word: str) -> str:
        """Decomposed, so that an accent is a letter, and so is each part of a Hangul syllable."""
        if self.has_dotless:
            word = word.replace("I", "ı")
        return unicodedata.normalize("NFD", word if self.has_inner_capitals else fold(word))

    def examples(self, lexicon: Lexicon) -> dict[str, str]:
        """The letters of each word that is spelt as it is said."""
        words = [word for word in lexicon if not _TAG.fullmatch(word)]
        spelt = {w: w if (letters := self.letters(w)) == w else letters for w in words}
        counts = Counter("".join(spelt.values()))
        signs = {letter for letter in counts if _is_sign(letter)}
        few = max(_USUAL_SIGN * len(spelt), 1)
        if sum(counts[sign] for sign in signs if sign.isdigit()) > few:
            signs = {sign for sign in signs if not sign.isdigit()}
        rare = {sign for sign in signs if counts[sign] <= few}
        return {w: letters for w, letters in spelt.items() if letters and rare.isdisjoint(letters)}


def _is_sign(letter: str) -> bool:
    return unicodedata.category(letter)[0] in "NS" or letter in SPOKEN_SIGNS


def _is_punctuation(letter: str) -> bool:
    category = unicodedata.category(letter)
    return category[0] == "P" or category == "Cf"
