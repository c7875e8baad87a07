"""Shell commands that only decode a file, as ``wav.scp`` and Lhotse list them. None is ever run."""

import re
import shlex
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from adaptkit.data.formats.entries import Entry
from adaptkit.errors import InputError

_TIME = r"(?:\d+(?:\.\d*)?|\.\d+)"
_OUTPUTS = ("-", "pipe:", "pipe:1", "/dev/stdout")


class Decoding(NamedTuple):
    """The file that a command reads, and the channel, from 0, and the seconds that it keeps."""

    name: str
    channel: int | None = None
    start: float | None = None
    end: float | None = None


class _Other(Exception):
    """The command does something else than decode."""


def parse_command(command: str, origin: str) -> Decoding:
    """What a command would decode. A change of rate or of sample format is left to the reader."""
    lexer = shlex.shlex(
        re.sub(r"\s2>\s*/dev/null", " ", command), posix=True, punctuation_chars=True
    )
    lexer.whitespace_split, lexer.commenters = True, ""
    try:
        stages: list[list[str]] = [[]]
        for word in lexer:
            if word == "|":
                stages.append([])
            elif re.fullmatch(r"[();<>|&]+|.*(`|\$[({]).*", word):
                raise _Other
            else:
                stages[-1].append(word)
        first, *rest = (_PROGRAMS[PurePosixPath(own[0]).name](own[1:]) for own in stages)
        for later in rest:
            twice = any(None not in pair for pair in zip(first[1:3], later[1:3], strict=True))
            if later.name not in ("-", "pipe:", "pipe:0") or twice:
                raise _Other
            pairs: Any = zip(first[1:], later[1:], strict=True)
            first = Decoding(first.name, *(a if b is None else b for a, b in pairs))
        if first.name.startswith(("-", "|", "pipe:")) or "://" in first.name:
            raise _Other
        return first
    except (_Other, LookupError, ValueError):
        raise InputError(
            f"{origin}: this is a command, and commands are never run. Only plain decoding by "
            f"{', '.join(_PROGRAMS)} is understood. Convert the audio to WAV or FLAC, and list "
            "that file."
        ) from None


def within(entry: Entry, decoding: Decoding) -> Entry:
    """An entry that is timed within a command's output, as a part of the command's file."""
    if decoding.channel is not None:
        entry = replace(entry, channel=decoding.channel)
    if decoding.start is None:
        return entry
    end = decoding.end if entry.end is None else decoding.start + entry.end
    return replace(entry, start=decoding.start + (entry.start or 0.0), end=end)


def _options(
    words: Sequence[str], flags: str, valued: str = ""
) -> tuple[dict[str, str], list[str]]:
    """The options that match these patterns, and the other words. Any other option is refused."""
    options, rest, pending = {}, [], list(words)
    while pending:
        word = pending.pop(0)
        if word == "-" or not word.startswith("-"):
            rest.append(word)
        elif valued and re.fullmatch(valued, word) and word not in options:
            options[word] = pending.pop(0)
        elif re.fullmatch(flags, word):
            options[word] = ""
        else:
            raise _Other
    return options, rest


def _matched(pattern: str, text: str) -> re.Match[str]:
    if (match := re.fullmatch(pattern, text)) is None:
        raise _Other
    return match


def _cat(words: Sequence[str]) -> Decoding:
    (name,) = words
    return Decoding(name)


def _flac(words: Sequence[str]) -> Decoding:
    options, (name,) = _options(words, r"-[cdsfF]+|--(stdout|decode|(totally-)?silent|force)")
    _matched(r"(.* )?(-\w*d\w*|--decode)( .*)?", " ".join(options))
    return Decoding(name)


def _sph2pipe(words: Sequence[str]) -> Decoding:
    options, (name,) = _options(words, "-p", "-[fct]")
    channel = int(_matched("[12]", options["-c"])[0]) - 1 if "-c" in options else None
    if "-t" not in options:
        return Decoding(name, channel)
    start, end = _matched(f"({_TIME})?:({_TIME})?", options["-t"]).groups()
    return Decoding(name, channel, float(start or 0), float(end) if end else None)


def _sox(words: Sequence[str]) -> Decoding:
    """Options before the input describe it, so only its type may stand there."""
    quiet = r"-[RqDG]|-V\d?|--no-dither"
    place = 0
    while re.fullmatch(f"{quiet}|-t|--type", words[place]):
        place += 2 if words[place] in ("-t", "--type") else 1
    _matched(r"(?!(.* )?(raw|[suf]\d+|[ua]l|s[wl])( |$)).*", " ".join(words[:place]))
    output = words.index("-", place + 1)
    valued = "-[trbce]|--(type|rate|bits|channels|encoding)"
    if _options(words[place + 1 : output], rf"{quiet}|-[sL2]|-[trbc]\w+", valued)[1]:
        raise _Other
    decoding, effects = Decoding(words[place]), "".join(f"{word} " for word in words[output + 1 :])
    known = r"rate (-\w )*[\d.]+k? |channels 1 |dither |remix (-|(?P<channel>[1-9]\d?)) "
    known += rf"|trim (?P<start>{_TIME}) ((?P<until>=)?(?P<length>{_TIME}) )?"
    while effects:
        match = _matched(f"(?:{known})(?P<rest>.*)", effects)
        if (match["channel"] and decoding.channel is not None) or (
            match["start"] and decoding.start is not None
        ):
            raise _Other
        if match["channel"]:
            decoding = decoding._replace(channel=int(match["channel"]) - 1)
        if match["start"]:
            start, length = float(match["start"]), match["length"]
            end = float(length) + start * (not match["until"]) if length else None
            decoding = decoding._replace(start=start, end=end)
        effects = match["rest"]
    return decoding


def _ffmpeg(words: Sequence[str]) -> Decoding:
    valued = "-(i|f|a[rcbf]|[bc]:a|acodec|codec:a|sample_fmt|v|loglevel|threads|ss|t|map_channel)"
    flags = "-(nostdin|nostats|y|hide_banner|vn|bitexact)"
    options, (output,) = _options(words, flags, valued)
    before = words[: words.index("-i")]
    if output not in _OUTPUTS or {"-f", "-ar", "-ac"} & set(before):
        raise _Other
    channel = None
    if "-af" in options:
        channel = int(_matched(r"pan=(?:mono|1c)\|(?:c0|FC)=c(\d\d?)", options["-af"])[1])
    if "-map_channel" in options:
        channel = int(_matched(r"0\.0\.(\d\d?)", options["-map_channel"])[1])
    if not {"-ss", "-t"} & options.keys():
        return Decoding(options["-i"], channel)
    start = float(_matched(_TIME, options.get("-ss", "0"))[0])
    end = start + float(_matched(_TIME, options["-t"])[0]) if "-t" in options else None
    return Decoding(options["-i"], channel, start, end)


_PROGRAMS: dict[str, Callable[[Sequence[str]], Decoding]] = {
    "cat": _cat,
    "ffmpeg": _ffmpeg,
    "flac": _flac,
    "sox": _sox,
    "sph2pipe": _sph2pipe,
}
