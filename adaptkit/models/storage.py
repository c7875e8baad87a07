"""Models and profiles on disk: JSON and safetensors, with a format version and no pickle."""

import hashlib
import importlib
import json
from collections import UserDict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, cast

import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor

from adaptkit.component import Component
from adaptkit.data.sources.english import ENGLISH
from adaptkit.errors import InputError
from adaptkit.files import atomic_folder
from adaptkit.language import Letters, Lexicon
from adaptkit.language.lexicons.lexicon import english_lexicon

VERSIONS = {"adaptkit-model": 3, "adaptkit-profile": 2, "adaptkit-calibration": 1}
DESCRIPTION, WEIGHTS = "model.json", "model.safetensors"
# Training leaves these beside a model. They go when the model is replaced.
_OWN_FILES = {DESCRIPTION, WEIGHTS, "metrics.csv", "tensorboard", ".DS_Store"}
READY_MODEL = Path(__file__).parent / ENGLISH


def model_folder(name: str | Path) -> Path:
    """``english`` is the ready model, unless a folder has that name."""
    folder = Path(name)
    if str(name) != ENGLISH:
        return folder
    if not folder.is_dir():
        return READY_MODEL
    if not (folder / DESCRIPTION).is_file():
        raise InputError(
            f"The folder {folder.resolve()} is not a model: it has no {DESCRIPTION}. To use the "
            "ready English model, rename that folder, or work in another."
        )
    return folder


def check_model_destination(folder: Path) -> None:
    """Refuse a place where saving a model would destroy something else."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. A model is saved as a folder: name another.")
    others = sorted(path.name for path in folder.glob("*") if path.name not in _OWN_FILES)
    if others:
        raise InputError(
            f"{folder} holds {others[0]}, which saving a model there would delete. "
            "Name a new folder."
        )


def write_model(folder: Path, description: dict[str, Any], tensors: Mapping[str, Tensor]) -> None:
    check_model_destination(folder)
    weights = serialize(tensors)
    header = {"format": "adaptkit-model", "version": VERSIONS["adaptkit-model"]}
    header["sha256"] = hashlib.sha256(weights).hexdigest()
    text = json.dumps(header | description, ensure_ascii=False, indent=1)
    with atomic_folder(folder) as temporary:
        (temporary / WEIGHTS).write_bytes(weights)
        (temporary / DESCRIPTION).write_text(text + "\n", encoding="utf-8")


def read_model(folder: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if not (folder / DESCRIPTION).is_file():
        raise InputError(f"{folder} is not a model: it has no {DESCRIPTION}. Train one first.")
    with rebuilding(folder / DESCRIPTION):
        description = json.loads((folder / DESCRIPTION).read_bytes())
        check_format(description, "adaptkit-model", folder)
    with rebuilding(folder / WEIGHTS):
        weights = (folder / WEIGHTS).read_bytes()
        if hashlib.sha256(weights).hexdigest() != description["sha256"]:
            raise ValueError("its checksum has changed")
        return description, safetensors.torch.load(weights)


def describe_lexicon(lexicon: Lexicon) -> dict[str, Any]:
    """A string for each word, which takes far less time and memory to read than lists do."""
    if any(unit.split() != [unit] for unit in lexicon.units):
        return lexicon.to_dict()
    return {word: "\t".join(map(" ".join, variants)) for word, variants in lexicon.items()}


def build_lexicon(entries: dict[str, Any] | str, alphabet: list[str] | None = None) -> Lexicon:
    """The inverse of :func:`describe_lexicon`. Version 1 has lists, and the ready model a name."""
    if entries == ENGLISH:
        return english_lexicon()
    spelled = _Spelled(cast(dict, entries))
    return Lexicon(spelled) if alphabet is None else Letters(alphabet, spelled)


class _Spelled(UserDict[str, Any]):
    def __getitem__(self, word: str) -> Any:
        entry = self.data[word]
        return [part.split() for part in entry.split("\t")] if isinstance(entry, str) else entry


def serialize(tensors: Mapping[str, Tensor], metadata: dict[str, str] | None = None) -> bytes:
    copies = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    return safetensors.torch.save(copies, metadata)


def raw_bytes(tensor: Tensor) -> bytes:
    flat = tensor.detach().cpu().reshape(-1)
    return flat.contiguous().view(torch.uint8).numpy().tobytes() if len(flat) else b""


def check_format(header: Mapping[str, Any], kind: str, path: Path) -> None:
    if header["format"] != kind:
        raise InputError(f"{path} is of format {header['format']!r}, not {kind!r}.")
    if header["version"] > VERSIONS[kind]:
        raise InputError(
            f"{path} has format version {header['version']}, and this adaptkit reads up to "
            f"{VERSIONS[kind]}. Upgrade adaptkit."
        )


@contextmanager
def rebuilding(path: Path) -> Iterator[None]:
    """Turn whatever a damaged file provokes into one message that names it."""
    try:
        yield
    except InputError as error:
        raise error if str(path.parent) in str(error) else InputError(f"{path}: {error}") from None
    except (
        OSError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RuntimeError,
        SafetensorError,
    ) as error:
        cause = (
            f"{error} is missing" if isinstance(error, KeyError) else " ".join(str(error).split())
        )
        raise InputError(f"{path} is damaged ({cause[:200]}). Restore it from a copy.") from None


def describe(value: Any) -> Any:
    """A component, or one of its arguments, as JSON."""
    if isinstance(value, Component):
        return {"_class_": _name(type(value)), "arguments": describe(value.arguments)}
    if isinstance(value, type):
        value = partial(value)
    if isinstance(value, partial) and isinstance(value.func, type) and not value.args:
        return {"_factory_": _name(value.func), "arguments": describe(value.keywords)}
    if isinstance(value, Mapping):
        return {key: describe(item) for key, item in value.items()}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Sequence):
        return [describe(item) for item in value]
    raise InputError(
        f"A {type(value).__name__} cannot be saved as a module's argument. Use numbers, strings, "
        "lists, classes, or functools.partial of a class with keyword arguments."
    )


def build(value: Any, allowed: list[str | type]) -> Any:
    """The inverse of :func:`describe`."""
    if isinstance(value, list):
        return [build(item, allowed) for item in value]
    if not isinstance(value, dict):
        return value
    if "_class_" in value:
        return _find(value["_class_"], allowed)(**build(value["arguments"], allowed))
    if "_factory_" in value:
        return partial(_find(value["_factory_"], allowed), **build(value["arguments"], allowed))
    return {key: build(item, allowed) for key, item in value.items()}


def _name(cls: type) -> str:
    # Built-in classes go by their bare names, so that they are free to move between modules.
    return cls.__name__ if cls in _built_in().values() else f"{cls.__module__}.{cls.__qualname__}"


def _built_in() -> dict[str, type]:
    classes: list[type] = [Component]
    for cls in classes:
        classes += cls.__subclasses__()
    return {cls.__name__: cls for cls in classes if cls.__module__.startswith("adaptkit.")}


def _find(name: str, allowed: list[str | type]) -> Any:
    known = _built_in() | {_name(cls): cls for cls in allowed if isinstance(cls, type)}
    if name in known:
        return known[name]
    module, _, attribute = name.rpartition(".")
    if not module:
        raise InputError(f"The model uses {name}, which this adaptkit lacks. Upgrade adaptkit.")
    if name not in allowed and module not in allowed:
        raise InputError(
            f"The model uses the class {name}, and importing it would run its code. "
            f"If you trust it, load with allow=[{name}]."
        )
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise InputError(f"{name} cannot be imported ({error}). Put it on PYTHONPATH.") from None
