"""Checking a command's ``out`` before the work, so that neither work nor input is lost."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from adaptkit.errors import InputError
from adaptkit.files import check_writable

WRITE_FILES = ("recognize", "score", "lm")


def check_output(command: str, arguments: Mapping[str, Any]) -> None:
    """Refuse an ``out`` that is of the wrong kind, cannot be written, or is one of the inputs."""
    inputs = {key: value for key, value in arguments.items() if isinstance(value, Path)}
    if (out := inputs.pop("out", None)) is None:
        return
    if command not in WRITE_FILES:
        check_writable(out)
    elif out.is_dir():
        raise InputError(f"{out} is a folder. Give the name of a file to write.")
    elif out.is_file() or not out.exists():  # Anything else is a pipe or a device.
        check_writable(out.resolve().parent)
        for key, path in inputs.items() if out.exists() else ():
            parts = [path / "model.json", path / "model.safetensors"] if key == "model" else [path]
            if any(part.exists() and part.samefile(out) for part in parts):
                raise InputError(f"Writing {out} would destroy {key}={path}. Name another file.")
