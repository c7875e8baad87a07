"""Public corpora that list their recordings in a table: Common Voice, LJSpeech, Hugging Face."""

import logging
from collections.abc import Sequence
from pathlib import Path

from adaptkit.data.formats.entries import (
    AUDIO_SUFFIXES,
    Entry,
    is_file,
    locate,
    numbered_lines,
    some,
)
from adaptkit.data.formats.manifests import has_audio_column, is_header
from adaptkit.errors import InputError
from adaptkit.files import read_blocks

logger = logging.getLogger(__name__)

_METADATA = ("metadata.csv", "metadata.jsonl", "metadata.tsv")


def find_tables(files: Sequence[Path], encoding: str | None) -> list[Path]:
    """Among a folder's files, those that list its recordings."""
    tables, voices = [], dict[Path, list[Path]]()
    for file in files:
        if file.name == "metadata.parquet":
            logger.warning("%s is not read. Save it as metadata.csv.", file)
        elif file.suffix == ".tsv" and (file.parent / "clips").is_dir():
            if is_header(_first_line(file, encoding)):
                voices.setdefault(file.parent, []).append(file)
        elif file.name in _METADATA:
            line = _first_line(file, encoding)
            if has_audio_column(line) or "file_name" in line or is_ljspeech(file, line):
                tables.append(file)
    for folder, own in voices.items():
        if len(own) > 1 and folder / "validated.tsv" not in own:
            raise InputError(f"{folder} holds several manifests. Name one of {some(own)}.")
        if len(own) > 1:
            logger.warning(
                "%s: reading validated.tsv, which has the test clips. To train, name train.tsv.",
                folder,
            )
        tables.append(own[0] if len(own) == 1 else folder / "validated.tsv")
    return tables


def is_ljspeech(path: Path, text: str) -> bool:
    """Whether the text starts as ``ID|TEXT`` or ``ID|TEXT|TEXT READ ALOUD``, with no header."""
    line = text.lstrip().partition("\n")[0]
    if not 1 <= line.count("|") <= 2 or line[0] in "{[" or "\t" in line or has_audio_column(line):
        return False
    if is_header(line):
        return False
    return (path.parent / "wavs").is_dir() or is_file(_audio(path, line.partition("|")[0]))


def read_ljspeech(path: Path, encoding: str | None) -> list[Entry]:
    """The last text of each line counts. A middle column of single names gives the speakers."""
    rows = [(origin, line.split("|")) for origin, line in numbered_lines(path, encoding)]
    for origin, cells in rows:
        if not 2 <= len(cells) <= 3:
            raise InputError(f"{origin}: expected ID|TEXT, or ID|TEXT|TEXT READ ALOUD.")
    middles = [cells[1] for _, cells in rows if len(cells) == 3 and len(cells[1].split()) == 1]
    named = len(middles) == len(rows) and len(set(middles)) < len({c[-1] for _, c in rows})
    own = path.resolve().parent.name
    return [
        Entry(
            origin,
            _audio(path, name),
            rest[-1] or ("" if named else rest[0]),
            rest[0] if named else own,
        )
        for origin, (name, *rest) in rows
    ]


def _audio(table: Path, name: str) -> Path:
    folders = [table.parent / "wavs", table.parent / "wav", table.parent]
    candidates = (locate(name.strip() + suffix, folders) for suffix in (*AUDIO_SUFFIXES, ""))
    return next(filter(is_file, candidates), folders[0] / f"{name}.wav")


def _first_line(path: Path, encoding: str | None) -> str:
    return next(read_blocks(path, encoding), "").lstrip().partition("\n")[0]
