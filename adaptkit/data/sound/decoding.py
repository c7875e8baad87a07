"""Choosing a file's decoder, and reading any part of the file exactly."""

import logging
import os
import re
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, lru_cache
from typing import Literal, NamedTuple

import numpy as np
import soundfile

from adaptkit.data.sound import containers
from adaptkit.data.sound.containers import Shape, Source
from adaptkit.errors import InputError

logger = logging.getLogger(__name__)

_BLOCK_FRAMES = 1 << 16
# A part that ends within this time is decoded from the start, with no temporary file.
_SHORT_SECONDS = 30
# Where there is no room for that file, a lossy codec is given this long to settle after a seek.
_RUN_UP_SECONDS = 10
_lock = threading.Lock()


class Decodable(NamedTuple):
    """A file, and how it is read.

    Attributes:
        kind: libsndfile seeks exactly in ``plain`` integers and in ``lossless`` files, but not in
            ``lossy`` ones. A ``container`` is left to FFmpeg's libraries.
    """

    source: Source
    shape: Shape
    kind: Literal["plain", "lossless", "lossy", "container"]

    def read(self, first: int, count: int) -> np.ndarray:
        """``(count, channels)`` float32, which equal that slice of the whole file."""
        rate, frames, channels = self.shape
        if self.kind in ("plain", "lossless"):
            return self._between(first, count, first)
        if count < frames and first + count > _SHORT_SECONDS * rate:
            with _lock:
                decoded = _decoded(self)
            if decoded:
                samples = np.fromfile(decoded, "f", count * channels, offset=4 * first * channels)
                return samples.reshape(-1, channels)
            if self.kind == "lossy":
                return self._between(first, count, max(first - _RUN_UP_SECONDS * rate, 0))
        return self._between(first, count, 0)

    def _between(self, first: int, count: int, start: int) -> np.ndarray:
        samples, filled = np.empty((count, self.shape.channels), np.float32), 0
        for block in self.blocks(start, first + count):
            kept = block[max(first - start, 0) : first + count - start]
            samples[filled : filled + len(kept)] = kept
            start, filled = start + len(block), filled + len(kept)
            if filled == count:
                break
        return samples[:filled]

    def blocks(self, start: int, end: int) -> Iterator[np.ndarray]:
        """Decode in order, at least up to ``end``. A container can only start at 0."""
        path = self.source.path
        if self.kind == "container":
            yield from (block for _, block in containers.blocks(path))
            return
        try:
            with _InOrder(_name(self.source)) as file:
                if start and soundfile.SoundFile.seekable(file):
                    file.seek(start)
                elif start:
                    file.read(start, dtype="int16")
                for first in range(start, end, _BLOCK_FRAMES):
                    yield file.read(min(_BLOCK_FRAMES, end - first), "float32", always_2d=True)
        except soundfile.SoundFileError as error:
            cause = getattr(error, "error_string", str(error)).rstrip(".")
            raise InputError(f"{path} is corrupt ({cause}). Copy it again.") from None


class _InOrder(soundfile.SoundFile):
    """soundfile seeks after each read from a seekable file, which upsets a lossy decoder."""

    def seekable(self) -> bool:
        return False


def _name(source: Source) -> object:
    # As bytes, since soundfile cannot encode a name that the locale cannot.
    return source.path if os.name == "nt" else os.fsencode(source.path)


@lru_cache(maxsize=4096)
def examine(source: Source) -> Decodable:
    """Once for all the parts of a file."""
    path = source.path
    if containers.outlasts_header(source):
        logger.warning(
            "%s goes on after the end that its header gives, and the rest is not read. If it was "
            "joined from several files or never closed, export it again.",
            path,
        )
    # A name that ends in .raw gives the TypeError.
    with suppress(soundfile.SoundFileError, TypeError), soundfile.SoundFile(_name(source)) as file:
        if not containers.is_misjudged(file, path):
            data = re.search(r"data : (\d+) \(should be (\d+)\)", file.extra_info)
            # Programs that write to a pipe leave a huge size in the header, which is harmless.
            if data and int(data[2]) + 1 < int(data[1]) < 0x7FFF0000:
                logger.warning("%s is shorter than its header says: it may be cut off.", path)
            shape = Shape(file.samplerate, file.frames, file.channels)
            if file.subtype.startswith(("MPEG", "VORBIS", "OPUS")):
                return Decodable(source, shape, "lossy")
            plain = file.subtype.startswith("PCM") and file.format != "FLAC"
            return Decodable(source, shape, "plain" if plain else "lossless")
    return Decodable(source, containers.measure(source), "container")


@cache
def _decoded(file: Decodable) -> str | None:
    """A temporary file of all the samples, unless such files would fill half of the disk."""
    folder, size = _folder().name, 4 * file.shape.frames * file.shape.channels
    taken = sum(entry.stat().st_size for entry in os.scandir(folder))
    if taken + 2 * size > shutil.disk_usage(folder).free:
        return None
    with suppress(OSError), tempfile.NamedTemporaryFile(dir=folder, delete=False) as copy:
        copy.writelines(block.tobytes() for block in file.blocks(0, file.shape.frames))
        copy.flush()
        return copy.name
    return None


@cache
def _folder() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory(prefix="adaptkit-")
