"""NIST's segment time marks: lines of ``FILE CHANNEL SPEAKER START END <LABELS> WORDS``."""

import logging
import re
from functools import cache, partial
from pathlib import Path

from adaptkit.data.formats.entries import (
    KALDI_OVERSHOOT,
    Entry,
    locate_audio,
    numbered_lines,
    parse_seconds,
)
from adaptkit.data.formats.trn import without_variants
from adaptkit.errors import InputError

logger = logging.getLogger(__name__)

# Any other name, such as TED-LIUM's NA, chooses no channel.
_CHANNELS = {"a": 0, "1": 0, "b": 1, "2": 1}
_LABELS = re.compile(r"<(?!unk>)[^\s>]*>", re.I)
_IGNORED = re.compile(r"ignore_time_segment_in_scoring|inter_segment_gap|excluded_region", re.I)


def read_stm(path: Path, encoding: str | None) -> list[Entry]:
    """An entry for each segment that is to be scored. Its text may hold sclite's alternatives."""
    here = path.absolute().parent
    folders = [f / name for f in (here, here.parent) for name in ("", "sph", "wav", "audio")]
    audio, entries, ignored = cache(partial(locate_audio, folders=folders)), [], 0
    for origin, line in numbered_lines(path, encoding):
        if line.startswith(";;"):
            continue
        if len(cells := line.split(maxsplit=5)) < 5:
            raise InputError(
                f"{origin}: expected a file, a channel, a speaker, a start and an end."
            )
        name, channel, speaker, start, end, text = [*cells, ""][:6]
        text = text[labels.end() :].strip() if (labels := _LABELS.match(text)) else text
        if _IGNORED.fullmatch(text) or _IGNORED.fullmatch(speaker):
            ignored += 1
            continue
        entries.append(
            Entry(
                origin,
                audio(name),
                without_variants(text),
                speaker,
                start=parse_seconds(start, origin),
                end=parse_seconds(end, origin),
                channel=_CHANNELS.get(channel.lower()),
                overshoot=KALDI_OVERSHOOT,
                alternatives=True,
            )
        )
    if ignored:
        logger.info("%s: leaving out %d segment(s) that it marks as not scored.", path, ignored)
    return entries
