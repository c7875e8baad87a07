"""Praat TextGrids as transcripts: a tier for each speaker, and an utterance for each interval."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from adaptkit.data.formats.entries import Entry, clean_name, is_file, some
from adaptkit.errors import InputError
from adaptkit.files import read_text

logger = logging.getLogger(__name__)

SUFFIXES = (".TextGrid", ".textgrid", ".Textgrid", ".TEXTGRID")
# In the long form and the short alike, the data are the strings, and the numbers that stand alone.
_DATUM = re.compile(
    r'"(?P<string>(?:[^"]|"")*+)"|(?<![^\s=])(?P<number>[-+]?\d+\.?\d*(?:[eE][-+]?\d{1,2})?)(?!\S)'
    r'|![^\n]*|(?P<unclosed>")'
)
_NOT_SPEECH = re.compile(r"(.* - )?(phones?|written)|notes?|comments?", re.I)
_WORDS = re.compile(r"(?:(.*) - )?words?", re.I)
_UTTERANCES = re.compile(r"(?:(.*) - )?(?:utterances?|sentences?|text|transcript(?:ion)?s?)", re.I)
_GAP = "<untranscribed>"


class _Label(NamedTuple):
    origin: str
    start: float
    end: float
    text: str


def beside(audio: Path) -> Path | None:
    """A recording's TextGrid, if it has one."""
    return next(filter(is_file, map(audio.with_suffix, SUFFIXES)), None)


def read_textgrid(path: Path, audio: Path, speaker: str, encoding: str | None) -> list[Entry]:
    """``speaker`` speaks on a tier whose name is that of no one, such as ``words``."""
    tiers, unused = _Parser(path, read_text(path, encoding)).tiers()
    unused += [name for name in tiers if _NOT_SPEECH.fullmatch(name)]
    by_speaker: dict[str, list[Entry]] = {}
    # An aligner's tier of words is one utterance, and serves only a speaker who has no other.
    for name in sorted(tiers, key=lambda name: bool(_WORDS.fullmatch(name))):
        kind = _WORDS.fullmatch(name) or _UTTERANCES.fullmatch(name)
        own, labels = (kind[1] if kind else name) or speaker, tiers[name]
        if name in unused or own in by_speaker:
            unused += [name] * (name not in unused)
            continue
        entries = [Entry(o, audio, text, own, "", a, b, tiered=True) for o, a, b, text in labels]
        if labels and _WORDS.fullmatch(name):
            text = " ".join(label.text for label in labels if label.text != _GAP)
            entries = [replace(entries[0], text=text, end=labels[-1].end)]
            if kind and not kind[1] and not by_speaker:
                entries = [Entry(labels[0].origin, audio, text, own)]
        by_speaker[own] = entries
    if unused:
        logger.warning("%s: leaving out the tiers %s.", path, some(unused))
    if not any(by_speaker.values()):
        return [Entry(str(path), audio, None, speaker)]
    # In a stereo file, the Montreal Forced Aligner gives each channel half of the tiers.
    half, odd = divmod(len(by_speaker), 2)
    every = [
        entry if odd else replace(entry, side=place // half)
        for place, own in enumerate(by_speaker.values())
        for entry in own
    ]
    return sorted(every, key=lambda entry: entry.start or 0)


class _Parser:
    def __init__(self, path: Path, text: str) -> None:
        self._path, self._line, self._data = path, 1, self._scan(text)

    def tiers(self) -> tuple[dict[str, list[_Label]], list[str]]:
        """Each interval tier's labels that are not blank, and the names of the point tiers."""
        if not self._string().startswith("ooTextFile") or self._string() != "TextGrid":
            raise self._error("this is not a TextGrid")
        self._number(), self._number()
        tiers, points = dict[str, list[_Label]](), []
        for _ in range(int(self._number())):
            kind, name = self._string(), clean_name(self._string())
            if kind not in ("IntervalTier", "TextTier"):
                raise self._error(f"a tier should start here, and not {kind[:40]!r}")
            if kind == "IntervalTier" and name in tiers:
                raise InputError(f"{self._origin}: two tiers are called '{name}'. Rename one.")
            self._number(), self._number()
            items = range(int(self._number()))
            if kind == "TextTier":
                points.append(name)
                for _ in items:
                    self._number(), self._string()
                continue
            tiers[name], reached = [], 0.0
            for _ in items:
                start, end, text = self._number(), self._number(), self._string().strip()
                if text and start < reached - 1e-6:
                    raise self._error("this interval starts before the last has ended, or before 0")
                if text:
                    tiers[name].append(_Label(self._origin, max(start, reached), end, text))
                    reached = end
        if next(self._data, None) is not None:
            raise self._error("there is more than the sizes above allow for")
        return tiers, points

    def _scan(self, text: str) -> Iterator[re.Match[str]]:
        counted = 0
        for match in _DATUM.finditer(text):
            self._line += text.count("\n", counted, counted := match.start())
            if match.lastgroup:
                yield match

    def _next(self, kind: str) -> str:
        match = next(self._data, None)
        if match is None or match[kind] is None:
            raise self._error(f"a {kind} is missing" if match else "the file ends too soon")
        return match[kind]

    def _string(self) -> str:
        return self._next("string").replace('""', '"')

    def _number(self) -> float:
        if abs(number := float(self._next("number"))) > 1e9:
            raise self._error("the number is too large")
        return number

    @property
    def _origin(self) -> str:
        return f"{self._path}, line {self._line}"

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self._origin}: {cause}. Save it from Praat as a text file.")
