"""Audio that libsndfile cannot read, or would cut short. FFmpeg's libraries decode it.

Neither a length nor a seek can be trusted in these files, so they are always decoded from the
start. One that is read in parts is decoded once, into a temporary file.
"""

import logging
import os
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile

from adaptkit.errors import InputError

logger = logging.getLogger(__name__)

# Playlists are formats too, and would open other files or addresses.
_FORMATS = "aac,amr,asf,avi,caf,flac,matroska,mov,mp3,mpegts,nistsphere,ogg,shn,wav"
# An MP3's encoder adds up to about so many samples, which a decoder leaves out again.
_MP3_PADDING = 4 * 1152
_LONGEST_OGG_PAGE, _UNKNOWN_LENGTH = 65_307, 1 << 62
_MISSING_SECONDS = 0.5
_TRAILING_BYTES = 4096  # More than the bare tags that some programs append.
_lock = threading.Lock()


class Source(NamedTuple):
    """A file, and the size and time by which to tell that it has changed."""

    path: Path
    stamp: tuple[int, int]


class Shape(NamedTuple):
    rate: int
    frames: int
    channels: int


def is_misjudged(file: soundfile.SoundFile, path: Path) -> bool:
    """Whether libsndfile lacks a file's length, or knows only that of its first part."""
    if file.format == "MP3":
        with suppress(InputError), _opened(path) as (container, stream):
            padding = _MP3_PADDING if stream.start_time else 0  # Only a header tells of any.
            ticks = sum(packet.duration or 0 for packet in container.demux(stream))
            return abs(ticks * stream.time_base * file.samplerate - file.frames) > padding
    if file.format == "OGG":  # Streams that were joined have serial numbers of their own.
        with path.open("rb") as raw:
            first = raw.read(18)[14:]
            raw.seek(max(raw.seek(0, os.SEEK_END) - _LONGEST_OGG_PAGE, 0))
            last = raw.read().rpartition(b"OggS\0")[2][9:13]
        return first != last or file.frames >= _UNKNOWN_LENGTH
    return file.frames >= _UNKNOWN_LENGTH


def outlasts_header(source: Source) -> bool:
    """Whether a WAV file's samples are followed by more than chunks of tags."""
    total, heard = source.stamp[0], False
    with suppress(OSError), source.path.open("rb") as file:
        if not re.fullmatch(rb"RIFF....WAVE", file.read(12), re.S):
            return False
        while len(header := file.read(8)) == 8:
            name, size = header[:4], int.from_bytes(header[4:], "little")
            chunk = re.fullmatch(rb"[\w ]{4}", name) and file.tell() + size <= total
            if name == b"RIFF" or not chunk:
                return heard and total - file.tell() > _TRAILING_BYTES
            heard = heard or (name == b"data" and size > 0)
            file.seek(size + size % 2, os.SEEK_CUR)
    return False


@lru_cache(maxsize=4096)
def measure(source: Source) -> Shape:
    """Decode the whole file, and keep only its size."""
    rate = frames = channels = 0
    for rate, block in _blocks(source.path, warn=True):  # noqa: B007
        frames, channels = frames + len(block), block.shape[1]
    return Shape(rate, frames, channels)


def read(source: Source, first: int, count: int) -> np.ndarray:
    """``(count, channels)`` float32."""
    shape = measure(source)
    if count == shape.frames:
        return np.concatenate([block for _, block in _blocks(source.path)])
    with _lock:
        decoded = _decoded(source)
    size = shape.channels
    return np.fromfile(decoded, np.float32, count * size, offset=4 * first * size).reshape(-1, size)


@cache
def _decoded(source: Source) -> str:
    with tempfile.NamedTemporaryFile(dir=_folder().name, delete=False) as file:
        for _, block in _blocks(source.path):
            file.write(block.tobytes())
    return file.name


@cache
def _folder() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory(prefix="adaptkit-")


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    import av  # Late, since few corpora need it.

    try:
        options = {"format_whitelist": _FORMATS, "protocol_whitelist": "none"}
        with (
            path.open("rb") as file,
            av.open(file, "r", container_options=options, metadata_errors="replace") as container,
        ):
            if (stream := container.streams.best("audio")) is None or not stream.codec_context:
                raise InputError(f"{path} has no sound track that can be decoded.")
            yield container, stream
    except (av.FFmpegError, OSError) as error:
        raise InputError(
            f"{path} is corrupt or not in a known audio format ({error.strerror}). "
            "Convert it to WAV or FLAC."
        ) from None


def _blocks(path: Path, warn: bool = False) -> Iterator[tuple[int, np.ndarray]]:
    """Samples ``(n, channels)``, all with the rate and the channels of the first."""
    import av

    with _opened(path) as (container, stream):
        form, rate, layout, converter = None, 0, None, None
        damaged = frames = 0
        for packet in container.demux(stream):
            try:
                decoded = packet.decode()
            except av.InvalidDataError:
                damaged += 1
                continue
            for frame in decoded:
                done: list[Any] = []
                if form != (form := (frame.format.name, frame.layout.name, frame.sample_rate)):
                    rate, layout = rate or frame.sample_rate, layout or frame.layout
                    done = converter.resample(None) if converter else []
                    converter = av.AudioResampler("flt", layout, rate)
                assert converter is not None
                for each in (*done, *converter.resample(frame)):
                    frames += each.samples
                    yield rate, each.to_ndarray().reshape(each.samples, -1)
        if not warn:
            return
        if damaged:
            logger.warning(
                "%s: %d packet(s) are damaged, and their sound is left out.", path, damaged
            )
        if len(container.streams.audio) > 1:
            logger.warning("%s has several sound tracks: reading track %d.", path, stream.index)
        guessed = container.format.name in ("mp3", "aac", "amr", "ogg") or not stream.duration
        if not guessed and frames < (stream.duration * stream.time_base - _MISSING_SECONDS) * rate:
            logger.warning("%s is shorter than its header says: it may be cut off.", path)
