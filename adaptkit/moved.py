"""Modules that have moved into a subpackage still import by the name they were released under."""

import importlib
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType

_GROUPED = ("adaptkit.data", "adaptkit.language", "adaptkit.training")


def new_name(name: str) -> str | None:
    """``adaptkit.data.sound.audio`` for ``adaptkit.data.audio``, and None if nothing moved."""
    package, _, module = name.rpartition(".")
    if package not in _GROUPED or not module.isidentifier() or module.startswith("_"):
        return None
    folder = Path(__file__).parent / package.removeprefix("adaptkit.")
    found = next(folder.glob(f"*/{module}.py"), None)
    return f"{package}.{found.parent.name}.{module}" if found else None


def moved_attributes(package: str) -> Callable[[str], ModuleType]:
    """A package's ``__getattr__``, so that ``adaptkit.data.audio`` needs no import of its own."""

    def attribute(name: str) -> ModuleType:
        if moved := new_name(f"{package}.{name}"):
            return importlib.import_module(moved)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return attribute


class MovedModules(MetaPathFinder, Loader):
    """Asked last, for a name that no file has. Both names then stand for the same module."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:  # type: ignore[override]
        moved = new_name(name)
        return ModuleSpec(name, self, loader_state=moved) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)
