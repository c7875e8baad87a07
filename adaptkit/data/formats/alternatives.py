"""References that allow several readings, as sclite writes them: ``{ a / b / @ }`` and ``(um)``."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from adaptkit.errors import InputError
from adaptkit.text import fold, split_words

_MAX_NESTING = 20
# One more error outweighs any number of ties. As in sclite, a substitution loses a tie.
_ERROR = 1 << 20


class Optional(NamedTuple):
    """A word that may be left out, and then counts as right."""

    word: str


Reading = list["str | Optional | tuple[Reading, ...]"]
# A cost, and the words that led to it, last first, each with whether it was left out.
_Way = tuple[int, "tuple[str, bool, _Way] | None"]


def parse_alternatives(text: str, origin: str) -> Reading | None:
    """``None`` if the text has only one reading."""
    if not re.search(r"[{}]|(?<!\S)(\([^\s()]+\)|@)(?!\S)", text):
        return None
    open_: list[list[Reading]] = [[[]]]
    for token in re.findall(r"[{}/]|[^\s{}/]+(?:/[^\s{}/]+)*", text):
        if token == "{" and len(open_) <= _MAX_NESTING:
            open_.append([[]])
        elif token == "}" and len(open_) > 1:
            choices = tuple(open_.pop())
            open_[-1][-1].append(choices)
        elif token in "{}":
            raise InputError(f"{origin}: the braces do not match. Write choices as {{ a / b }}.")
        else:
            for place, part in enumerate(token.split("/") if len(open_) > 1 else [token]):
                open_[-1] += [[]] * bool(place)
                words = () if part == "@" else split_words(part)
                optional = re.fullmatch(r"\([^()]+\)", part)
                open_[-1][-1] += map(Optional, words) if optional else words
    if len(open_) > 1:
        raise InputError(f"{origin}: a brace is never closed. Write choices as {{ a / b }}.")
    return open_[0][0]


def first_reading(reading: Reading) -> tuple[str, ...]:
    """With the optional words."""
    words: list[str] = []
    for part in reading:
        if isinstance(part, str | Optional):
            words.append(part if isinstance(part, str) else part.word)
        else:
            words += first_reading(part[0])
    return tuple(words)


def nearest_reading(reading: Reading, hypothesis: Sequence[str]) -> list[tuple[str, bool]]:
    """The words of the reading that gives the fewest errors, and whether each is left out."""
    heard = list(map(fold, hypothesis))
    way = _extend([(_ERROR * n, None) for n in range(len(heard) + 1)], reading, heard)[-1]
    words = []
    while way[1] is not None:
        words.append(way[1][:2])
        way = way[1][2]
    return words[::-1]


def _extend(row: list[_Way], reading: Reading, heard: list[str]) -> list[_Way]:
    """Levenshtein's recursion. ``row[n]`` is the best way to account for ``n`` words."""

    def best(*ways: _Way) -> _Way:
        return min(ways, key=lambda way: way[0])

    for part in reading:
        if not isinstance(part, str | Optional):
            rows = [_extend(row, choice, heard) for choice in part]
            row = [best(*ways) for ways in zip(*rows, strict=True)]
            continue
        optional = isinstance(part, Optional)
        word = part.word if isinstance(part, Optional) else part
        new: list[_Way] = []
        for n, above in enumerate(row):
            ways: list[_Way] = [(above[0] + (2 if optional else _ERROR), (word, optional, above))]
            if n:
                wrong = (_ERROR + 1) * (fold(word) != heard[n - 1])
                ways += [(row[n - 1][0] + wrong, (word, False, row[n - 1]))]
                ways += [(new[-1][0] + _ERROR, new[-1][1])]
            new.append(best(*ways))
        row = new
    return row
