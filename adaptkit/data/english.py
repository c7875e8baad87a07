"""The English data that the ``pocketsphinx`` package carries."""

from importlib.util import find_spec
from pathlib import Path

from adaptkit.errors import InputError

CMUDICT = "cmudict-en-us.dict"


def english_file(name: str) -> Path:
    """A file of PocketSphinx's US English model, found without loading its binary module."""
    package = find_spec("pocketsphinx")
    for folder in (package and package.submodule_search_locations) or ():
        if (path := Path(folder, "model", "en-us", name)).exists():
            return path
    raise InputError(
        f"{name} comes with the pocketsphinx package, 5.1 or later, which is not installed. "
        "In adaptkit's folder, run: pip install '.[english]'"
    )
