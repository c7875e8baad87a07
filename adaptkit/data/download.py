"""Fetching a corpus once, and checking what arrived."""

import hashlib
import logging
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from adaptkit.errors import InputError
from adaptkit.files import atomic_folder, cache_folder

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Archive:
    """A zip file with one top folder.

    Attributes:
        digest: ``content_digest`` of the files. An archive's own bytes would not do, since
            GitHub does not promise to compress a commit the same way twice.
        files: Lists the files that are read, relative to an unpacked copy.
    """

    name: str
    url: str
    digest: str
    files: Callable[[Path], Iterable[str]]


def content_digest(root: Path, names: Iterable[str]) -> str:
    """SHA-256 over the names and contents of files below ``root``."""
    total = hashlib.sha256()
    for name in sorted(names):
        total.update(f"{name}\0".encode() + hashlib.sha256((root / name).read_bytes()).digest())
    return total.hexdigest()


def fetch(archive: Archive) -> Path:
    """The corpus's folder in the cache, downloaded first if it is not there."""
    folder = cache_folder() / "corpora" / f"{archive.name}-{archive.digest[:12]}"
    if not folder.is_dir():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{folder}.lock"):  # The jobs of a sweep all start at once.
            if not folder.is_dir():
                _download(archive, folder)
    return folder


def _download(archive: Archive, folder: Path) -> None:
    import pooch

    cure = (
        f"Fetch {archive.url} on any machine, unpack it, and give its folder as corpus.root=DIR "
        "(root= in Python)."
    )
    logger.info("Downloading %s from %s", archive.name, archive.url)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder.parent) as scratch:
        packed, unpacked = Path(scratch, "archive.zip"), Path(scratch, "unpacked")
        try:
            pooch.HTTPDownloader(timeout=30)(archive.url, str(packed), None)
        except OSError as error:
            cause = type(error).__name__
            raise InputError(f"{archive.name} could not be downloaded ({cause}).\n{cure}") from None
        try:
            with zipfile.ZipFile(packed) as contents:
                contents.extractall(unpacked)
            (top,) = unpacked.iterdir()
            intact = content_digest(top, archive.files(top)) == archive.digest
        except (OSError, ValueError, zipfile.BadZipFile, zlib.error):
            intact = False
        if not intact:
            raise InputError(f"The download of {archive.name} is not the expected data.\n{cure}")
        with atomic_folder(folder) as temporary:
            for child in list(top.iterdir()):
                child.rename(temporary / child.name)
