"""Sources of sound that is still arriving. Each gives its sample rate, and then its pieces."""

import logging
import queue
import re
from collections.abc import Iterator
from io import BufferedReader
from itertools import chain
from pathlib import Path
from typing import IO, cast

import numpy as np

from adaptkit.data.corpus import Utterance
from adaptkit.data.sound import containers
from adaptkit.data.sound.audio import AudioFile, mix_down
from adaptkit.data.sound.pieces import Recording
from adaptkit.data.sound.raw_check import RawCheck
from adaptkit.errors import InputError

logger = logging.getLogger(__name__)

Source = tuple[int, Iterator[np.ndarray]]

_READ_BYTES, _READ_SECONDS = 1 << 16, 10
_WITHOUT = "Give data=FILE, or pipe sound in with data=-."
_HEADER = re.compile(
    rb"RIFF....WAVE|RF64|RIFX|riff\x2e\x91|fLaC|OggS|ID3[\2-\4]|\x1a\x45\xdf\xa3|....ftyp|caff|\.snd"
    rb"|FORM....AIF|#!AMR|NIST_1A|\x30\x26\xb2\x75|(G[\0\x40\x41\x50].{186}){3}",
    re.S,
)
# MP3 and AAC need no header, and quiet samples look like their frames' marks.
_FRAME_MARK = re.compile(rb"\xff[\xe2\xe3\xf0-\xf5\xf8-\xfd]")
_HEAD_BYTES, _FRAMED_HEAD_BYTES = 12, 4096


def from_pipe(pipe: BufferedReader, sample_rate: int) -> Source:
    """Any audio format, or with no header mono 16-bit little-endian samples at ``sample_rate``."""
    head = pipe.read(_HEAD_BYTES)
    if framed := _FRAME_MARK.match(head) or head.startswith(b"G"):
        head += pipe.read(_FRAMED_HEAD_BYTES)
    arriving = _Arriving(head, pipe)
    if not (_HEADER.match(head) or (framed and _is_compressed(head))):
        return sample_rate, _raw_pieces(arriving, sample_rate)
    blocks = containers.streamed_blocks(cast(IO[bytes], arriving), "The sound on the pipe")
    if (first := next(blocks, None)) is None:
        hint = " An MP4 can be piped only if its index comes first: give data=FILE."
        raise InputError(f"The pipe has a header but no sound.{hint * (head[4:8] == b'ftyp')}")

    def pieces() -> Iterator[np.ndarray]:
        yield from (mix_down(block) for _, block in chain([first], blocks))
        if arriving.interrupted:
            raise KeyboardInterrupt

    return first[0], pieces()


class _Arriving:
    """A pipe with its first bytes put back. A read waits for some bytes, and not for all."""

    def __init__(self, head: bytes, pipe: BufferedReader) -> None:
        self._head, self._pipe, self.interrupted = head, pipe, False

    def read(self, size: int) -> bytes:
        given, self._head = self._head[:size], self._head[size:]
        try:
            return given or (b"" if self.interrupted else self._pipe.read1(size))
        except KeyboardInterrupt:  # It could not pass through FFmpeg's code.
            self.interrupted = True
            return b""


def _is_compressed(head: bytes) -> bool:
    """Whether the mark recurs, in bytes whose high halves do not move as those of samples do."""
    samples = np.frombuffer(head, "<i2", len(head) // 2)
    return head.count(head[:2]) > 1 and np.abs(np.diff(samples >> 8)).mean() > 8


def _raw_pieces(pipe: _Arriving, sample_rate: int) -> Iterator[np.ndarray]:
    held, check = b"", RawCheck(sample_rate)
    while fresh := pipe.read(_READ_BYTES):
        held += fresh
        check.add(piece := np.frombuffer(held, "<i2", len(held) // 2))
        yield piece
        held = held[len(held) // 2 * 2 :]
    check.finish()
    if pipe.interrupted:
        raise KeyboardInterrupt
    if held:
        logger.warning("The pipe ended in the middle of a sample. Are its samples 16-bit?")


def from_file(path: Path) -> Source:
    """A recording of any format, read a little at a time."""
    audio = AudioFile(path)
    recording = Recording(Utterance(path.name, audio, ""), 1 / audio.sample_rate)
    size, count = _READ_SECONDS * audio.sample_rate, recording.frames
    parts = (recording.part(first, min(first + size, count)) for first in range(0, count, size))
    return audio.sample_rate, (part.load(audio.sample_rate).numpy() for part in parts)


def from_microphone() -> Source:
    """The system's default input, at its own rate. Sound waits in a queue while work is done."""
    try:
        import sounddevice
    except OSError as error:
        raise InputError(
            f"There is no microphone to listen to: {error}. Install PortAudio. {_WITHOUT}"
        ) from None
    waiting: queue.SimpleQueue[tuple[np.ndarray, bool]] = queue.SimpleQueue()
    try:
        stream = sounddevice.InputStream(
            channels=1,
            callback=lambda block, _, __, status: waiting.put(
                (block[:, 0].copy(), status.input_overflow)
            ),
        )
    except (sounddevice.PortAudioError, ValueError) as error:
        raise InputError(f"There is no microphone to listen to: {error}. {_WITHOUT}") from None

    def pieces() -> Iterator[np.ndarray]:
        try:
            with stream:
                logger.info("Listening. Press Ctrl-C to stop.")
                while stream.active or not waiting.empty():
                    try:
                        block, overflowed = waiting.get(timeout=0.5)
                    except queue.Empty:
                        continue
                    if overflowed:
                        logger.warning("The microphone's buffer overflowed, and sound was lost.")
                    yield block
        except sounddevice.PortAudioError as error:
            raise InputError(f"The microphone has failed: {error}. {_WITHOUT}") from None
        logger.warning("The microphone has stopped.")

    return round(stream.samplerate), pieces()
