"""Reading ARPA back-off language models of any order, a block of lines at a time."""

import logging
import math
import re
from array import array
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from adaptkit.errors import InputError
from adaptkit.language.ngrams.ngram import NGram
from adaptkit.language.ngrams.ngram_tables import NGramTable, build_automaton

logger = logging.getLogger(__name__)

MAX_NGRAMS = 100_000_000

_BEGIN, _END, _UNKNOWN = _MARKERS = "<s>", "</s>", "<unk>"
_LOG_ZERO = -99
_COUNT = re.compile(r"ngram\s*(\d{1,9})\s*=\s*(\d{1,18})", re.I)
_SECTION = re.compile(r"\\\s*(\d{1,9})\s*-\s*grams\s*:", re.I)
_COMMAND_OR_COMMENT = re.compile(r"^([^\S\n]*[\\#].*)", re.M)
_FIELD, _WIDE_SPACE = re.compile(r"\S+", re.ASCII), re.compile(r"[^\S\0-\x7f]")
_BLOCK = re.compile(r"(?s:.{1,262144})[^\n]*\n?")
# A preamble may quote the marker, but does not go on with a real count.
DATA_MARKER = re.compile(r"^[^\S\n]*\\data\\(?=\s*ngram\s*\d+\s*=\s*\d)", re.I | re.M)


def parse_arpa(text: str, origin: str) -> NGram:
    """Turn the text of an ARPA file into a model. Messages call the file ``origin``."""
    model, warnings = read_arpa(text, (), origin)
    warn(origin, warnings)
    return model


def read_arpa(head: str, rest: Iterable[str], origin: str) -> tuple[NGram, list[str]]:
    """Read a model without holding its text. Also give the warnings, for :func:`warn`.

    Args:
        head: Whole lines from the start of the file, up to its first count at least.
        rest: The other lines, in blocks.
        origin: The file to name in errors.
    """
    return assemble(*arpa_tables(head, rest, origin), origin)


def arpa_tables(head: str, rest: Iterable[str], origin: str) -> tuple[list[str], list[NGramTable]]:
    """The word of each label, and the n-grams."""
    marker = DATA_MARKER.search(head)
    if marker is None:
        raise InputError(f"{origin} has no \\data\\ line followed by 'ngram 1=COUNT'.")
    reader = _Reader(origin, head.count("\n", 0, marker.end()) + 1)
    reader.read(chain((block[0] for block in _BLOCK.finditer(head, marker.end())), rest))
    return list(reader.labels), reader.tables()


def assemble(
    words: Iterable[str], tables: list[NGramTable], origin: str
) -> tuple[NGram, list[str]]:
    """The model whose labels stand for these words, and the warnings about it."""
    words = list(words)
    # A marker may be in any case. Of several spellings, the one in lower case is the marker.
    markers = {word.lower(): word for word in sorted(filter(_is_marker, words))}
    plain = {word: marker for marker, word in markers.items()}
    labels = {plain.get(word, word): label for label, word in enumerate(words)}
    if tables and len(labels) < len(tables[0].labels):
        raise InputError(f"{origin} lists a word twice. Remove one.")
    warnings = _allow_ending(labels, tables)
    automaton = build_automaton(tables, labels.get(_BEGIN), labels[_END])
    model = NGram((None if _is_marker(word) else word for word in labels), automaton)
    model.check_sentences(origin)
    return model, warnings


def warn(origin: str, warnings: Iterable[str]) -> None:
    """Log what was doubtful about a file, whether it was read just now or cached."""
    for warning in warnings:
        logger.warning("%s %s", origin, warning)


class _Labels(dict[str, int]):
    """The label of each 1-gram, and -1 for any other word."""

    def __missing__(self, word: str) -> int:
        spellings = (label for known, label in self.items() if known.lower() == word.lower())
        return next(spellings, -1) if _is_marker(word) else -1


class _Entries:
    """The n-grams of one order, in arrays that grow in place: the header's count may be wrong."""

    def __init__(self, order: int) -> None:
        self.order = order
        self.labels, self.lines = array("i"), array("q")
        self.probabilities, self.back_offs = array("f"), array("f")

    def table(self) -> NGramTable:
        return NGramTable(
            np.frombuffer(self.labels, np.int32).reshape(-1, self.order),
            np.frombuffer(self.probabilities, np.float32),
            np.frombuffer(self.back_offs, np.float32),
        )


class _Reader:
    """Gathers what follows ``\\data\\``, which is on the given line."""

    def __init__(self, origin: str, line: int) -> None:
        self.labels = _Labels()
        self._origin, self._line = origin, line
        self._declared: dict[int, int] = {}
        self._entries: dict[int, _Entries] = {}
        self._order = 0

    def read(self, blocks: Iterator[str]) -> None:
        try:
            ended = any(map(self._read_block, blocks))
        except InputError:
            # Damage to a compressed file shows only at its end, and is then the real cause.
            if 0 < self._count() <= MAX_NGRAMS:
                _exhaust(blocks)
            raise
        _exhaust(blocks)
        for entries in self._entries.values():
            self._refuse_repeats(entries)
        if not ended:
            raise InputError(
                f"{self._origin} stops before its \\end\\ line: is the file cut short?"
            )
        for order, count in self._declared.items():
            found = len(self._entries[order].lines) if order in self._entries else 0
            if found != count:
                raise InputError(
                    f"{self._origin} promises {count} {order}-grams but lists {found}. "
                    f"If none is missing, write 'ngram {order}={found}' in its header."
                )

    def tables(self) -> list[NGramTable]:
        """Hand over the n-grams, with a table for each order up to the highest that has any."""
        orders = range(1, max(self._entries, default=1) + 1)
        return [self._entries.pop(order, _Entries(order)).table() for order in orders]

    def _count(self) -> int:
        return sum(len(entries.lines) for entries in self._entries.values())

    def _error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self._origin}, line {line}: {cause}")

    def _read_block(self, block: str) -> bool:
        """Take in some lines, and say whether the model ends among them."""
        plain = "\\" not in block and "#" not in block
        for part in [block] if plain else _COMMAND_OR_COMMENT.split(block):
            line = part.strip()
            if line.lower() == "\\end\\":
                return True
            if section := _SECTION.fullmatch(line):
                self._order = order = int(section[1])
                if order not in self._declared:
                    raise self._error(
                        self._line, f"the header has no 'ngram {order}=COUNT'. Add it."
                    )
            elif line and not line.startswith("#"):
                (self._read_entries if self._order else self._read_counts)(part)
            self._line += part.count("\n")
        return False

    def _read_counts(self, text: str) -> None:
        for number, line in enumerate(map(str.strip, text.split("\n")), self._line):
            if count := _COUNT.fullmatch(line):
                self._declared[int(count[1])] = int(count[2])
                self._check_size(sum(self._declared.values()), number)
            elif line:
                raise self._error(
                    number, f"expected 'ngram N=COUNT' or '\\1-grams:', not {line[:60]!r}."
                )

    def _check_size(self, ngrams: int, line: int) -> None:
        if ngrams > MAX_NGRAMS:
            raise self._error(line, f"the model has over {MAX_NGRAMS:,} n-grams. Prune it.")

    def _read_entries(self, text: str) -> None:
        """Convert lines a column at a time, so that no Python code runs for each."""
        order, lines = self._order, text.split("\n")
        # Only ASCII white space divides. A French 10 000 has a no-break space inside it.
        split = str.split if text.isascii() or not _WIDE_SPACE.search(text) else _FIELD.findall
        sizes = np.fromiter(map(len, map(split, lines)), np.int64, len(lines))
        fields = np.array(split(text), object)
        rows = np.flatnonzero(sizes)
        sizes = sizes[rows]
        starts = sizes.cumsum() - sizes
        probabilities, back_offs = _numbers(fields[starts]), np.zeros(len(rows))
        weighted = sizes == order + 2
        back_offs[weighted] = _numbers(fields[starts[weighted] + order + 1])
        # Rounding makes some toolkits print a certain event slightly above zero.
        sound = (probabilities < 1e-3) & (back_offs < -_LOG_ZERO + 1)
        sound &= weighted | (sizes == order + 1)
        if not sound.all():
            row = rows[sound.argmin()]
            if sound[0]:  # An earlier line may have a fault of another kind.
                self._read_entries("\n".join(lines[:row]))
            raise self._error(
                self._line + row,
                f"expected a log10 probability such as -1.5, {order} word{'s' * (order > 1)} "
                f"and perhaps a back-off weight, not {lines[row].strip()[:60]!r}.",
            )
        words = fields[starts[:, None] + np.arange(1, order + 1)].ravel().tolist()
        if order == 1:
            for word in words:
                self.labels.setdefault(word, len(self.labels))
        labels = np.fromiter(map(self.labels.__getitem__, words), np.int32, len(words))
        if labels[first := labels.argmin()] < 0:
            raise self._error(
                self._line + rows[first // order],
                f"{words[first]!r} is not among the 1-grams. Add it there.",
            )
        if order == max(self._declared):
            back_offs[:] = 0
        entries = self._entries.setdefault(order, _Entries(order))
        entries.labels.frombytes(labels.tobytes())
        entries.lines.frombytes((rows.astype(np.int64) + self._line).tobytes())
        entries.probabilities.frombytes(_natural_logs(probabilities).tobytes())
        entries.back_offs.frombytes(_natural_logs(back_offs).tobytes())
        self._check_size(self._count(), entries.lines[-1])

    def _refuse_repeats(self, entries: _Entries) -> None:
        ngrams = entries.table().labels
        hashes = np.zeros(len(ngrams), np.uint64)
        for column in ngrams.T:
            hashes *= np.uint64(0x9E3779B97F4A7C15)
            hashes += column.view(np.uint32)
        ranked = np.sort(hashes)
        seen = set()
        for row in np.flatnonzero(np.isin(hashes, ranked[1:][ranked[1:] == ranked[:-1]])):
            if ngrams[row].tobytes() in seen:
                words = list(self.labels)
                ngram = " ".join(words[label] for label in ngrams[row])
                raise self._error(entries.lines[row], f"{ngram!r} is listed twice. Remove one.")
            seen.add(ngrams[row].tobytes())


def _allow_ending(labels: dict[str, int], tables: list[NGramTable]) -> list[str]:
    """Let sentences end freely if the model has no opinion on it, and give the warning."""
    if _END not in labels:
        labels[_END] = len(labels)
        entry = np.array([[labels[_END]]], np.int32), *np.zeros((2, 1), np.float32)
        tables[0] = NGramTable(*map(np.concatenate, zip(tables[0], entry, strict=True)))
        return ["has no </s>, so a sentence may end after any word."]
    endings = [(table.log_probabilities, table.labels[:, -1] == labels[_END]) for table in tables]
    if any((probabilities[rows] > -np.inf).any() for probabilities, rows in endings):
        return []
    for probabilities, rows in endings:
        probabilities[rows] = 0
    return ["gives </s> no probability, so a sentence may end after any word."]


def _exhaust(blocks: Iterator[str]) -> None:
    for _ in blocks:
        pass


def _is_marker(word: str) -> bool:
    return word.lower() in _MARKERS


def _numbers(fields: np.ndarray) -> np.ndarray:
    """Strings as floats, with NaN for one that is not a number."""
    try:
        return np.fromiter(map(float, fields.tolist()), np.float64, len(fields))
    except ValueError:
        if len(fields) == 1:
            return np.array([math.nan])
        return np.concatenate([_numbers(half) for half in np.array_split(fields, 2)])


def _natural_logs(log10: np.ndarray) -> np.ndarray:
    return (np.where(log10 > _LOG_ZERO, log10, -np.inf) * math.log(10)).astype(np.float32)
