"""How numba compiles and caches the kernels."""

import logging
import pickle
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import extending, njit
from numba.core.caching import IndexDataCacheFile

logger = logging.getLogger(__name__)

_SEARCH = Path(__file__).parents[1]


# Numba notices a change to a kernel's own file, but not to the files of what it calls. So every
# kernel's cache is named after all the sources here, and a tree search's after its own too.
@cache
def _edition(*folders: str) -> str:
    paths = [path for name in folders for path in sorted((_SEARCH / name).glob("*.py"))]
    return f"{zlib.crc32(b''.join(map(Path.read_bytes, paths))):08x}"


class _CheckedFiles(IndexDataCacheFile):
    """A kernel's cache files, in which whatever is damaged counts as absent, and is replaced.

    Damaged machine code may well unpickle, so it has a checksum. It also holds its key, since two
    processes that compile for different types at once can be given the same file.
    """

    def save(self, key: Any, data: Any) -> None:
        entry = self._dump((key, data))
        try:
            super().save(key, (zlib.crc32(entry), entry))
        except OSError as error:
            logger.warning("%s cannot be written: %s.", self._index_path, error.strerror)

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # Unpickling damaged bytes can raise anything.
            checksum, entry = super().load(key)
            if zlib.crc32(entry) == checksum:
                saved_key, data = pickle.loads(entry)
                return data if saved_key == key else None
        return None

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:
            return {}


def kernel(function: Any, **options: Any) -> Any:
    """A function that Python calls. It releases the GIL, and is cached where that is possible."""
    folders = ["cpu", "tree"] if ".search.tree." in function.__module__ else ["cpu"]
    function.__qualname__ += f"_{_edition(*folders)}"
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        compiled: Any = njit(cache=True, **options)(function)
    except RuntimeError:
        logger.warning(
            "No folder can hold the compiled %s, so every run compiles it again. "
            "Set NUMBA_CACHE_DIR to one that can be written.",
            function.__name__,
        )
        return njit(**options)(function)
    if compiled is not function:  # NUMBA_DISABLE_JIT leaves it as it is.
        compiled._cache._cache_file.__class__ = _CheckedFiles
    return compiled


# Part of a kernel. It has no entry from Python and no cache of its own, so it compiles quickly.
inline: Any = extending.register_jitable(
    error_model="numpy", forceinline=True, no_cfunc_wrapper=True
)
# A function that writes LLVM code. Its callers leave out its first argument.
intrinsic: Any = extending.intrinsic


@inline
def larger(a: Any, b: Any) -> Any:
    """A maximum of scalars that is one instruction. It gives ``b`` if either is NaN."""
    return a if a > b else b
