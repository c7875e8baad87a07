"""What the command sets up in a process that is its own."""

import subprocess
import sys

import pytest

PROGRAM = """
import atexit, gc, os, sys, types
jobs = sys.modules["adaptkit.cli.jobs"] = types.ModuleType("jobs")
jobs.launch = lambda *_: sys.modules.update(dict.fromkeys({loaded!r}, jobs))
atexit.register(lambda: print(gc.get_freeze_count() > before, os.environ[{name!r}]))
before, sys.argv = gc.get_freeze_count(), ["adaptkit", "recognize"]
from adaptkit.cli.main import main
main()
"""
CAPACITY = "ONEDNN_PRIMITIVE_CACHE_CAPACITY"


def at_exit(*loaded):
    program = PROGRAM.format(loaded=loaded, name=CAPACITY)
    return subprocess.check_output([sys.executable, "-c", program], text=True).split()


@pytest.mark.parametrize(("loaded", "frozen"), [((), "True"), (("triton",), "False")])
def test_tritons_objects_are_collected_at_exit(loaded, frozen):
    assert at_exit(*loaded)[0] == frozen


def test_the_store_of_convolutions_is_limited_unless_the_user_chose(monkeypatch):
    monkeypatch.delenv(CAPACITY, raising=False)
    assert at_exit()[1] == "64"
    monkeypatch.setenv(CAPACITY, "500")
    assert at_exit()[1] == "500"
