"""Audio that libsndfile cannot read, or would cut short. FFmpeg's libraries decode it.

Neither a length nor a seek can be trusted in these files, so they are always decoded from the
start. Times count on the container's clock, with silence wherever it has no sound.
"""

import logging
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import soundfile

from adaptkit.errors import InputError

logger = logging.getLogger(__name__)

# Playlists are formats too, and would open other files or addresses.
_FORMATS = "aac,aiff,amr,asf,au,avi,caf,flac,matroska,mov,mp3,mpegts,nistsphere,ogg,shn,w64,wav"
# An MP3's encoder adds up to about so many samples, which a decoder leaves out again.
_MP3_PADDING = 4 * 1152
_LONGEST_OGG_PAGE, _UNKNOWN_LENGTH = 65_307, 1 << 62
_MISSING_SECONDS = 0.5
_TRAILING_BYTES = 4096  # More than the bare tags that some programs append.
# Time stamps waver by less than the first. A jump of more than the second is no gap in the sound
# but a new clock, and in the formats that broadcasts use, so is one of more than the third.
_JITTER_SECONDS, _LONGEST_GAP_SECONDS, _BROADCAST_GAP_SECONDS = 0.04, 4 * 3600, 10

Blocks = Iterator[tuple[int, np.ndarray]]
"""The sample rate, and ``(samples, channels)`` float32."""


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
    for rate, block in blocks(source.path, warn=True):  # noqa: B007
        frames, channels = frames + len(block), block.shape[1]
    return Shape(rate, frames, channels)


def blocks(path: Path, warn: bool = False) -> Blocks:
    """A file's sound, all with the rate and the channels of its start."""
    with _opened(path) as (container, stream):
        frames = rate = 0
        for rate, block in _on_the_clock(container, _decode(container, stream, path, warn)):
            frames += len(block)
            yield rate, block
        if warn and len(container.streams.audio) > 1:
            logger.warning("%s has several sound tracks: reading track %d.", path, stream.index)
        guessed = container.format.name in ("mp3", "aac", "amr", "ogg") or not stream.duration
        missing = 0 if guessed else stream.duration * stream.time_base - frames / (rate or 1)
        if warn and missing > _MISSING_SECONDS:
            logger.warning("%s is shorter than its header says: it may be cut off.", path)


def streamed_blocks(pipe: IO[bytes], name: str) -> Blocks:
    """The same for sound that is still arriving, with as little read ahead as may be."""
    options = {
        "probesize": "4096",
        "analyzeduration": "1",
        "ignore_length": "1",
        "max_size": "4096",
    }
    # The last two are for WAV alone, and the format is not known until the pipe is open.
    warnings.filterwarnings("ignore", "The demuxer did not use", module=__name__)
    with _demuxed(pipe, name, options) as (container, stream):
        yield from _on_the_clock(container, _decode(container, stream, name, warn=True))


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    try:
        with path.open("rb") as file, _demuxed(file, path, {}) as opened:
            yield opened
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


@contextmanager
def _demuxed(file: IO[bytes], name: object, options: dict[str, str]) -> Iterator[tuple[Any, Any]]:
    import av  # Late, since few corpora need it.

    options = options | {"format_whitelist": _FORMATS, "protocol_whitelist": "none"}
    # Before version 19, a tag that is not UTF-8 is an error unless PyAV is told otherwise.
    lenient: Any = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
    try:
        with av.open(file, "r", container_options=options, **lenient) as container:
            if (stream := container.streams.best("audio")) is None or not stream.codec_context:
                raise InputError(f"{name} has no sound track that can be decoded.")
            yield container, stream
    except (av.FFmpegError, OSError) as error:
        raise InputError(
            f"{name} is corrupt or not in a known audio format ({error.strerror}). "
            "Convert it to WAV or FLAC."
        ) from None


def _decode(container: Any, stream: Any, name: object, warn: bool) -> Iterator[Any]:
    """Frames of floats, with the rate and the layout of the first."""
    import av

    form, rate, layout, converter, damaged = None, 0, None, None, 0
    for packet in container.demux(stream):
        try:
            decoded = packet.decode()
        except av.InvalidDataError:
            damaged += 1
            continue
        for frame in decoded:
            if form != (form := (frame.format.name, frame.layout.name, frame.sample_rate)):
                rate, layout = rate or frame.sample_rate, layout or frame.layout
                yield from converter.resample(None) if converter else ()
                converter = av.AudioResampler("flt", layout, rate)
            assert converter is not None
            yield from converter.resample(frame)
    if warn and damaged:
        logger.warning("%s: %d packet(s) are damaged, and their sound is lost.", name, damaged)


def _on_the_clock(container: Any, frames: Iterator[Any]) -> Blocks:
    """Put silence before sound that starts later than the picture, and in its gaps."""
    broadcast = container.format.name in ("mpegts", "ogg")
    longest = _BROADCAST_GAP_SECONDS if broadcast else _LONGEST_GAP_SECONDS
    due = max(container.start_time or 0, 0) / 1e6
    for frame in frames:
        rate, block = frame.sample_rate, frame.to_ndarray().reshape(frame.samples, -1)
        gap = 0.0 if frame.time is None else frame.time - due
        if _JITTER_SECONDS < gap <= longest:
            for left in range(round(gap * rate), 0, -rate):
                yield rate, np.zeros((min(left, rate), block.shape[1]), np.float32)
        # After a step back by a little, the sound is ahead of the clock until a gap makes it good.
        due += frame.samples / rate + (0 if -1 < gap <= _JITTER_SECONDS else gap)
        yield rate, block
