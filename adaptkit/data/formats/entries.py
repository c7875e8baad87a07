"""What every corpus format is parsed into, and the field parsers that the formats share."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from adaptkit.data.corpus import duplicate_id
from adaptkit.data.sound.audio import Channels
from adaptkit.errors import InputError
from adaptkit.files import read_text

AUDIO_SUFFIXES = (
    *(".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".sph", ".nist"),
    *(".aif", ".aiff", ".aifc", ".au", ".caf", ".w64", ".rf64"),
    *(".m4a", ".m4b", ".aac", ".mp4", ".mov", ".3gp", ".webm", ".mka", ".mkv", ".wma", ".amr"),
)
DEFAULT_SPEAKER = "speaker"
KALDI_OVERSHOOT = 0.5  # The seconds that Kaldi's extract-segments forgives.
_CLOCK = re.compile(r"(?:(\d{1,3}):)?(\d{1,4}):([0-5]?\d(?:\.\d*)?)")
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?")


@dataclass(frozen=True)
class Entry:
    """An utterance as a file lists it. ``None`` and ``""`` stand for what the file leaves out.

    Attributes:
        duration: Given with no start, and how far it may have been rounded.
        numbered: Whether ``channel`` is from a column of numbers, which may count from 1.
        tiered: Whether it is an interval of a TextGrid.
        side: Its channel, if the file turns out to be stereo.
        overshoot: How far past the end of its file it may end, and be clipped.
        filler: Whether it is only what lies between the annotated stretches of a recording.
        alternatives: Whether its text is in sclite's syntax.
        problem: Why a file that was to describe it could not be read.
    """

    origin: str
    path: Path | None = None
    text: str | None = None
    speaker: str = ""
    id: str = ""
    start: float | None = None
    end: float | None = None
    channel: Channels = None
    duration: tuple[float, float] | None = None
    numbered: bool = False
    tiered: bool = False
    side: int | None = None
    recording: str | None = None
    overshoot: float = 0.0
    filler: bool = False
    alternatives: bool = False
    problem: str = ""


def numbered_lines(path: Path, encoding: str | None) -> Iterator[tuple[str, str]]:
    """Each line that is not blank, stripped, after its origin."""
    for number, line in enumerate(read_text(path, encoding).split("\n"), 1):
        if line.strip():
            yield f"{path}, line {number}", line.strip()


def clean_name(name: str) -> str:
    """An id or a speaker in NFC, on one line and with single spaces."""
    return " ".join(unicodedata.normalize("NFC", name.replace("\u200b", "")).split())


def some(names: Sequence[object], limit: int = 5) -> str:
    """The first few names, for a message."""
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(str, names[:limit])) + more


def parse_seconds(value: str, origin: str) -> float | None:
    """Read ``1.5``, ``1,5``, ``1 234,5`` or ``0:01:02.5``. An empty value gives ``None``."""
    text = re.sub(r"(?<=\d)[\s'](?=\d{3}(?!\d))", "", unicodedata.normalize("NFKC", value).strip())
    if not text:
        return None
    if re.fullmatch(r"\d{1,3}(,\d{3})+\.\d+|\d{1,3}(\.\d{3})+,\d+", text):
        text = text.replace(min(",.", key=text.index), "")
    text = text.replace(",", ".")
    if clock := _CLOCK.fullmatch(text):
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3])
    if len(text) > 40 or not _NUMBER.fullmatch(text):
        raise InputError(f"{origin}: '{value[:40]}' is not a time. Give seconds, such as 1.25.")
    return float(text)


def locate(name: str, folders: Sequence[Path]) -> Path:
    """The file that ``name`` means, from the first folder that has it.

    A list made on another system may use backslashes, or another Unicode form than the disk.
    """
    name = os.path.expanduser(name)  # noqa: PTH111 - Path.expanduser raises on "~1.wav".
    slashed = name.replace("\\", "/")
    forms = [name, slashed, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))]
    # Names on disk are usually UTF-8 even where the locale says otherwise.
    forms.append(os.fsdecode(slashed.encode(errors="replace")))
    for folder in folders:
        for form in forms:
            if is_file(folder / form):
                return folder / form
    return folders[0] / slashed


def locate_audio(stem: str, folders: Sequence[Path]) -> Path:
    """The recording that a name means, with or without its suffix."""
    candidates = (locate(stem + suffix, folders) for suffix in (*AUDIO_SUFFIXES, ".WAV", ""))
    named = stem.lower().endswith(AUDIO_SUFFIXES)
    return next(filter(is_file, candidates), locate(stem + ".wav" * (not named), folders))


def is_file(path: Path) -> bool:
    """As ``Path.is_file``, but false for text that is too long to be a name."""
    return os.path.isfile(path)  # noqa: PTH113


def with_ids(entries: Sequence[Entry]) -> list[Entry]:
    """Clean the ids, name the entries that have none, and refuse duplicates.

    An entry is named after its file. Folders go in front where files share a name, and times go
    behind where entries share a file, after any tier or channel.
    """
    uses = Counter(entry.path for entry in entries if entry.path and not entry.id)
    channels: dict[Path | None, set[Channels]] = {}
    for entry in entries:
        channels.setdefault(entry.path, set()).add(entry.channel)
    namesakes: dict[str, list[Path]] = {}
    for path in uses:
        namesakes.setdefault(path.stem, []).append(path)
    names: dict[Path, str] = {}
    for paths in namesakes.values():
        names.update(zip(paths, _distinct_names(paths), strict=True))
    named: dict[str, Entry] = {}
    for entry in entries:
        name = entry.id
        if not name and entry.path:
            name, shared = names[entry.path], uses[entry.path] > 1
            entry = replace(entry, recording=clean_name(name)) if entry.tiered else entry
            if shared and entry.tiered:
                name += f"-{entry.speaker}"
            elif len(channels[entry.path]) > 1 and entry.channel is not None:
                name += "-" + "+".join(re.findall(r"\d+", str(entry.channel)))
            if shared and (entry.start is not None or entry.end is not None):
                end = "end" if entry.end is None else f"{round(entry.end * 1000):07d}"
                name += f"-{round((entry.start or 0) * 1000):07d}-{end}"
        name = clean_name(name)
        if not name:
            raise InputError(f"{entry.origin}: there is no id and no audio file. Give one.")
        if name in named:
            raise duplicate_id(name, entry.origin, named[name].origin)
        named[name] = replace(entry, id=name, speaker=clean_name(entry.speaker))
    return list(named.values())


def _distinct_names(paths: list[Path]) -> list[str]:
    for depth in range(max(len(path.parts) for path in paths)):
        names = ["-".join((*path.parts[-1 - depth : -1], path.stem)) for path in paths]
        if len(set(names)) == len(names):
            return names
    return [paths[0].stem] * len(paths)  # Such as a.wav and a.flac: a true duplicate.
