"""LibriSpeech's layout: each chapter's folder holds its audio and ``SPEAKER-CHAPTER.trans.txt``."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from adaptkit.data.formats.entries import Entry, numbered_lines, some

logger = logging.getLogger(__name__)

NOTES = ("BOOKS.TXT", "CHAPTERS.TXT", "LICENSE.TXT", "README.TXT", "SPEAKERS.TXT")
_LISTING = re.compile(r"(\w+)-\w+\.trans\.txt")
_UTTERANCE = re.compile(r"(\d+)-(\d+)-\d+")


def is_listing(path: Path) -> bool:
    """Whether a file has the name of a chapter's transcripts."""
    return bool(_LISTING.fullmatch(path.name))


def listing_of(audio: Path) -> Path | None:
    """Where a recording's transcript belongs, if it is named ``SPEAKER-CHAPTER-NUMBER``."""
    name = _UTTERANCE.fullmatch(audio.stem)
    return audio.with_name(f"{name[1]}-{name[2]}.trans.txt") if name else None


def read_chapters(
    listings: Sequence[Path], audio: Sequence[Path], encoding: str | None
) -> list[Entry]:
    """An entry for each line, and one without text for each LibriSpeech file that has no line.

    Speakers come from the files' names, so the folders above a chapter do not matter.
    """
    files = {file.with_suffix(""): file for file in audio}
    entries = []
    for listing in listings:
        for origin, line in numbered_lines(listing, encoding):
            name, *text = line.split(maxsplit=1)
            path = files.get(listing.parent / name, listing.parent / f"{name}.flac")
            entries.append(Entry(origin, path, "".join(text), _speaker(listing), name))
    listed = {entry.path for entry in entries}
    unlisted = [
        Entry(str(file), file, None, _speaker(file), file.stem)
        for file in audio
        if file not in listed and listing_of(file)
    ]
    if unlisted:
        logger.warning("No .trans.txt file has a line for %s.", some([e.path for e in unlisted]))
    return entries + unlisted


def _speaker(path: Path) -> str:
    return path.name.partition("-")[0]
