"""People's ratings of readings, in tables with the columns and the scales of speechocean762."""

import csv
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from rapidfuzz.distance import Levenshtein

from adaptkit.data.formats.entries import numbered_lines
from adaptkit.errors import InputError

# Each column's field, and its full marks.
_COLUMNS = {"scores": ("phone_scores", 2), "word_total": ("words", 10), "total": ("sentence", 10)}


@dataclass(frozen=True)
class Rating:
    """Of one utterance, from 0 to 1. Any of the three levels may be empty.

    Attributes:
        phones, phone_scores: Of the whole text, as the raters took it to be pronounced.
        words: One for each word of the text.
        sentence: One for all of it.
        origin: Where the words were rated, for messages.
    """

    phones: tuple[str, ...] = ()
    phone_scores: tuple[float, ...] = ()
    words: tuple[float, ...] = ()
    sentence: tuple[float, ...] = ()
    origin: str = ""

    def of_phones(self, phones: Sequence[str]) -> np.ndarray:
        """For another pronunciation, matched by edit distance. A phone with no partner has NaN."""
        scores = np.full(len(phones), np.nan)
        for step in Levenshtein.opcodes(list(phones), list(self.phones)):
            if step.tag in ("equal", "replace"):
                theirs = self.phone_scores[step.dest_start : step.dest_end]
                scores[step.src_start : step.src_end] = theirs
        return scores


def read_ratings(paths: Iterable[str | Path], encoding: str | None = None) -> dict[str, Rating]:
    """By id. Each table may rate other levels, or other utterances."""
    ratings: dict[str, Rating] = {}
    for path in map(Path, paths):
        lines = list(numbered_lines(path, encoding)) or [(f"{path}, line 1", "")]
        delimiter = max("\t,;", key=lines[0][1].count)
        header, *rows = (next(csv.reader([line], delimiter=delimiter), []) for _, line in lines)
        header = [heading.strip().lower() for heading in header]
        if "id" not in header or not _COLUMNS.keys() & set(header):
            raise InputError(
                f"{lines[0][0]}: expected a header with id, and with total, word_total, or phones "
                "and scores."
            )
        for (origin, _), row in zip(lines[1:], rows, strict=True):
            if len(row) > len(header):
                raise InputError(f"{origin}: the row has more cells than the header.")
            cells = dict(zip(header, map(str.strip, row), strict=False))
            if not (name := cells.get("id")):
                raise InputError(f"{origin}: the id is missing.")
            ratings[name] = _with_row(ratings.get(name, Rating()), cells, origin)
    return ratings


def _with_row(rating: Rating, cells: dict[str, str], origin: str) -> Rating:
    changes: dict = {}
    for column, (name, most) in _COLUMNS.items():
        if not (parts := cells.get(column, "").split()):
            continue
        try:
            changes[name] = values = tuple(float(part) / most for part in parts)
        except ValueError:
            values = (np.nan,)
        if not all(0 <= value <= 1 for value in values) or (column == "total" and values[1:]):
            kind = "a number" if column == "total" else "numbers"
            raise InputError(f"{origin}: {column} must be {kind} from 0 to {most}.")
        if getattr(rating, name):
            raise InputError(f"{origin}: {cells['id']} already has {column}. Keep one of the two.")
    phones = tuple(phone.rstrip("012") or phone for phone in cells.get("phones", "").split())
    if len(phones) != len(scores := changes.get("phone_scores", ())):
        raise InputError(f"{origin}: there are {len(phones)} phones and {len(scores)} scores.")
    changes |= {"origin": origin} if "words" in changes else {}
    return replace(rating, **changes, phones=phones or rating.phones)
