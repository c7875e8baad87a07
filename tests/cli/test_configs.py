import inspect
import shutil
import subprocess
import sys
import zipfile
from functools import partial
from pathlib import Path

import pytest
from hydra import compose, initialize_config_module
from hydra.utils import instantiate

from adaptkit.adaptation import Chain
from adaptkit.cli.usage import choices

ROOT = Path(__file__).parents[2]
CHOICES = [(group, name) for group in ("recipe", "method") for name in choices(group)]


def spelled_out(value):
    """Settings as plain data, so that a factory equals its class where it changes no default."""
    if isinstance(value, type):
        value = partial(value)
    if isinstance(value, partial):
        own = inspect.signature(value.func.__init__).parameters
        changed = {k: v for k, v in value.keywords.items() if k not in own or v != own[k].default}
        return [value.func, {k: spelled_out(v) for k, v in changed.items() if v is not None}]
    if isinstance(value, list | tuple):
        return [spelled_out(item) for item in value]
    if hasattr(value, "__dict__") and not inspect.isfunction(value):
        return [type(value), {name: spelled_out(item) for name, item in vars(value).items()}]
    return value


@pytest.mark.parametrize(("group", "name"), CHOICES)
def test_a_config_has_its_classes_defaults(group, name):
    with initialize_config_module("adaptkit.conf", version_base="1.3"):
        built = instantiate(compose("run", [f"{group}={name}"])[group], _convert_="all")
    for part in built.steps if isinstance(built, Chain) else [built]:
        assert spelled_out(part) == spelled_out(type(part)())


def test_the_wheel_holds_every_module_and_config(tmp_path):
    source = tmp_path / "source"
    for name in ("adaptkit", "conf"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    wanted = {p.relative_to(source).as_posix() for p in source.glob("*/**/*.*")}
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    held = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    assert wanted <= {name.replace("adaptkit/conf/", "conf/") for name in held}
