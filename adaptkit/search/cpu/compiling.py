"""How numba compiles and caches the kernels."""

import logging
import zlib
from functools import cache
from pathlib import Path
from typing import Any

from numba import extending, njit

logger = logging.getLogger(__name__)

_SEARCH = Path(__file__).parents[1]


# Numba notices a change to a kernel's own file, but not to the files of what it calls. So every
# kernel's cache is named after all the sources here, and a tree search's after its own too.
@cache
def _edition(*folders: str) -> str:
    paths = [path for name in folders for path in sorted((_SEARCH / name).glob("*.py"))]
    return f"{zlib.crc32(b''.join(map(Path.read_bytes, paths))):08x}"


def kernel(function: Any) -> Any:
    """A function that Python calls. It releases the GIL, and is cached where that is possible."""
    folders = ["cpu", "tree"] if ".search.tree." in function.__module__ else ["cpu"]
    function.__qualname__ += f"_{_edition(*folders)}"
    options: Any = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        logger.warning(
            "No folder can hold the compiled %s, so every run compiles it again. "
            "Set NUMBA_CACHE_DIR to one that can be written.",
            function.__name__,
        )
        return njit(**options)(function)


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
