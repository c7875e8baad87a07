"""Sources of audio, which are read only when their samples are needed."""

import hashlib
import logging
import math
import stat
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from adaptkit.data.sound.containers import Source
from adaptkit.data.sound.decoding import Decodable, examine
from adaptkit.errors import InputError

logger = logging.getLogger(__name__)

MAX_SECONDS = 4 * 3600
MIN_SAMPLE_RATE, MAX_SAMPLE_RATE = 1_000, 768_000
OVERSHOOT_SECONDS = 0.025  # One frame: segment times are often rounded up.
FILTER_REACH = 24  # Samples of the lower rate, on each side, that resampling reads.
_CHECKED_SECONDS = 60

Channels = int | tuple[int, ...] | None


class Audio(ABC):
    """A picklable recipe for a mono signal. Subclass it for a new source or effect."""

    @abstractmethod
    def read(self) -> np.ndarray:
        """The samples, ``(samples,)`` float32 with full scale at 1, as a new array."""

    @property
    @abstractmethod
    def sample_rate(self) -> int:
        """Samples a second."""

    @property
    @abstractmethod
    def seconds(self) -> float:
        """The duration, found without reading the samples."""

    @property
    @abstractmethod
    def key(self) -> str:
        """A string that changes whenever the samples do. Features are cached under it."""


def digest(*parts: object) -> str:
    """A short key for values whose ``repr`` is the same in every process."""
    return hashlib.blake2b(repr(parts).encode(), digest_size=16).hexdigest()


def seeded(*parts: object) -> np.random.Generator:
    """A random generator that depends on ``parts`` alone."""
    return np.random.default_rng(int(digest(*parts), 16))


def resample(samples: np.ndarray, source_rate: int, target_rate: int) -> np.ndarray:
    """Change the rate of ``(samples,)``. Only the ratio of the two rates matters."""
    if source_rate == target_rate:
        return samples
    # Unlike a table of kernels, a polyphase filter stays small for odd rates such as 22,254 Hz.
    from scipy.signal import resample_poly

    common = math.gcd(source_rate, target_rate)
    up, down = target_rate // common, source_rate // common
    return resample_poly(samples, up, down, window=_low_pass(max(up, down))).astype(np.float32)


@lru_cache(maxsize=16)
def _low_pass(factor: int) -> np.ndarray:
    from scipy.signal import firwin

    return firwin(2 * FILTER_REACH * factor + 1, 1 / factor, window=("kaiser", 8.0)).astype(
        np.float32
    )


def _check_rate(sample_rate: float, name: object) -> None:
    if not MIN_SAMPLE_RATE <= sample_rate <= MAX_SAMPLE_RATE:
        raise InputError(
            f"{name} has a sample rate of {sample_rate} Hz; the limits are {MIN_SAMPLE_RATE} and "
            f"{MAX_SAMPLE_RATE}."
        )


def mix_down(channels: np.ndarray) -> np.ndarray:
    """``(samples, channels)`` to ``(samples,)``."""
    if channels.shape[1] == 1:
        return channels[:, 0]
    mean = channels.mean(axis=1)
    energies = np.einsum("sc,sc->c", channels, channels)
    # Channels wired in opposite phase would cancel, and dead ones would lower the level.
    if mean @ mean < 0.3 * energies.max():
        return channels[:, energies.argmax()].copy()
    return mean


@dataclass(frozen=True, init=False)
class AudioFile(Audio):
    """A file that libsndfile or FFmpeg's libraries can decode, or a part of one.

    Args:
        path: The file. It need not exist until it is used.
        start: Where the part starts, in seconds.
        end: Where it ends. Up to 25 ms past the end of the file is clipped.
        channel: The channel to take, counted from 0, or several to average. By default all are.
    """

    path: Path
    start: float | None
    end: float | None
    channel: Channels

    def __init__(
        self,
        path: str | Path,
        start: float | None = None,
        end: float | None = None,
        channel: Channels = None,
    ) -> None:
        first = start or 0.0
        if not (0 <= first < math.inf and (end is None or first < end < math.inf)):
            raise InputError(
                f"{path}: a segment cannot run from {first} s to "
                f"{'the end' if end is None else f'{end} s'}. It needs 0 <= start < end."
            )
        self.__dict__.update(path=Path(path).absolute(), start=start, end=end, channel=channel)

    @cached_property
    def _file(self) -> Decodable:
        source = Source(self.path, self._size_and_time())
        if source.stamp[0] == 0:
            raise InputError(f"{self.path} is empty (0 bytes). Copy or record it again.")
        return examine(source)

    def _size_and_time(self) -> tuple[int, int]:
        try:
            status = self.path.stat()
        except FileNotFoundError:
            raise InputError(f"{self.path} does not exist. Check the path.") from None
        except OSError as error:
            raise InputError(f"{self.path} cannot be read: {error.strerror}.") from None
        except ValueError:
            raise InputError(f"{str(self.path)!r} is not a possible file name.") from None
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{self.path} is not a file. Name one audio file.")
        return status.st_size, status.st_mtime_ns

    @cached_property
    def _header(self) -> tuple[int, int, int]:
        """The sample rate, the first sample and the number of samples."""
        rate, frames, channels = self._file.shape
        if frames == 0:
            raise InputError(f"{self.path} is empty: it holds no samples. Record it again.")
        _check_rate(rate, self.path)
        for channel in () if self.channel is None else np.ravel(self.channel):
            if not 0 <= channel < channels:
                raise InputError(f"{self.path} has {channels} channel(s), and none is {channel}.")
        length = frames / rate
        start, end = self.start or 0.0, length if self.end is None else self.end
        if start >= length or end > length + OVERSHOOT_SECONDS:
            edge = f"starts at {start:.3f}" if start >= length else f"ends at {end:.3f}"
            raise InputError(
                f"the segment {edge} s, but {self.path} lasts {length:.3f} s. "
                "Correct the times, which are in seconds."
            )
        if end - start > MAX_SECONDS:
            raise InputError(
                f"{self.path} gives {(end - start) / 3600:.1f} hours in one piece; the limit is "
                f"{MAX_SECONDS // 3600}. Divide it with the start and end columns."
            )
        first = round(start * rate)
        return rate, first, min(round(end * rate), frames) - first

    def read(self) -> np.ndarray:
        _, first, count = self._header
        self._size_and_time()
        channels = self._file.read(first, count)
        if len(channels) < count - OVERSHOOT_SECONDS * self.sample_rate:
            logger.warning("%s is shorter than its header says: it may be cut off.", self.path)
        if self.channel is not None:
            channels = channels[:, np.ravel(self.channel)]
        return mix_down(channels)

    def check(self) -> None:
        """Raise the error that damage past the header would give later, in bounded memory."""
        rate, first, count = self._header
        # Any integers are sound, and a container was decoded to find its length.
        if self._file.kind not in ("plain", "container"):
            for start in range(first, first + count, size := _CHECKED_SECONDS * rate):
                if not np.isfinite(self._file.read(start, min(size, first + count - start))).all():
                    raise InputError(f"{self.path} holds NaN or infinite samples. Export it again.")

    @property
    def file_seconds(self) -> float:
        """The length of the whole file, whichever part is taken."""
        return self._file.shape.frames / max(self._file.shape.rate, 1)

    @property
    def num_channels(self) -> int:
        """In the file, whichever are taken."""
        return self._file.shape.channels

    @property
    def sample_rate(self) -> int:
        return self._header[0]

    @property
    def seconds(self) -> float:
        return self._header[2] / self._header[0]

    @property
    def key(self) -> str:
        return digest(str(self.path), self._size_and_time(), self.start, self.end, self.channel)


class AudioArray(Audio):
    """Samples in memory.

    Args:
        samples: ``(samples,)``, or two axes of which the shorter is the channel. Integers are
            scaled from the range of their type. The values are copied.
        sample_rate: Samples a second.
    """

    def __init__(self, samples: ArrayLike, sample_rate: int) -> None:
        _check_rate(sample_rate, "The audio")
        given = np.asarray(samples)
        if given.ndim not in (1, 2):
            raise InputError(f"Audio must have the shape (samples,), not {given.shape}.")
        values = given.astype(np.float32)
        if given.dtype.kind in "iu":
            values /= 2.0 ** (8 * given.itemsize - 1)
            values -= given.dtype.kind == "u"
        if values.ndim == 2 and values.size:
            values = mix_down(values if len(values) >= values.shape[1] else values.T)
        self._samples = np.ascontiguousarray(values).reshape(-1)
        self._sample_rate = int(sample_rate)

    def read(self) -> np.ndarray:
        return self._samples.copy()

    @property
    def sample_rate(self) -> int:
        return self._sample_rate

    @property
    def seconds(self) -> float:
        return len(self._samples) / self._sample_rate

    @cached_property
    def key(self) -> str:
        return digest(hashlib.sha256(self._samples.data).hexdigest(), self._sample_rate)
