"""Keeping what is slow to make in the cache folder."""

import io
import logging
import mmap
import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from adaptkit.errors import InputError
from adaptkit.files import atomic_file, cache_folder

logger = logging.getLogger(__name__)

Arrays = Mapping[str, np.ndarray]

_KEPT, _ALIGNMENT = 6, 64
_END = "\uffff"  # It is no character.


class CacheWriter:
    """Writes entries whole or not at all. If it cannot, it warns once and goes on without."""

    def __init__(self, what: str, enabled: bool = True) -> None:
        self._what, self.enabled = what, enabled

    def write(self, path: Path, *parts: bytes | memoryview) -> None:
        try:
            if self.enabled:
                with atomic_file(path) as temporary, temporary.open("wb") as file:
                    file.writelines(parts)
        except (OSError, InputError) as error:
            self.enabled = False
            cure = "set ADAPTKIT_CACHE to a writable folder"
            logger.warning("%s are not being cached; %s. %s", self._what, cure, error)


def cached_arrays(kind: str, key: str, make: Callable[[], Arrays]) -> Arrays:
    """What ``make`` gives, which ``key`` must determine. The last few of a kind are kept."""
    path = cache_folder() / kind / key
    with suppress(OSError, ValueError):
        arrays = _mapped(path)
        with suppress(OSError):
            os.utime(path)
        return arrays
    arrays = make()
    CacheWriter(kind.capitalize()).write(path, *_serialized(arrays))
    with suppress(OSError):
        for old in sorted(path.parent.glob("[!.]*"), key=os.path.getmtime)[:-_KEPT]:
            old.unlink()
    return arrays


def as_array(texts: list[str]) -> np.ndarray:
    return np.frombuffer(
        "".join(text + _END for text in texts).encode(errors="surrogatepass"), np.uint8
    )


def as_texts(array: np.ndarray) -> list[str]:
    return array.tobytes().decode(errors="surrogatepass").split(_END)[:-1]


def _serialized(arrays: Arrays) -> Iterator[bytes | memoryview]:
    """The names and then each array as in a ``.npy`` file, and last a checksum of it all."""
    checksum = 0
    for array in map(np.ascontiguousarray, (as_array(list(arrays)), *arrays.values())):
        npy.write_array_header_1_0(header := io.BytesIO(), npy.header_data_from_array_1_0(array))
        body = array.reshape(-1).view(np.uint8).data
        for part in header.getvalue(), body, bytes(-array.nbytes % _ALIGNMENT):
            checksum = zlib.crc32(part, checksum)
            yield part
    yield checksum.to_bytes(4, "little")


def _mapped(path: Path) -> Arrays:
    with path.open("rb") as file:
        # Writable, as fresh arrays are, so that no kernel is compiled a second time for them.
        memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    # The searches follow these arrays without checking their bounds.
    if zlib.crc32(memoryview(memory)[:-4]).to_bytes(4, "little") != memory[-4:]:
        raise ValueError("it is damaged")
    arrays = []
    while memory.tell() < len(memory) - 4:
        npy.read_magic(memory)
        shape, _, dtype = npy.read_array_header_1_0(memory)
        arrays.append(np.ndarray(shape, dtype, memory, memory.tell()))
        memory.seek(arrays[-1].nbytes + -arrays[-1].nbytes % _ALIGNMENT, os.SEEK_CUR)
    return dict(zip(as_texts(arrays[0]), arrays[1:], strict=True))
