"""Words and their pronunciations."""

import logging
import re
import statistics
import sys
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import NamedTuple, Self

from adaptkit.data import Corpus
from adaptkit.data.english import CMUDICT, english_file, names_english
from adaptkit.data.entries import some
from adaptkit.errors import InputError
from adaptkit.files import read_text
from adaptkit.text import fold, split_words

logger = logging.getLogger(__name__)

Pronunciation = tuple[str, ...]

LISTED_WORDS = 20
"""A message names this many words, and counts the rest."""

_MARKUP = re.compile(r'[#;/"]')
_COMMENT = re.compile(r"\s*(;;|##|//|[#;](\s|$))")
_TRAILING_COMMENT = re.compile(r"(?<=\S)\s+(#|;;|//).*")
_QUOTED_CELL = re.compile(r'(?<![^\t])"([^"\t]*)"(?![^\t])')
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_DECIMAL = re.compile(r"[-+]?(\d*[.,．]\d+|\d+\.|\d+(?=[eE][-+]))([eE][-+]?\d+)?")
_HEADER = re.compile(r"\s*words?\s+(pronunciation|phone|phoneme|transcription|unit)s?\s*", re.I)
_NOT_A_NUMBER = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|null|none", re.I)
_MAX_TITLE_LINES = 5


class _Codes(dict[str, str]):
    """A character for each unit, from 1 up in the order in which they are met."""

    def __missing__(self, name: str) -> str:
        code = self[name] = chr(len(self) + 1)
        return code


class Entry(NamedTuple):
    """One line of a lexicon file."""

    line: int
    word: str
    units: Pronunciation


class Lexicon(Mapping[str, tuple[Pronunciation, ...]]):
    """Maps each word to its pronunciations, each a tuple of unit names."""

    def __init__(self, entries: Mapping[str, Sequence[Sequence[str]]]) -> None:
        # A word's pronunciations are one string of codes, with NUL between them. For CMUdict,
        # tuples would take twice the memory.
        self._entries: dict[str, str] = {}
        self._codes = _Codes()
        for word, variants in entries.items():
            self._entries[word] = self._encoded(word, variants)

    def _encoded(self, word: str, variants: Sequence[Sequence[str]]) -> str:
        code = self._codes.__getitem__
        kept = ["".join(map(code, u)) for u in variants or () if u and not isinstance(u, str)]
        if not kept or len(kept) < len(variants):
            raise InputError(
                f"The word {word!r} needs a list of pronunciations, each a non-empty list of "
                f"units such as [['N', 'OW']], not {variants!r}."
            )
        return "\0".join(dict.fromkeys(kept))

    @cached_property
    def _names(self) -> dict[str, str]:
        return {code: name for name, code in self._codes.items()}

    @classmethod
    def whole_words(cls, words: Iterable[str]) -> Self:
        """Make each word its own unit. Spellings that fold alike merge into the commonest."""
        counts = Counter(words)
        spellings: dict[str, str] = {}
        for word in sorted(counts, key=lambda word: (-counts[word], word)):
            spellings.setdefault(fold(word), word)
        return cls({word: [[word]] for word in sorted(spellings.values())})

    def __getitem__(self, word: str) -> tuple[Pronunciation, ...]:
        name = self._names.__getitem__
        return tuple([tuple(map(name, codes)) for codes in self._entries[word].split("\0")])

    def __contains__(self, word: object) -> bool:
        return word in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return f"Lexicon({len(self)} words, {len(self.units)} units)"

    def find(self, word: str) -> str | None:
        """Give the lexicon's spelling of a word, whatever its case or Unicode form, or ``None``."""
        if word in self._entries:
            return word
        key = fold(word)
        return self._spellings.get(key, key if key in self._entries else None)

    def updated(self, entries: Mapping[str, Sequence[Sequence[str]]]) -> "Lexicon":
        """A lexicon with these entries too. They replace all that this one has for their words.

        A word that this lexicon has in another case keeps this lexicon's spelling.
        """
        result, claimed = Lexicon({}), set(entries)
        result._entries, result._codes = self._entries.copy(), _Codes(self._codes)
        for word, variants in entries.items():
            own = self.find(word)
            if own is None or own in claimed or fold(own) != fold(word):
                own = word
            claimed.add(own)
            result._entries[own] = result._encoded(word, variants)
        return result

    @cached_property
    def _spellings(self) -> dict[str, str]:
        """By folded form, where that is not itself the answer."""
        # Sorted, so that the answer survives a format that reorders the entries.
        words = sorted(self._entries)
        spellings: dict[str, str] = {}
        for word in words:
            spellings.setdefault(word if (key := fold(word)) == word else key, word)
        # Transcripts lose their punctuation, and their "A" must still find the entry "A.".
        for word in words:
            if not word.isalnum() and len(stripped := split_words(word)) == 1:
                spellings.setdefault(fold(stripped[0]), word)
        return {key: word for key, word in spellings.items() if key != word}

    @cached_property
    def units(self) -> tuple[str, ...]:
        """Every unit that a pronunciation uses, sorted."""
        return tuple(
            sorted(self._names[code] for code in set("".join(self._entries.values())) - {"\0"})
        )

    def to_dict(self) -> dict[str, list[list[str]]]:
        """The entries as JSON values, which the constructor takes back."""
        return {word: [list(units) for units in variants] for word, variants in self.items()}


def read_lexicon(path: str | Path, encoding: str | None = None) -> Lexicon:
    """Read lines of ``WORD UNIT UNIT ...``, as CMUdict, Sphinx, Kaldi and MFA write them.

    A further pronunciation repeats the word, with or without ``(2)``. Probability columns are
    ignored with a warning. ``english`` is CMUdict, unless a file has that name.
    """
    if names_english(path):
        return english_lexicon()
    return gather_entries(read_entries(path, encoding))


def english_lexicon() -> Lexicon:
    """CMUdict from the ``english`` extra, and the one word of its language model that it lacks."""
    extra = Entry(0, "ngo's", ("EH", "N", "JH", "IY", "OW", "Z"))
    return gather_entries([*read_entries(english_file(CMUDICT), None), extra])


def read_entries(
    path: str | Path, encoding: str | None, expected: Set[str] = frozenset()
) -> list[Entry]:
    """A file's entries. A line whose units are all ``expected`` is never taken for prose."""
    text = unicodedata.normalize("NFC", read_text(path, encoding))
    entries = _split_entries(text, path, expected)
    if not entries:
        raise InputError(f"{path} has no entries. Write one 'WORD UNIT UNIT ...' on each line.")
    if all(re.search(r".[,;].", entry.word) for entry in entries):
        raise InputError(
            f"{path}, line {entries[0].line}: {entries[0].word!r} looks like two CSV columns. "
            "Put a space or a tab between a word and its units."
        )
    entries = _without_probabilities(entries, path)
    for line, word, units in entries:
        if not units:
            raise InputError(
                f"{path}, line {line}: {word!r} has no pronunciation. Write its units after it, "
                "separated by spaces."
            )
    return entries


def gather_entries(entries: Iterable[Entry]) -> Lexicon:
    """Bring each word's pronunciations together, whether or not they are numbered."""
    variants: dict[str, tuple[Pronunciation, ...]] = {}
    for _, word, units in entries:
        word = _VARIANT.sub("", word) if word[-1] == ")" else word
        variants[word] = (*variants.get(word, ()), units)
    return Lexicon(variants)


def _content(line: str) -> str:
    if _MARKUP.search(line):
        line = "" if _COMMENT.match(line) else _TRAILING_COMMENT.sub("", line)
        line = _QUOTED_CELL.sub(r"\1", line)
    return line.strip()


def _split_entries(text: str, path: str | Path, expected: Set[str]) -> list[Entry]:
    # Both start with an empty line, so that a line's number is its index.
    written = ["", *text.splitlines()]
    lines = list(map(_content, written))
    entries = [
        Entry(number, fields[0], tuple(map(sys.intern, fields[1:])))
        for number, fields in enumerate(map(str.split, lines))
        if fields
    ]
    if entries and _HEADER.fullmatch(lines[entries[0].line]):
        del entries[0]
    # "#note" is a comment but CMUdict's "#SHARP-SIGN" is a word: only the units can tell.
    known = _units_of(entry for entry in entries if entry.word[0] not in "#;") | expected
    entries = [
        entry
        for entry in entries
        if entry.word[0] not in "#;" or (entry.units and known.issuperset(entry.units))
    ]
    tabbed = {entry.line for entry in entries if "\t" in lines[entry.line]}
    if entries and not (entries[0].units and expected >= set(entries[0].units)):
        first, *rest = entries
        untabbed = len(rest) > 1 and "\t" not in written[first.line].strip()
        if untabbed and len(tabbed) == len(rest) and _units_of(rest).isdisjoint(first.units):
            logger.warning("%s, line %d is taken as a title: it has no tab.", path, first.line)
            entries = rest
        entries = _without_title(entries, tabbed, path)
    if all(entry.line in tabbed for entry in entries):
        for entry in entries:
            if len((head := lines[entry.line].split("\t")[0]).split()) > 1:
                raise InputError(
                    f"{path}, line {entry.line}: the word {head!r} holds a space. Join its parts "
                    "with '_' here and in the transcripts, or give each part its own line."
                )
    return entries


def _units_of(entries: Iterable[Entry]) -> set[str]:
    return set(chain.from_iterable(entry.units for entry in entries))


def _without_title(entries: list[Entry], tabbed: set[int], path: str | Path) -> list[Entry]:
    """A title looks like an entry, but its "units" are long words that no other entry uses."""
    uses = Counter(chain.from_iterable(set(entry.units) for entry in entries))
    unshared = {unit for unit, count in uses.items() if count == 1}

    def stands_alone(entry: Entry) -> bool:
        return unshared.issuperset(entry.units)

    def may_be_prose(entry: Entry) -> bool:
        if entry.line in tabbed and not stands_alone(entry):
            return False
        # Not Kaldi's "!SIL SIL" or "<unk> SPN", nor a word that is its own unit.
        return entry.word[0].isalnum() and list(map(fold, entry.units)) != [fold(entry.word)]

    def most_letters(units: Iterable[str]) -> int:
        return max((sum(map(str.isalpha, unit)) for unit in units), default=0)

    # Where units are seldom shared, as with whole words, a strange one says nothing.
    if len(entries) < 3 or 2 * sum(map(stands_alone, entries[1:])) >= len(entries) - 1:
        return entries
    for count in range(min(_MAX_TITLE_LINES, len(entries) // 2), 0, -1):
        titles, rest = entries[:count], entries[count:]
        if all(may_be_prose(title) and most_letters(title.units) >= 4 for title in titles):
            longest = most_letters(_units_of(rest))
            if all(most_letters(title.units) >= longest + 2 for title in titles):
                for title in titles:
                    logger.warning(
                        "%s, line %d is taken as a title. If %r is a word, move it to the end.",
                        path,
                        title.line,
                        title.word,
                    )
                return rest
    first = entries[0]
    if first.units and may_be_prose(first) and list(filter(stands_alone, entries)) == [first]:
        logger.warning(
            "%s, line %d: no other word has the units of %r. If it is a title, start it with '# '.",
            path,
            first.line,
            first.word,
        )
    return entries


def _without_probabilities(entries: list[Entry], path: str | Path) -> list[Entry]:
    """Drop numeric columns after the word. A bare digit is a phone unless it fills a column."""

    def count_leading(units: Pronunciation, integers: tuple[str, ...] = ()) -> int:
        numeric = [unit in integers or bool(_DECIMAL.fullmatch(unit)) for unit in units]
        return [*numeric, False].index(False)

    starts = {entry.units[0] for entry in entries if entry.units}
    if not any(count_leading((unit,), ("0", "1")) for unit in starts):
        return entries
    has_decimals = any(count_leading(entry.units) for entry in entries)
    counts = [count_leading(entry.units, ("0", "1")) for entry in entries]
    columns, usual = min(counts), statistics.median_high(counts)
    for (line, word, units), count in zip(entries, counts, strict=True):
        if count < min(usual, len(units)) and _NOT_A_NUMBER.fullmatch(units[count]):
            raise InputError(
                f"{path}, line {line}: {word!r} has {units[count]!r} where other lines have a "
                "probability. Write a number such as 1.0."
            )
    if not has_decimals:
        only_ones = all(e.units[:1] == ("1",) and len(e.units) > 1 for e in entries)
        if not only_ones or any(unit.isdigit() for e in entries for unit in e.units[1:]):
            return entries
    kept = []
    for line, word, units in entries:
        units = units[columns:]
        units = units[count_leading(units) :]
        if not columns and units[:1] == ("1",):
            raise InputError(
                f"{path}, line {line}: the '1' after {word!r} could be a probability or a unit. "
                "Give every line a probability, or none."
            )
        if any(map(_DECIMAL.fullmatch, units)):
            raise InputError(
                f"{path}, line {line}: {word!r} has a number among its units. Put probabilities "
                "straight after the word."
            )
        kept.append(Entry(line, word, units))
    logger.warning(
        "%s: the numbers after the words are taken as probabilities, which are not used.", path
    )
    return kept


def check_vocabulary(corpus: Corpus, lexicon: Lexicon, skip: bool = False) -> Corpus:
    """Make sure that the lexicon has every word of the transcripts.

    Args:
        corpus: Utterances without a transcript pass.
        lexicon: Searched with :meth:`Lexicon.find`.
        skip: Leave out the utterances with unknown words, with a warning, instead of failing.
    """
    missing: dict[str, list[str]] = {}
    for utterance in corpus:
        for word in dict.fromkeys(utterance.words or ()):
            if lexicon.find(word) is None:
                missing.setdefault(word, []).append(utterance.id)
    if not missing:
        return corpus
    affected = {name for names in missing.values() for name in names}
    commonest = sorted(missing, key=lambda word: (-len(missing[word]), word))
    listing = "; ".join(f"{w} (in {some(missing[w], 2)})" for w in commonest[:LISTED_WORDS])
    if len(missing) > LISTED_WORDS:
        listing += f"; and {len(missing) - LISTED_WORDS} more"
    problem = f"The lexicon lacks {len(missing)} word{'s' * (len(missing) > 1)}: {listing}."
    cure = "Have them guessed with guess_unknown=true, or add them with extra_lexicon=FILE"
    if len(affected) == len(corpus):
        raise InputError(f"{problem}\nThat leaves no usable utterance. {cure}.")
    if not skip:
        raise InputError(
            f"{problem}\n{cure}, or leave out {len(affected)} of {len(corpus)} utterances with "
            "skip_unknown=true."
        )
    logger.warning("Skipping %d of %d utterances. %s", len(affected), len(corpus), problem)
    return corpus.filter(lambda utterance: utterance.id not in affected)
