"""Static features on disk, one small checksummed file for each recording."""

import logging
import zlib
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from adaptkit.data.sound.audio import digest
from adaptkit.errors import InputError
from adaptkit.features.front_end import FrontEnd
from adaptkit.files import atomic_file, cache_folder

logger = logging.getLogger(__name__)

# Raise this whenever FrontEnd.static gives other numbers for the same settings.
_VERSION = 1


class FeatureCache:
    """Keeps ``(T, static_size)`` tensors under the keys of their audio.

    An entry appears whole or not at all, so parallel jobs can share the folder without locks.
    """

    def __init__(self, front_end: FrontEnd) -> None:
        settings = sorted(front_end.static_settings.items())
        name = digest(_VERSION, front_end.static.__qualname__, settings)
        self._folder = cache_folder() / "features" / name[:16]
        self._width = front_end.static_size
        self._writable = True

    def read(self, key: str) -> Tensor | None:
        """Return the entry on the CPU, or ``None`` if it is absent or damaged."""
        path = self._path(key)
        try:
            content = path.read_bytes()
        except OSError:
            return None
        body = content[4:]
        if not body or content[:4] != _checksum(body):
            logger.warning("The cached features in %s are damaged; computing them again.", path)
            return None
        return torch.from_numpy(np.frombuffer(body, "<f4").astype(np.float32)).view(-1, self._width)

    def write(self, key: str, static: Tensor) -> None:
        """Store an entry, or warn once and carry on without storing."""
        if not self._writable:
            return
        path, body = self._path(key), static.cpu().numpy().astype("<f4").tobytes()
        try:
            with atomic_file(path) as temporary:
                temporary.write_bytes(_checksum(body) + body)
        except (OSError, InputError) as error:
            self._writable = False
            logger.warning(
                "Features are not being cached; set ADAPTKIT_CACHE to a writable folder. %s", error
            )

    def _path(self, key: str) -> Path:
        name = digest(key)
        return self._folder / name[:2] / name[2:]


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4, "little")
