"""Names, terms and phrases to expect: how each is said, and what it is worth to the search."""

import logging
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, islice, product
from pathlib import Path

import numpy as np

from adaptkit.data.formats.entries import numbered_lines, some
from adaptkit.errors import InputError
from adaptkit.language.grammars.grammar import Grammar
from adaptkit.language.grammars.open_vocabulary import AnyWords, OpenNGram
from adaptkit.language.lexicons.guessing import guess
from adaptkit.language.lexicons.lexicon import LISTED_WORDS, Lexicon, Reading
from adaptkit.language.ngrams.ngram import NGram
from adaptkit.language.spoken.reading_aloud import Reader
from adaptkit.text import fold

logger = logging.getLogger(__name__)

Listed = Iterable[str] | Mapping[str, Iterable[str] | str]
"""Written forms, or each with the ways that it sounds."""

_MOST_READINGS, _MOST_WORDS, _GUESSES = 8, 12, 3
# An entry's log weight: in a language model; the same for CTC, which spells a strange word in its
# own way, and so needs more help; and for CTC with no language model.
_WEIGHT, _CTC_WEIGHT, _GREEDY_WEIGHT = -4.0, 0.0, 7.0
# It loses this much for each unit of the list's log size, which counts as at least the second.
_CROWDING, _FEWEST_WORDS = 0.6, 30
# A short word is heard anywhere. So it loses 1 for each phone, or letter, that it has under these.
_SURE_PHONES, _SURE_LETTERS = 4, 6
# A word that is likelier than this, such as "will", is not respelt as a name.
_COMMON = math.log(5e-5)


def read_word_list(path: str | Path, encoding: str | None = None) -> dict[str, list[str]]:
    """Read a name, a term or a phrase from each line, and how it sounds after a tab or ``=``.

    Bars part several ways. A line that starts with ``#`` and a space is a comment.
    """
    entries: dict[str, list[str]] = {}
    for origin, line in numbered_lines(Path(path), encoding):
        if re.match(r"#(\s|$)", line):
            continue
        written, *rest = (" ".join(part.split()) for part in re.split(r"\t|=", line, maxsplit=1))
        if not 0 < len(written.split()) <= _MOST_WORDS:
            raise InputError(
                f"{origin}: give one name or phrase, of up to {_MOST_WORDS} words. For whole "
                "sentences, use `adaptkit lm base=`."
            )
        ways = (way.strip(" =") for part in rest for way in part.split("|"))
        entries.setdefault(written, []).extend(filter(None, ways))
    if not entries:
        raise InputError(f"{path} lists no words. Put a name or a phrase on each line.")
    return entries


class WordList:
    """The entries that a lexicon can say.

    Attributes:
        lexicon: The given one, with a phrase for each entry.
        words: Those entries, as they are written.
    """

    def __init__(self, listed: Listed, lexicon: Lexicon) -> None:
        if isinstance(listed, str):
            raise InputError(
                "Give a list of words, and not one string. read_word_list reads a file."
            )
        given = listed if isinstance(listed, Mapping) else dict.fromkeys(listed, ())
        sounds = {k: [v] if isinstance(v, str) else list(v) for k, v in given.items()}
        lexicon, reader = _pronouncing(sounds, lexicon)
        self._written = {written: _readings(written, reader) for written in sounds}
        phrases = {
            written: [
                *chain(*(_said(way, lexicon, reader) for way in ways)),
                *self._written[written],
            ]
            for written, ways in sounds.items()
        }
        if mute := [written for written, readings in phrases.items() if not readings]:
            logger.warning(
                "The model cannot say %d of the listed words, so it will never recognise them: %s. "
                "Add how each sounds, as in 'Nguyen = win'.",
                len(mute),
                some(mute, LISTED_WORDS),
            )
        self.words = [written for written, readings in phrases.items() if readings]
        self.lexicon = lexicon.with_phrases({written: phrases[written] for written in self.words})

    def added_to(self, grammar: Grammar, is_ctc: bool, word_gain: float) -> Grammar:
        """``word_gain`` is what the decoding weights give each word, as a log probability."""
        sizes = np.array([min(map(len, self.lexicon[word])) for word in self.words])
        costs = ((_SURE_LETTERS if is_ctc else _SURE_PHONES) - sizes).clip(min=0)
        costs = costs + _CROWDING * math.log(max(len(self.words), _FEWEST_WORDS))
        if isinstance(grammar, AnyWords):
            weights = _GREEDY_WEIGHT - costs - word_gain
            return OpenNGram.of_any_words(-word_gain).with_words(self.words, weights)
        if isinstance(grammar, NGram):
            return grammar.with_words(self.words, (_CTC_WEIGHT if is_ctc else _WEIGHT) - costs)
        if grammar.is_loop:
            return Grammar.loop([*grammar.words, *self.words])
        raise InputError("words= adds to a language model. Put them in the JSGF grammar itself.")

    def spellings(self, grammar: Grammar) -> dict[Reading, str]:
        """By its words in lower case, the entry that they are to be written as."""
        return {
            tuple(map(fold, words)): written
            for written, readings in reversed(self._written.items())
            for words in readings
            if len(words) > 1 or not _is_common(words[0], grammar)
        }


def _is_common(word: str, grammar: Grammar) -> bool:
    return isinstance(grammar, NGram) and grammar.log_frequency(word) > _COMMON


def _pronouncing(sounds: Mapping[str, Sequence[str]], lexicon: Lexicon) -> tuple[Lexicon, Reader]:
    """With an entry for each string of units that is given, and guesses for the unknown words."""
    ways = [way for own in sounds.values() for way in own]
    units, reader = set(lexicon.units if ways else ()), Reader(lexicon)
    spelt = {_name(way): [way.split()] for way in ways if " " in way and units >= {*way.split()}}
    texts = [*sounds, *(way for way in ways if _name(way) not in spelt)]
    tokens = (token for text in texts for token in reader.tokens(text))
    # Capitals may be initials, which have a reading already, or a word.
    unknown = [t.label for t in tokens if t.is_unread or (t.label.isupper() and t.label.isalpha())]
    lexicon = lexicon.updated({**spelt, **guess(lexicon, unknown, _GUESSES).entries})
    return lexicon, Reader(lexicon)


def _name(units: str) -> str:
    return f"/{units}/"


def _said(way: str, lexicon: Lexicon, reader: Reader) -> list[Reading]:
    return [(_name(way),)] if _name(way) in lexicon else _readings(way, reader)


def _readings(text: str, reader: Reader) -> list[Reading]:
    tokens = [t for t in reader.tokens(text, cased=True) if t.readings or not t.is_optional]
    picks = islice(product(*(token.readings for token in tokens)), _MOST_READINGS)
    return [tuple(chain(*pick)) for pick in picks if pick]
