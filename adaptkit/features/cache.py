"""Static features on disk, one small checksummed file for each recording."""

import logging
import os
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from adaptkit.caching import CacheWriter
from adaptkit.data.sound.audio import digest
from adaptkit.errors import InputError
from adaptkit.features.extractor import FeatureExtractor
from adaptkit.files import cache_folder

logger = logging.getLogger(__name__)

# Raise this whenever a built-in front end gives other numbers for the same settings.
_VERSION = 1
_LIMIT, _DEFAULT_GB = "ADAPTKIT_FEATURE_CACHE_GB", 20
# The folder is measured about so many times for each limit's worth that is written.
_CHECKS = 16


class FeatureCache:
    """Keeps ``(T, static_size)`` tensors under the keys of their audio.

    An entry appears whole or not at all, so parallel jobs can share the folder without locks.
    Past the limit on its size, the entries that were used longest ago go.
    """

    def __init__(self, front_end: FeatureExtractor) -> None:
        self._folder = cache_folder() / "features" / digest(_VERSION, front_end.cache_key)[:16]
        try:
            self._limit = 1e9 * float(os.environ.get(_LIMIT) or _DEFAULT_GB)
        except ValueError:
            raise InputError(f"{_LIMIT} must be a number, not {os.environ[_LIMIT]!r}.") from None
        self._width = front_end.static_size
        self._writer = CacheWriter("Features", self._limit > 0)

    def read(self, key: str) -> Tensor | None:
        """Return the entry on the CPU, or ``None`` if it is absent or damaged."""
        path = self._path(key)
        try:
            content = path.read_bytes()
        except OSError:
            return None
        with suppress(OSError):
            os.utime(path)
        body = content[4:]
        if not body or content[:4] != _checksum(body):
            logger.warning("The cached features in %s are damaged; computing them again.", path)
            return None
        return torch.from_numpy(np.frombuffer(body, "<f4").astype(np.float32)).view(-1, self._width)

    def write(self, key: str, static: Tensor) -> None:
        """Store an entry, or warn once and carry on without storing."""
        if not self._writer.enabled:
            return
        path, body = self._path(key), static.cpu().numpy().astype("<f4").tobytes()
        self._writer.write(path, _checksum(body), body)
        # The entry's name throws the die, so that short jobs share this work with no tally.
        if int(path.name[:8], 16) / 16**8 < _CHECKS * len(body) / self._limit:
            self._trim()

    def _trim(self) -> None:
        entries, total = [], 0
        for path in self._folder.parent.glob("*/*/[!.]*"):
            with suppress(OSError):  # Another job may be trimming too.
                entries.append(((status := path.stat()).st_mtime_ns, status.st_size, path))
        for _, size, path in sorted(entries, reverse=True):
            if (total := total + size) > self._limit:
                with suppress(OSError):
                    path.unlink()
        if sum(size for _, size, path in entries if self._folder in path.parents) > self._limit:
            self._writer.enabled = False
            logger.warning("These features outgrow the cache. Raise %s to keep them all.", _LIMIT)

    def _path(self, key: str) -> Path:
        name = digest(key)
        return self._folder / name[:2] / name[2:]


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4, "little")
