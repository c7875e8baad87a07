"""Sources of sound that is still arriving. Each gives its sample rate, and then its pieces."""

import logging
import queue
import wave
from collections.abc import Iterator
from io import BufferedReader
from pathlib import Path

import numpy as np

from adaptkit.data.corpus import Utterance
from adaptkit.data.sound.audio import AudioFile
from adaptkit.data.sound.pieces import Recording
from adaptkit.errors import InputError

logger = logging.getLogger(__name__)

Source = tuple[int, Iterator[np.ndarray]]

_READ_BYTES, _READ_SECONDS = 1 << 16, 10
_WITHOUT = "Give data=FILE, or pipe mono 16-bit samples in with data=- rate=16000."


def from_pipe(pipe: BufferedReader, sample_rate: int) -> Source:
    """Mono 16-bit little-endian samples. A WAV header before them gives the rate."""
    if pipe.peek(4)[:4] == b"RIFF":
        try:
            with wave.open(pipe, "rb") as header:
                channels, width, sample_rate = header.getparams()[:3]
        except (wave.Error, EOFError) as error:
            raise InputError(f"The WAV header on the pipe cannot be used: {error}.") from None
        if (channels, width) != (1, 2):
            raise InputError(
                f"The pipe has {channels} channel(s) of {8 * width} bits. Send one of 16 bits."
            )

    def pieces() -> Iterator[np.ndarray]:
        held = b""
        while fresh := pipe.read1(_READ_BYTES):
            held += fresh
            yield np.frombuffer(held, "<i2", len(held) // 2)
            held = held[len(held) // 2 * 2 :]
        if held:
            logger.warning("The pipe ended in the middle of a sample. Are its samples 16-bit?")

    return sample_rate, pieces()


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
        with stream:
            logger.info("Listening. Press Ctrl-C to stop.")
            while stream.active or not waiting.empty():
                try:
                    block, overflowed = waiting.get(timeout=0.5)
                except queue.Empty:
                    continue
                if overflowed:
                    logger.warning("The microphone's buffer overflowed, and some sound was lost.")
                yield block
        logger.warning("The microphone has stopped.")

    return round(stream.samplerate), pieces()
