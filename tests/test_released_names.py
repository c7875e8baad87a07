"""Every module, class, function, method and argument that a release offered is still there.

``released_names.txt`` has a line for each, under the import path that it was released with. Lines
are only ever added.
"""

import importlib
import inspect
import pickle
import pkgutil
from pathlib import Path

import pytest

import adaptkit

RELEASED = Path(__file__).with_name("released_names.txt").read_text().split()


def fault(line):
    name, _, arguments = line.rstrip(")").partition("(")
    try:
        found = pkgutil.resolve_name(name)
    except (ImportError, AttributeError) as error:
        return None if getattr(error, "name", None) == "triton" else f"{line}: {error}"
    if not arguments:
        return None
    released = arguments.split(",")
    today = [name for name in inspect.signature(found).parameters if name in released]
    return None if today == released else f"{line}: takes {today}"


def test_every_released_name_and_argument_is_there():
    assert [problem for line in RELEASED if (problem := fault(line))] == []


def test_a_moved_module_is_one_module_under_both_names():
    moved = importlib.import_module("adaptkit.data.sound.audio")
    assert importlib.import_module("adaptkit.data.audio") is moved
    assert adaptkit.data.audio is moved
    assert moved.__spec__.name == "adaptkit.data.sound.audio"
    assert pickle.loads(b"cadaptkit.language.lexicon\nLexicon\n.") is adaptkit.language.Lexicon
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("adaptkit.data.never_there")
