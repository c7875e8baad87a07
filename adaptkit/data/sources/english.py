"""The English data that the ``pocketsphinx`` package carries."""

from importlib.util import find_spec
from pathlib import Path

from adaptkit.errors import InputError

ENGLISH = "english"
"""As a model, a lexicon or a grammar, this name means the ready one."""
CMUDICT, LANGUAGE_MODEL = "cmudict-en-us.dict", "en-us.lm.bin"


def names_english(path: str | Path) -> bool:
    """Whether a lexicon's or a grammar's path is that name, and no file has it."""
    return str(path) == ENGLISH and (Path(path).is_dir() or not Path(path).exists())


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
