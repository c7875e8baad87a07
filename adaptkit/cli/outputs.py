"""Checking a command's ``out`` before the work, so that neither work nor input is lost."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from adaptkit.atomic import check_writable, remove_abandoned
from adaptkit.data.corpus import Utterance
from adaptkit.data.formats.entries import AUDIO_SUFFIXES
from adaptkit.errors import InputError
from adaptkit.files import files_read, refuse_overwriting

WRITE_FILES = ("recognize", "score", "lm", "assess")


def names_file(command: str, out: Path) -> bool:
    """Whether ``out`` is a file, and not a folder."""
    timed = out.suffix.lower() in (".srt", ".vtt", ".jsonl") and not out.is_dir()
    return command in WRITE_FILES or (command == "align" and timed)


def check_output(command: str, arguments: Mapping[str, Any]) -> None:
    """Refuse an ``out`` that is of the wrong kind, cannot be written, or is one of the inputs."""
    inputs = {key: value for key, value in arguments.items() if isinstance(value, Path)}
    if (out := inputs.pop("out", None)) is None:
        return
    if not names_file(command, out):
        check_writable(out)
        remove_abandoned(out)
    elif out.is_dir():
        raise InputError(f"{out} is a folder. Give the name of a file to write.")
    elif out.is_file() and out.suffix.lower() in AUDIO_SUFFIXES:
        raise InputError(f"Writing {out} would destroy a recording. Name another file.")
    elif out.is_file() or not out.exists():  # Anything else is a pipe or a device.
        check_writable(out.resolve().parent)
        if command == "align" and out.suffix.lower() != ".jsonl":
            del inputs["data"]  # It may be the subtitles to correct.
        for key, path in inputs.items():
            parts = ("*.json", "*.safetensors") if key in ("model", "profiles") else ()
            refuse_overwriting([out], [path, *(f for part in parts for f in path.glob(part))], key)
    remove_abandoned(out.resolve().parent)


def refuse_inputs(outputs: Iterable[Path], utterances: Iterable[Utterance] = ()) -> None:
    """Refuse to write over any text file that the command has read, or over a recording."""
    recordings = {path for u in utterances if (path := getattr(u.audio, "path", None))}
    refuse_overwriting(outputs, [*files_read(), *recordings])
