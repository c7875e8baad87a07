"""What the commands that use a model share."""

from collections.abc import Sequence
from pathlib import Path

from adaptkit.errors import InputError
from adaptkit.language import read_grammar, read_lexicon
from adaptkit.models import AcousticModel, Profile, load_profiles
from adaptkit.recognition import Recognizer


def open_recognizer(
    model: Path,
    lexicon: Path | None,
    grammar: Path | None,
    encoding: str | None,
    allow: Sequence[str] | str,
    device: str,
) -> Recognizer:
    if model.is_file():
        raise InputError(f"{model} is a file. Give model= the folder that `adaptkit train` wrote.")
    loaded = AcousticModel.load(model, device, [allow] if isinstance(allow, str) else allow)
    if lexicon is not None:
        loaded.lexicon = read_lexicon(lexicon, encoding)
    return Recognizer(loaded, None if grammar is None else read_grammar(grammar, encoding))


def open_profiles(folder: Path | None) -> dict[str, Profile] | None:
    if folder is not None and (folder / "model.json").exists():
        raise InputError(f"{folder} is a model. Give profiles= what `adaptkit adapt` wrote.")
    return None if folder is None else load_profiles(folder)
