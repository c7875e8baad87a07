"""Whatever has happened to the files of compiled code, a kernel gives the right answer."""

import errno
import re
import runpy
from pathlib import Path

import numba
import pytest

import adaptkit

SOURCE = """
from adaptkit.search.cpu.compiling import kernel

@kernel
def doubled(value):
    return 2 * value
"""


def zero_the_machine_code(content):
    start = content.index(b"\x7fELF") + 64 if b"\x7fELF" in content else len(content) // 2
    return content[:start] + bytes(256) + content[start + 256 :]


DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "other bytes": lambda content: b"\xff" * len(content),
    "a hole": zero_the_machine_code,
}


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Gives the kernel as a new process would have it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (tmp_path / "kernels.py").write_text(SOURCE)
    return lambda: runpy.run_path(str(tmp_path / "kernels.py"), run_name=__name__)["doubled"]


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_is_rebuilt(fresh_kernel, tmp_path, suffix, damage):
    fresh_kernel()(1)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    for hits in (0, 1):
        doubled = fresh_kernel()
        assert doubled(21) == 42 and doubled.stats.cache_hits.total() == hits


def test_code_for_another_type_is_not_taken(fresh_kernel, tmp_path):
    doubled = fresh_kernel()
    assert (doubled(1), doubled(0.25)) == (2, 0.5)
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert fresh_kernel()(0.25) == 0.5


def test_a_full_disk_costs_only_the_cache(fresh_kernel, tmp_path, monkeypatch, caplog):
    def fail(*paths):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.replace", fail)
    assert fresh_kernel()(21) == 42
    assert str(tmp_path) in caplog.text and "No space left" in caplog.text


def test_every_kernel_is_cached_in_this_way():
    sources = Path(adaptkit.__file__).parent.rglob("*.py")
    compiling = re.compile(r"\b(n?jit|vectorize|cfunc)\(.*cache=True")
    assert [p.name for p in sources if compiling.search(p.read_text("utf-8"))] == ["compiling.py"]
