"""Transcripts as sclite and Sphinx keep them: a line ``WORDS (utterance-id)`` for each."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from adaptkit.data.formats.entries import Entry, numbered_lines
from adaptkit.errors import InputError
from adaptkit.files import atomic_file

_VARIANT = re.compile(r"(?<=\S)\(\d+\)(?!\S)|^\(null\)\s*$")
_SCORED = re.compile(r"(\S+)(?: +-?\d+)+")


def _split(line: str) -> tuple[str, str] | None:
    """The words and the id, which may hold brackets of its own, as ``take (2)`` does."""
    if not line.endswith(")") or "(" not in line:
        return None
    opening, depth = line.index("("), 0
    for index in reversed(range(len(line))):
        depth += (line[index] == ")") - (line[index] == "(")
        if depth == 0:
            opening = index
            break
    return line[:opening], line[opening + 1 : -1].strip()


def read_trn(path: Path, encoding: str | None) -> list[Entry]:
    """Entries that have only an id and text."""
    entries = []
    for origin, line in numbered_lines(path, encoding):
        if line.startswith(";;"):
            continue
        parts = _split(line)
        if parts is None or not parts[1]:
            raise InputError(f"{origin}: the line has no id. End it with one: WORDS (utterance-id)")
        entries.append(
            Entry(origin, text=without_variants(parts[0]), id=parts[1], alternatives=True)
        )
    if _has_scores(path, [entry.id for entry in entries]):
        return [replace(entry, id=entry.id.split()[0]) for entry in entries]
    return entries


def without_variants(text: str) -> str:
    """Without the numbers of pronunciations, as in ``the(2)``."""
    return _VARIANT.sub("", text)


def _has_scores(path: Path, ids: Sequence[str]) -> bool:
    """Sphinx's decoders write ``(id -1234)``. The id ``take 2`` must not pass for that."""
    if not all(map(_SCORED.fullmatch, ids)):
        return False
    distinct = len({name.split()[0] for name in ids}) == len(ids)
    return any(" -" in name for name in ids) or (distinct and path.suffix in (".hyp", ".match"))


def write_trn(path: str | Path, transcripts: Mapping[str, Sequence[str]]) -> None:
    """Write the words of each utterance id, as UTF-8."""
    if transcripts and _has_scores(Path(path), list(transcripts)):
        raise InputError(
            f"{path}: ids such as {next(iter(transcripts))!r} would be read back as an id and a "
            "score. Remove their spaces."
        )
    lines = []
    for name, words in transcripts.items():
        line = " ".join([*([words] if isinstance(words, str) else words), f"({name})"])
        parts = _split(line)
        if parts is None or parts[1] != name or "\n" in line or "\r" in line:
            raise InputError(
                f"{path}: the id {name!r} could not be read back from a .trn file. "
                "Remove its unmatched brackets and stray white space."
            )
        lines.append(line + "\n")
    with atomic_file(path) as temporary:
        temporary.write_text("".join(lines), encoding="utf-8")
