"""Fetching a corpus once, and checking what arrived."""

import hashlib
import logging
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from adaptkit.errors import InputError
from adaptkit.files import atomic_folder, cache_folder, expand_home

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

    def unpack(self, packed: Path, folder: Path) -> Path | None:
        """Unpack into ``folder``, and give the folder to keep, or ``None`` if the data is wrong."""
        try:
            with zipfile.ZipFile(packed) as contents:
                contents.extractall(folder)
            (top,) = folder.iterdir()
            return top if content_digest(top, self.files(top)) == self.digest else None
        except (OSError, ValueError, zipfile.BadZipFile, zlib.error):
            return None


@dataclass(frozen=True)
class Tarball:
    """A published tar file, whose bytes never change.

    Attributes:
        name: Its top folder.
        digest: Of the file itself, by the ``algorithm`` of that name in ``hashlib``.
    """

    name: str
    url: str
    digest: str
    algorithm: str

    def unpack(self, packed: Path, folder: Path) -> Path | None:
        """As ``Archive.unpack``. Only plain files are made, and only below the top folder."""
        with packed.open("rb") as file:
            if hashlib.file_digest(file, self.algorithm).hexdigest() != self.digest:
                return None
        top = (folder / self.name).resolve()
        with tarfile.open(packed) as contents:
            for member in contents:
                path = (folder / member.name).resolve()
                source = contents.extractfile(member) if member.isfile() else None
                if source and top in path.parents:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    with path.open("wb") as target:
                        shutil.copyfileobj(source, target)
                elif not member.isdir():
                    logger.warning("Not unpacking %s from %s.", member.name, self.url)
        return top if top.is_dir() else None


def content_digest(root: Path, names: Iterable[str]) -> str:
    """SHA-256 over the names and contents of files below ``root``."""
    total = hashlib.sha256()
    for name in sorted(names):
        total.update(f"{name}\0".encode() + hashlib.sha256((root / name).read_bytes()).digest())
    return total.hexdigest()


def corpus_folder(archive: Archive | Tarball, root: str | Path | None, landmark: str) -> Path:
    """The corpus's own folder, given that folder, the one above it, or none to download it."""
    if root is None:
        return fetch(archive)
    root = expand_home(root).absolute()
    for folder in (root, root / archive.name, *sorted(root.glob("*/"))):
        if (folder / landmark).exists():
            return folder
    raise InputError(
        f"{root} has no {landmark}. Set corpus.root to the unpacked folder of {archive.url}"
    )


def fetch(archive: Archive | Tarball) -> Path:
    """The corpus's folder in the cache, downloaded first if it is not there."""
    folder = cache_folder() / "corpora" / f"{archive.name}-{archive.digest[:12]}"
    if not folder.is_dir():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{folder}.lock"):  # The jobs of a sweep all start at once.
            if not folder.is_dir():
                _download(archive, folder)
    return folder


def _download(archive: Archive | Tarball, folder: Path) -> None:
    import pooch

    cure = (
        f"Fetch {archive.url} on any machine, unpack it, and give its folder as corpus.root=DIR "
        "(root= in Python)."
    )
    logger.info("Downloading %s from %s", archive.name, archive.url)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder.parent) as scratch:
        packed, unpacked = Path(scratch, "archive"), Path(scratch, "unpacked")
        try:
            pooch.HTTPDownloader(timeout=30)(archive.url, str(packed), None)
        except OSError as error:
            cause = type(error).__name__
            raise InputError(f"{archive.name} could not be downloaded ({cause}).\n{cure}") from None
        top = archive.unpack(packed, unpacked)
        if top is None:
            raise InputError(f"The download of {archive.name} is not the expected data.\n{cure}")
        with atomic_folder(folder) as temporary:
            for child in list(top.iterdir()):
                child.rename(temporary / child.name)
