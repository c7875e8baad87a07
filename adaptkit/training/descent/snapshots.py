"""Nested state, such as an optimiser's, in one safetensors file with no pickle."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from adaptkit.errors import InputError
from adaptkit.files import atomic_file


def write_snapshot(path: Path, state: Any) -> None:
    """Write tensors and JSON values, nested in dicts, lists and tuples, all or nothing."""
    tensors: dict[str, Tensor] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, Tensor):
            name = str(len(tensors))
            tensors[name] = value.detach().cpu().clone(memory_format=torch.contiguous_format)
            return {"tensor": name}
        if isinstance(value, Mapping):  # As pairs, because JSON would turn keys into text.
            return {"dict": [[key, encode(item)] for key, item in value.items()]}
        if isinstance(value, list | tuple):
            return {"list" if isinstance(value, list) else "tuple": [*map(encode, value)]}
        if value is None or isinstance(value, str | int | float):
            return value
        raise InputError(
            f"A checkpoint cannot hold a {type(value).__name__}. Keep only tensors, numbers and "
            "text in the state of the module and the optimiser."
        )

    layout = json.dumps(encode(state))
    with atomic_file(path) as temporary:
        temporary.write_bytes(save(tensors, {"layout": layout}))


def read_snapshot(path: Path) -> Any:
    """What :func:`write_snapshot` wrote, with its tensors on the CPU."""

    def decode(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        if kind == "tensor":
            return file.get_tensor(content).clone()
        if kind == "dict":
            return {key: decode(item) for key, item in content}
        return (list if kind == "list" else tuple)(map(decode, content))

    try:
        with safe_open(path, "pt") as file:
            return decode(json.loads(file.metadata()["layout"]))
    except (SafetensorError, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is a damaged checkpoint ({error}). Delete it to repeat that step."
        ) from None
