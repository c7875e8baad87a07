"""Holding a corpus's listing against its audio files."""

import logging
from collections import defaultdict

from adaptkit.data.formats.entries import Entry, some
from adaptkit.data.sound.audio import OVERSHOOT_SECONDS, AudioFile
from adaptkit.errors import InputError
from adaptkit.progress import track

logger = logging.getLogger(__name__)

# Decoders differ by this much on where a compressed file ends.
_DURATION_SLACK = 0.15


def checked_audio(entries: list[Entry], failures: dict[str, str] | None) -> list[AudioFile | None]:
    """Each entry's audio. An unusable one is an error, or else is put in ``failures``."""
    sources: list[AudioFile | None] = []
    problems, doubts = dict[str, str](), defaultdict[str, list[str]](list)
    for entry in track(entries, "Checking audio"):
        try:
            source, doubt = _audio(entry)
            if failures is not None:
                source.check()
        except InputError as error:
            cause = f"{entry.origin}: {error}".removeprefix(f"{entry.path}: ")
            source, doubt, problems[entry.id] = None, "", entry.problem or cause
        sources.append(source)
        if doubt:
            doubts[doubt].append(entry.origin)
    causes, hopeless = list(problems.values()), len(problems) == len(entries)
    if len(causes) > 20 and hopeless:
        raise InputError(
            f"{causes[0]}\nNone of the {len(entries)} utterances has usable audio. "
            "Audio paths are relative to the file that lists them."
        )
    if causes and (failures is None or hopeless):
        count = [f"{len(causes)} utterances have no usable audio:"] if causes[1:] else []
        raise InputError("\n".join(count + causes))
    if failures is not None:
        failures.update(problems)
    for doubt, origins in doubts.items():
        logger.warning("%s: %s.", some(origins), doubt)
    return sources


def _audio(entry: Entry) -> tuple[AudioFile, str]:
    """With what to warn of, if anything."""
    if entry.problem:
        raise InputError(entry.problem)
    source, doubt = AudioFile(entry.path or "", entry.start, entry.end, entry.channel), ""
    if entry.overshoot and entry.end:
        excess = entry.end - source.file_seconds
        if OVERSHOOT_SECONDS < excess <= entry.overshoot:
            source = AudioFile(source.path, entry.start, source.file_seconds, entry.channel)
            doubt = "the segment ends a little after its file, and is clipped"
    if not source.seconds:
        raise InputError("the segment holds no samples. Correct its times.")
    length, rounding = entry.duration or (0.0, 0.0)
    if length and length <= source.seconds - max(rounding, _DURATION_SLACK):
        source = AudioFile(source.path, None, length, entry.channel)
        doubt = "reading only as much of the file as 'duration' says"
    elif length > source.seconds + max(rounding, _DURATION_SLACK):
        doubt = "the file is shorter than 'duration', in seconds, says"
    return source, doubt
