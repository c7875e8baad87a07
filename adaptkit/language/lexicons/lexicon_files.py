"""The lines of a lexicon file, in the dialects of CMUdict, Sphinx, Kaldi, MFA and HTK."""

import logging
import re
import statistics
import sys
import unicodedata
from collections import Counter
from collections.abc import Iterable, Set
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from adaptkit.data.formats.entries import some
from adaptkit.errors import InputError
from adaptkit.files import read_text
from adaptkit.text import fold

logger = logging.getLogger(__name__)

Pronunciation = tuple[str, ...]

_MARKUP = re.compile(r'[#;/"]')
_COMMENT = re.compile(r"\s*(;;|##|//|[#;](\s|$))")
_TRAILING_COMMENT = re.compile(r"(?<=\S)\s+(#|;;|//).*")
_QUOTED_CELL = re.compile(r'(?<![^\t])"([^"\t]*)"(?![^\t])')
_DECIMAL = re.compile(r"[-+]?(\d*[.,．]\d+|\d+\.|\d+(?=[eE][-+]))([eE][-+]?\d+)?")
_OUTPUT = re.compile(r"\[[^\[\]]*\]")
_COLUMN = re.compile(rf"{_DECIMAL.pattern}|{_OUTPUT.pattern}")
_ESCAPE = re.compile(rb"\\([0-3][0-7]{2}|['\"\\])")
_HEADER = re.compile(r"\s*words?\s+(pronunciation|phone|phoneme|transcription|unit)s?\s*", re.I)
_NOT_A_NUMBER = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|null|none", re.I)
_MAX_TITLE_LINES = 5


class Entry(NamedTuple):
    """One line of a lexicon file."""

    line: int
    word: str
    units: Pronunciation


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
    entries = _without_probabilities(_without_outputs(entries, path), path, text)
    for line, word, units in entries:
        if not units:
            raise InputError(
                f"{path}, line {line}: {word!r} has no pronunciation. Write its units after it, "
                "separated by spaces."
            )
    return entries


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
            head = lines[entry.line].split("\t")[0]
            if not all(_COLUMN.fullmatch(cell) for cell in head.split()[1:]):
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
        if entry.units and _OUTPUT.fullmatch(entry.units[0]):
            return False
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


def _without_outputs(entries: list[Entry], path: str | Path) -> list[Entry]:
    """Drop HTK's ``[OUTPUT]`` after a word, and undo its escapes. ``[noise]`` can be a unit too."""
    marked = [e for e in entries if len(e.units) > 1 and e.units[0][0] == "["]
    if not marked and not any("\\" in entry.word for entry in entries):
        return entries
    units = {unit for entry in entries for unit in entry.units[len(entry.units) > 1 :]}
    kept, renamed = [], []
    for line, word, own in entries:
        word = _ESCAPE.sub(_unescaped, word.encode()).decode(errors="replace")
        if len(own) > 1 and _OUTPUT.fullmatch(own[0]) and own[0] not in units:
            renamed += [word] * (fold(own[0][1:-1]).lstrip("\\") != fold(word))
            own = own[1:]
        kept.append(Entry(line, word, own))
    if renamed:
        logger.warning(
            "%s: HTK's [output] is not used, so %s keep their names.", path, some(renamed)
        )
    return kept


def _unescaped(match: re.Match[bytes]) -> bytes:
    return bytes([int(match[1], 8)]) if match[1].isdigit() else match[1]


def _without_probabilities(entries: list[Entry], path: str | Path, text: str) -> list[Entry]:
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
    # A number that a tab divides from the units is a column.
    closed = {
        n
        for n, line in enumerate(text.splitlines(), 1)
        if re.match(r"\S+\s+[01]\t\S+ *[^\t]*$", line)
    }
    phones = {unit for e, count in zip(entries, counts, strict=True) for unit in e.units[count:]}
    for (line, word, units), count in zip(entries, counts, strict=True):
        # MFA's four columns may be whole numbers, on some lines or all.
        alone = count == 1 and not _DECIMAL.fullmatch(units[0]) and line not in closed
        if count < len(units) and not alone and not phones & {"0", "1"}:
            units = units[count:]
        else:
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
