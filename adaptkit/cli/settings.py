"""From a composed config to a command's arguments, with each mistake named by its key."""

import inspect
import pkgutil
import types
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, get_args

from omegaconf import DictConfig, OmegaConf, open_dict

from adaptkit.errors import InputError
from adaptkit.files import expand_home

_PLAIN = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


class Record:
    """A dataclass of settings. A command that takes one gets it filled from the config's keys."""


def arguments(config: DictConfig, function: Callable, overrides: Sequence[str]) -> dict[str, Any]:
    """The config as ``function``'s keyword arguments, with every ``_target_`` built."""
    if missing := sorted(OmegaConf.missing_keys(config)):
        raise InputError(f"Give {' and '.join(f'{key}=...' for key in missing)} (see --help).")
    _forget_replaced(config, {override.partition("=")[0].lstrip("+") for override in overrides})
    values: Any = OmegaConf.to_container(config, resolve=True)
    if front_end := values.pop("front_end", None):
        _put_front_end(front_end, values.get("recipe"))
    records, unused = {}, dict(values)
    for name, kind in function.__annotations__.items():
        if isinstance(kind, type) and issubclass(kind, Record):
            given = {key: values[key] for key in kind.__annotations__ if key in values}
            records[name] = kind(**_checked(kind, given, ""))
            unused = {key: value for key, value in unused.items() if key not in given}
        elif types.NoneType in get_args(kind):
            unused.setdefault(name, None)  # It was deleted, as by ~recipe.
    return _checked(function, unused | records, "")


def _put_front_end(settings: dict[str, Any], recipe: dict[str, Any] | None) -> None:
    """It belongs to the first model that is trained, however deep its recipe lies."""
    while recipe and "front_end" not in recipe:
        recipe = recipe.get("base")
    if not recipe:
        raise InputError(
            "front_end= is for a recipe that starts from nothing. A model has its own."
        )
    kept = recipe["front_end"]
    same = settings.get("_target_", kept["_target_"]) == kept["_target_"]
    recipe["front_end"] = (kept if same else {"_partial_": True}) | settings


def flattened(arguments: dict[str, Any]) -> dict[str, Any]:
    """By the config's keys again."""
    parts = (vars(v) if isinstance(v, Record) else {key: v} for key, v in arguments.items())
    return {key: value for part in parts for key, value in part.items()}


def _forget_replaced(config: DictConfig, given: set[str]) -> None:
    """A class named on the command line does not get the settings of the one that it replaces."""
    for parent in (key.removesuffix("._target_") for key in given if key.endswith("._target_")):
        node = OmegaConf.select(config, parent)
        with open_dict(node):
            for key in list(node):
                kept = any(f"{name}.".startswith(f"{parent}.{key}.") for name in given)
                if not kept and key != "_partial_":
                    del node[key]


def _build(value: Any, key: str) -> Any:
    # Hydra's instantiate would check no types, and would bury an InputError in its own.
    if isinstance(value, list):
        return [_build(item, key) for item in value]
    if not isinstance(value, dict):
        return value
    if "_target_" not in value:
        return {name: _build(item, f"{key}.{name}") for name, item in value.items()}
    name, later = value.pop("_target_"), value.pop("_partial_", False)
    try:
        target = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"{key}._target_={name} cannot be imported: {error}.") from None
    keywords = _checked(target, value, f"{key}.", partly=later)
    return partial(target, **keywords) if later else target(**keywords)


def _checked(
    target: Callable, values: dict[str, Any], prefix: str, partly: bool = False
) -> dict[str, Any]:
    # A class's own signature is that of __new__, if it has one.
    function: Any = target
    function = partial(function.__init__, None) if inspect.isclass(target) else function
    signature = inspect.signature(function)
    try:
        (signature.bind_partial if partly else signature.bind)(**values)
    except TypeError as error:
        raise InputError(f"{prefix.rstrip('.') or 'The command'}: {error}.") from None
    keywords = {}
    for name, value in values.items():
        wanted = signature.parameters[name].annotation if name in signature.parameters else Any
        kinds = get_args(wanted) if isinstance(wanted, types.UnionType) else (wanted,)
        keywords[name] = _converted(_build(value, prefix + name), kinds, prefix + name, partly)
    return keywords


def _converted(value: Any, kinds: Sequence[Any], key: str, optional: bool) -> Any:
    if value is None and (optional or types.NoneType in kinds):
        return None
    if Path in kinds:
        if value is None:
            raise InputError(f"{key} needs a path.")
        return expand_home(str(value))
    named = [kind for kind in kinds if kind is not types.NoneType]
    fits = type(value) in named or (type(value) is int and float in named)
    if not fits and all(kind in _PLAIN for kind in named):
        raise InputError(f"{key} must be {_PLAIN[named[0]]}, not {value!r}.")
    return value
