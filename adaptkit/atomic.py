"""Writing files and folders that are never seen half-written."""

import ctypes
import errno
import os
import platform
import shutil
import sys
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from adaptkit.errors import InputError

_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO)
# A temporary name goes on with the process's number, which means something only on this host.
_PARTIAL = f".partial-{zlib.crc32(platform.node().encode()):08x}-"


@contextmanager
def atomic_file(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, and rename it to ``path`` on success."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if path.exists() and not path.is_file():
        with _naming(path):
            yield path  # A pipe or a device, such as /dev/stdout, must not be renamed over.
        return
    path = path.resolve()
    temporary = _sibling(path, path.suffix)
    try:
        with _writing(path):
            temporary.touch()
        with _naming(path):
            yield temporary
        with _writing(path):
            temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def atomic_folder(path: str | Path) -> Iterator[Path]:
    """Yield an empty folder that replaces ``path``, with all it holds, on success.

    Among parallel writers the last to finish wins. Old and new are swapped in one step where the
    file system can. Elsewhere (NFS, Windows) it takes two renames, and a kill between them leaves
    the old folder whole beside ``path``, as ``NAME.previous-*``.
    """
    path = Path(path).resolve()
    if path.is_file():
        raise InputError(f"{path} is a file. Give the name of a folder to write.")
    if Path.cwd().is_relative_to(path):
        raise InputError(f"{path} holds the working directory. Name a new folder to write.")
    temporary = _sibling(path)
    with _writing(path):
        temporary.mkdir()
    try:
        with _naming(path):
            yield temporary
        with _writing(path):
            _replace_folder(temporary, path)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def _sibling(path: Path, suffix: str = "") -> Path:
    return path.with_name(f"{_PARTIAL}{os.getpid()}-{uuid.uuid4().hex}{suffix}")


def remove_abandoned(folder: Path) -> None:
    """Remove what processes of this host were writing in a folder when they were killed."""
    for path in folder.glob(f"{_PARTIAL}*") if os.name == "posix" else ():
        with suppress(OSError, ValueError, OverflowError):
            try:
                os.kill(int(path.name.removeprefix(_PARTIAL).partition("-")[0]), 0)
            except ProcessLookupError:
                shutil.rmtree(path) if path.is_dir() else path.unlink()


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """An error in writing to an open file names none."""
    try:
        yield
    except OSError as error:
        if error.errno not in _DISK_FAULTS:
            raise
        raise InputError(f"{path} cannot be written: {error.strerror}.") from error


def check_writable(folder: Path) -> None:
    """Refuse a folder in which no file could be made. It need not exist yet."""
    nearest = next(filter(os.path.exists, [folder, *folder.absolute().parents]), folder)
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, so nothing can be written in it. Name a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} cannot be written to. Name another folder.")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    check_writable(path.parent)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from error


def _replace_folder(new: Path, path: Path) -> None:
    displaced = []
    while not _exchange(new, path):
        try:
            new.rename(path)
            break
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise
        displaced.append(path.with_name(f"{path.name}.previous-{uuid.uuid4().hex[:8]}"))
        with suppress(FileNotFoundError):  # Another writer moved it first.
            path.rename(displaced[-1])
    for folder in displaced:
        shutil.rmtree(folder, ignore_errors=True)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two paths in one step, and say whether that was possible."""
    if sys.platform not in ("linux", "darwin"):
        return False
    libc = ctypes.CDLL(None)
    source, target = os.fsencode(first), os.fsencode(second)
    working_directory, swap = -100, 2  # AT_FDCWD; RENAME_EXCHANGE and RENAME_SWAP.
    if hasattr(libc, "renameat2"):
        return libc.renameat2(working_directory, source, working_directory, target, swap) == 0
    return hasattr(libc, "renamex_np") and libc.renamex_np(source, target, swap) == 0
