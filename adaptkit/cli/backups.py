"""Replacing an output without losing what a person made of it."""

import hashlib
import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from adaptkit.atomic import atomic_file
from adaptkit.files import cache_folder

logger = logging.getLogger(__name__)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Write ``path`` in this context. What it held is kept, unless adaptkit wrote just that."""
    with keeping(path, is_edited(path), "{path} was edited, or made elsewhere: kept as {backup}."):
        yield path
    if digest := _digest(path):
        # Without this record, the file would only be kept next time though it need not be.
        with suppress(OSError):
            _register(digest).parent.mkdir(parents=True, exist_ok=True)
            with _register(digest).open("ab") as register:
                register.write(digest)


def is_edited(path: Path) -> bool:
    """Whether a file holds something that no command wrote."""
    if not (digest := _digest(path)):
        return False
    with suppress(OSError):
        return digest not in _register(digest).read_bytes()
    return True


@contextmanager
def keeping(path: Path, wanted: bool, message: str) -> Iterator[None]:
    """If ``wanted``, and this context changes the file, keep it as it was and say where."""
    if not (wanted and (before := _digest(path))):
        yield
        return
    backup = free_name(path, "backup")
    with atomic_file(backup) as temporary:
        shutil.copy2(path, temporary)
    try:
        yield
    finally:
        if _digest(path) == before:
            backup.unlink()
        else:
            logger.warning("%s", message.format(path=path, backup=backup))


def free_name(path: Path, kind: str) -> Path:
    """``NAME.SUFFIX.KIND-1`` or the next. With its new suffix, no command takes it for data."""
    names = (path.with_name(f"{path.name}.{kind}-{number}") for number in count(1))
    return next(name for name in names if not os.path.lexists(name))


def _digest(path: Path) -> bytes:
    """Empty for anything but a plain file with something in it."""
    if path.parent == Path("/dev") or not path.is_file() or not path.stat().st_size:
        return b""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()[:16]


def _register(digest: bytes) -> Path:
    """Outputs are known by their contents, so a folder of them can be moved or copied."""
    return cache_folder() / "written" / digest[:1].hex()
