"""Saving profiles in a folder that may hold better ones, or that another run may be updating."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from adaptkit.cli.backups import free_name, keeping
from adaptkit.errors import InputError
from adaptkit.files import cache_folder, check_writable
from adaptkit.models import Profile
from adaptkit.models.profile import profile_files, profile_paths

_AFRESH = (
    "{path} held an earlier adaptation, which this one did not start from. It is kept as {backup}. "
    "To continue from it, run again with profiles={backup}."
)


class ProfileFolder:
    """Make it before reading the ``earlier`` profiles, so that any change since then shows."""

    def __init__(self, folder: Path, earlier: Path | None) -> None:
        if folder.is_file() or (folder / "model.json").exists():
            kind = "a file" if folder.is_file() else "a model"
            raise InputError(f"{folder} is {kind}. Give out= a folder to save the profiles in.")
        check_writable(folder)
        self.folder = folder
        self._seen = {path: _version(path) for path in profile_files(folder)}
        self._continued = set(map(_version, profile_files(earlier) if earlier else ()))

    def save(self, profiles: Mapping[str, Profile], unchanged: Iterable[str] = ()) -> int:
        """Give how many were written. An ``unchanged`` profile never replaces a file."""
        paths, kept, refusals = profile_paths(profiles, self.folder), set(unchanged), []
        wanted = [name for name in profiles if name not in kept or not paths[name].exists()]
        for speaker in wanted:
            with self._locked():
                path = paths[speaker]
                if (version := _version(path)) and version != self._seen.get(path):
                    profiles[speaker].save(aside := free_name(path, "refused"))
                    refusals.append(
                        f"Another run has changed {path} meanwhile, so this one's result is in "
                        f"{aside}. To count both, adapt again with profiles={self.folder}."
                    )
                    continue
                with keeping(path, version not in self._continued, _AFRESH):
                    profiles[speaker].save(path)
                self._seen[path] = _version(path)
                self._continued.add(self._seen[path])
        if refusals:
            raise InputError("\n".join(refusals))
        return len(wanted)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """For the moment between the check and the write. The check works without it too."""
        name = hashlib.sha256(os.fsencode(self.folder.resolve())).hexdigest()[:2]
        with ExitStack() as stack:
            with suppress(OSError, NotImplementedError):
                stack.enter_context(FileLock(cache_folder() / "locks" / name))
            yield


def _version(path: Path) -> tuple[int, ...] | None:
    if not path.is_file():
        return None
    status = path.stat()
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns
