"""What a reader is told."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from adaptkit.data import Interval
from adaptkit.files import atomic_file
from adaptkit.recognition.miscues import Status

LOW = 0.6
"""Below this a score is a fault."""
_DIGITS = 4


@dataclass(frozen=True)
class ScoredPhone:
    """A phone of the text, or a letter if the model has only those.

    Attributes:
        score: From 0 to 1. Higher is better.
        sounded_like: For a low score, the phone that fits better, or ``nothing``.
    """

    phone: str
    start_seconds: float
    end_seconds: float
    score: float
    sounded_like: str | None = None


@dataclass(frozen=True)
class ScoredWord:
    """A word of the text. Of one that was said more than once, the last attempt counts.

    Attributes:
        word, written: As the text has it, without its punctuation and with it.
        status: ``read``, ``skipped``, ``repeated`` or ``replaced``.
        score: From 0 to 1. A skipped word has 0, and no times.
        phones: None for a token that nothing tells how to say. That gets its sentence's score.
        restarted: Whether a false start or a wrong word came before it.
    """

    word: str
    written: str
    status: Status
    score: float = 0.0
    start_seconds: float | None = None
    end_seconds: float | None = None
    phones: tuple[ScoredPhone, ...] = ()
    restarted: bool = False


@dataclass(frozen=True)
class Assessment:
    """One reading of one text.

    Attributes:
        score: From 0 to 1, and in proportion to the share of the text that was not skipped.
        words: One for each word of the text, in order.
        words_correct_per_minute: Those read or repeated, from the first speech to the last.
        pauses: The silences of a quarter of a second or more in that time.
        insertions: Speech that the text lacks.
        calibrated: Whether the scores are on a scale that was learnt from people's ratings.
        warning: Why the scores mean little, or empty.
    """

    score: float
    words: tuple[ScoredWord, ...]
    words_correct_per_minute: float
    pauses: tuple[Interval, ...]
    insertions: tuple[Interval, ...]
    calibrated: bool
    warning: str = ""

    def to_dict(self) -> dict[str, object]:
        """As JSON values."""
        return {
            "score": round(self.score, _DIGITS),
            "words": list(map(_word_row, self.words)),
            "words_correct_per_minute": round(self.words_correct_per_minute, 1),
            "pauses": [[each.start_seconds, each.end_seconds] for each in self.pauses],
            "insertions": [[each.start_seconds, each.end_seconds] for each in self.insertions],
            "calibrated": self.calibrated,
        } | ({"warning": self.warning} if self.warning else {})


def write_assessments(path: str | Path, results: Mapping[str, Assessment]) -> None:
    """As JSON Lines, with one object for each id."""
    with atomic_file(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        for name, result in results.items():
            print(json.dumps({"id": name} | result.to_dict(), ensure_ascii=False), file=file)


def _word_row(word: ScoredWord) -> dict[str, object]:
    row = {"word": word.word, "status": word.status, "score": round(word.score, _DIGITS)}
    if word.status == "skipped":
        return row
    phones = [
        {"phone": each.phone, "start": each.start_seconds, "end": each.end_seconds}
        | {"score": round(each.score, _DIGITS)}
        | ({"sounded_like": each.sounded_like} if each.sounded_like else {})
        for each in word.phones
    ]
    row |= {"start": word.start_seconds, "end": word.end_seconds, "phones": phones}
    return row | ({"restarted": True} if word.restarted else {})
