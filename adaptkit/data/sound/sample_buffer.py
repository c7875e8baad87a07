"""The recent past of a sound that arrives in pieces."""

import math

import numpy as np
from numpy.typing import ArrayLike

from adaptkit.data.sound.audio import FILTER_REACH, AudioArray, resample
from adaptkit.errors import InputError


class SampleBuffer:
    """Resamples as the pieces come. The samples do not depend on how the sound was divided.

    Attributes:
        count: How many samples there have been, at the target rate.
    """

    def __init__(self, source_rate: int, target_rate: int) -> None:
        self._source_rate = source_rate = AudioArray((), source_rate).sample_rate
        self._odd_byte = b""
        common = math.gcd(source_rate, target_rate)
        self._up, self._down = target_rate // common, source_rate // common
        periods = math.ceil(FILTER_REACH * max(self._up, self._down) / self._up / self._down)
        self._margin = 0 if source_rate == target_rate else periods
        self._waiting = np.zeros(self._margin * self._down, np.float32)
        self._pieces, self._first, self.count = [np.zeros(0, np.float32)], 0, 0

    def given(self, samples: ArrayLike | bytes | bytearray | memoryview) -> np.ndarray:
        """A user's piece as :meth:`add` takes it. Bytes may end in the middle of a sample."""
        if isinstance(samples, bytes | bytearray) or (
            isinstance(samples, memoryview) and samples.format == "B"
        ):
            data = self._odd_byte + bytes(samples)
            samples = np.frombuffer(data, "<i2", len(data) // 2)
            self._odd_byte = data[samples.nbytes :]
        if not np.isfinite(read := AudioArray(samples, self._source_rate).read()).all():
            raise InputError("The samples hold NaN or infinite values.")
        return read

    def add(self, samples: np.ndarray, last: bool = False) -> None:
        """Take ``(samples,)`` float32. The newest few are held back, unless ``last``."""
        up, down, margin = self._up, self._down, self._margin
        waiting = np.concatenate([self._waiting, samples, np.zeros(last * margin * down, "f")])
        spare = len(waiting) - 2 * margin * down
        used = spare if last else max(spare // down * down, 0)
        if used > 0:
            made = resample(waiting[: used + 2 * margin * down], down, up)
            self._pieces.append(made[margin * up :][: used * up // down])
            self.count += len(self._pieces[-1])
        self._waiting = waiting[used:]

    def between(self, first: int, end: int) -> np.ndarray:
        """These samples, counted from the very start. Do not edit them."""
        if len(self._pieces) > 1:
            self._pieces = [np.concatenate(self._pieces)]
        return self._pieces[0][first - self._first : end - self._first]

    def forget(self, before: int) -> None:
        if before > self._first:
            self._pieces, self._first = [self.between(before, self.count)], before
