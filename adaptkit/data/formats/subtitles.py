"""SRT and WebVTT files: their cues as a transcript, and the same cues at other times."""

import html
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from adaptkit.data.formats.entries import parse_seconds
from adaptkit.data.formats.timed_text import clock, cue_file, escaped
from adaptkit.errors import InputError
from adaptkit.files import read_text, unicode_form
from adaptkit.text import MARKUP

SUFFIXES = (".srt", ".vtt", ".SRT", ".VTT")
BETWEEN_CUES = "\n\n"

_TIME = r"-?(?:[0-9]{1,3}:)?[0-9]{1,2}:[0-9]{1,2}(?:[.,][0-9]{1,6})?"
_TIMING = re.compile(rf"(?<![^\r\n\ufeff\xbf])([ \t]*)({_TIME})([ \t]*-{{1,2}} ?>[ \t]*)({_TIME})")
_BROKEN_TIMING = re.compile(r"(?m)^[ \t]*\d+[:.,]\d.*-->")


class Cue(NamedTuple):
    """Its text is as the file has it, markup included."""

    start_seconds: float
    end_seconds: float
    text: str


def read_cues(path: Path, encoding: str | None) -> list[Cue]:
    text = read_text(path, encoding)
    timings, cues, line, counted = list(_TIMING.finditer(text)), [], 1, 0
    starts = {timing.start() for timing in timings}
    if broken := next((m for m in _BROKEN_TIMING.finditer(text) if m.start() not in starts), None):
        line += text.count("\n", 0, broken.start())
        raise InputError(f"{path}, line {line}: write the times as 00:01:02,500 --> 00:01:04,000.")
    if text.strip() and not timings and not _is_web(text):
        raise InputError(f"{path}, line 1: these are not subtitles, since no line has two times.")
    for timing, following in zip(timings, [*timings[1:], None], strict=False):
        body = text[timing.end() : following and following.start()].partition("\n")[2]
        if _is_web(text):  # Comments, styles and the next cue's name follow a blank line.
            body = f"\n{body}".partition("\n\n")[0]
        elif following:
            body = re.sub(r"(?m)^[ \t\ufeff]*\d+[ \t]*\n\Z", "", body)
        line, counted = line + text.count("\n", counted, timing.start()), timing.start()
        start, end = (parse_seconds(timing[n].lstrip("-"), f"{path}, line {line}") for n in (2, 4))
        cues.append(Cue(start or 0.0, end or 0.0, re.sub(r"\n\s*\n", "\n", body.strip())))
    return cues


def read_subtitles(path: Path, encoding: str | None) -> str:
    """The text of all the cues with no markup, and ``BETWEEN_CUES`` after each."""
    texts = (html.unescape(MARKUP.sub(_space, cue.text)) for cue in read_cues(path, encoding))
    return "".join(re.sub(r"\n\s*\n", "\n", text.strip()) + BETWEEN_CUES for text in texts)


def retimed(
    path: Path, encoding: str | None, times: Sequence[tuple[float, float]], web: bool
) -> bytes:
    """The file with these times for its cues. In its own format, no other byte changes."""
    if web != _is_web(read_text(path, encoding)):
        texts = (_converted(cue.text, web) for cue in read_cues(path, encoding))
        return cue_file(
            [(*own, text) for own, text in zip(times, texts, strict=True)], web
        ).encode()
    content, coming = path.read_bytes(), iter(times)
    # Times are ASCII in every code page, so any other byte may pass for a character.
    form = unicode_form(content) or ""
    order = "be" if form.endswith("be") or content.lstrip(b"\0").startswith(b"\xfe\xff") else "le"
    codec = f"{form[:6]}-{order}" if form.startswith(("utf-16", "utf-32")) else "latin-1"

    def corrected(timing: re.Match[str]) -> str:
        start, end = next(coming)
        return timing[1] + clock(start, web) + timing[3] + clock(end, web)

    return _TIMING.sub(corrected, content.decode(codec)).encode(codec)


def _is_web(text: str) -> bool:
    return text[:100].lstrip().startswith("WEBVTT")


def _space(markup: re.Match[str]) -> str:
    return " " * markup[0].lower().startswith("<br")


def _converted(text: str, web: bool) -> str:
    """Only italics, bold and underlining are in both formats. All that was text stays text."""
    texts, tags = MARKUP.split(text), [*MARKUP.findall(text), ""]
    kept = (tag.lower() if re.fullmatch(r"(?i)</?[biu]>", tag) else "" for tag in tags)
    return "".join(escaped(html.unescape(t), web) + tag for t, tag in zip(texts, kept, strict=True))
