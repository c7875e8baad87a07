"""Large n-gram models are parsed once, and then memory-mapped from the cache.

An entry is a line with the hash of the next, a line of JSON, and the automaton's arrays.
"""

import hashlib
import json
import logging
import mmap
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from adaptkit.errors import InputError
from adaptkit.files import atomic_file, cache_folder
from adaptkit.language.ngrams.ngram import NGram, automaton_arrays, automaton_digest
from adaptkit.search.automaton import Automaton

logger = logging.getLogger(__name__)

FORMAT = 2
"""Raise it when the layout changes, or what a reader makes of a file."""
MIN_NGRAMS = 50_000
"""A smaller model is parsed in less than a tenth of a second."""
_ALIGNMENT = 64


class NGramCache:
    """The cache's entry for one file. Make it before reading the file, so that a change shows.

    The entry is named after the file's path, so a new version replaces the old. It is used only
    if the file's bytes are those that it was made from, and its own are those that were written.
    """

    def __init__(self, source: Path, encoding: str | None) -> None:
        self._source, self._encoding = source, encoding
        self._status = _status(source)

    def load(self) -> tuple[NGram, list[str]] | None:
        """The model and the warnings that reading it gave, unless the entry is not to be used."""
        if self._status is None:
            return None
        try:
            return self._map() if self._path().exists() else None
        except (OSError, ValueError) as error:
            logger.debug("The cached copy of %s is not used: %s", self._source, error)
            return None

    def store(self, model: NGram, warnings: Sequence[str]) -> NGram:
        """Keep a large model, and give it back in memory that parallel jobs share."""
        if self._status is None or len(model.automaton.labels) < MIN_NGRAMS:
            return model
        try:
            stamp = self._stamp()
            if _status(self._source) != self._status:
                return model  # It is not known which version was read.
            self._write(model, warnings, stamp)
        except (OSError, InputError) as error:
            logger.warning(
                "%s cannot be cached, so every run reads it again (%s). Set ADAPTKIT_CACHE to a "
                "folder that can be written.",
                self._source,
                error,
            )
            return model
        stored = self.load()
        return model if stored is None else stored[0]

    def _path(self) -> Path:
        name = hashlib.sha256(os.fsencode(self._source.resolve())).hexdigest()[:32]
        return cache_folder() / "ngrams" / f"{name}.ngram"

    def _stamp(self) -> list[object]:
        with self._source.open("rb") as file:
            content = hashlib.file_digest(file, "sha256").hexdigest()
        return [FORMAT, sys.byteorder, self._encoding, content]

    def _write(self, model: NGram, warnings: Sequence[str], stamp: list[object]) -> None:
        arrays = automaton_arrays(model.automaton)
        contents = {
            "stamp": stamp,
            "vocabulary": model.vocabulary,
            "warnings": warnings,
            "start": model.automaton.start,
            "arrays": [(array.dtype.str, len(array)) for array in arrays],
            "digest": automaton_digest(model.automaton),
        }
        header = json.dumps(contents).encode()
        header += b" " * (-(len(_seal(b"")) + len(header) + 1) % _ALIGNMENT) + b"\n"
        with atomic_file(self._path()) as temporary, temporary.open("wb") as file:
            file.writelines([_seal(header), header, *(array.data for array in arrays)])

    def _map(self) -> tuple[NGram, list[str]]:
        with self._path().open("rb") as file:
            memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        seal, header = memory.readline(), memory.readline()
        if seal != _seal(header):
            raise ValueError("its header is damaged")
        contents = json.loads(header)
        if contents.get("stamp") != self._stamp():
            raise ValueError("it is stale")
        arrays, offset = [], memory.tell()
        for dtype, count in contents["arrays"]:
            arrays.append(np.frombuffer(memory, dtype, count, offset))
            offset += arrays[-1].nbytes
        automaton = Automaton(contents["start"], *arrays)
        # The search follows these arrays without checking their bounds.
        if offset != len(memory) or automaton_digest(automaton) != contents["digest"]:
            raise ValueError("its arrays are damaged")
        return NGram(contents["vocabulary"], automaton), contents["warnings"]


def _seal(header: bytes) -> bytes:
    return hashlib.sha256(header).hexdigest().encode() + b"\n"


def _status(path: Path) -> tuple[int, ...] | None:
    """What changes when a file is written or replaced; ``None`` for a pipe or a missing file."""
    try:
        status = path.stat()
    except OSError:
        return None
    changes = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return changes if path.is_file() else None
