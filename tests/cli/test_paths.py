import os
import shutil
from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import example, given
from hypothesis import strategies as st
from omegaconf import OmegaConf

from adaptkit.cli.overrides import for_hydra


@given(st.text("a1é ,=[](){}$\\'\"#:*~-", min_size=1, max_size=6), st.booleans())
@example("${a}", False)
@example("\\${", True)
def test_the_name_of_any_file_reaches_the_command(tmp_path, monkeypatch, name, sweep):
    monkeypatch.chdir(tmp_path)
    Path(name).touch()
    setting = for_hydra([f"data={name}", *["-m"] * sweep])[0]
    value = OverridesParser.create().parse_override(setting).value()
    assert OmegaConf.create({"data": value}).data == name


def test_a_tilde_that_names_no_user_and_a_numbered_code_page(adaptkit):
    Path("~1.trn").write_text("да (a)\n", "cp1251")
    assert "0.00" in adaptkit("score", ref="~1.trn", hyp="~1.trn", encoding=1251)


@pytest.mark.parametrize("out", ["a.gram", "link", "model/model.json"])
def test_an_input_is_never_overwritten(adaptkit, files, out):
    shutil.copytree(files / "model", "model")
    Path("a.gram").write_text("public <a> = one;")
    Path("link").symlink_to("a.gram")
    before = Path(out).read_bytes()
    given = {"model": "model", "data": files / "test.csv", "grammar": "a.gram"}
    assert "would destroy" in adaptkit("recognize", **given, out=out, status=1)
    assert Path(out).read_bytes() == before


@pytest.mark.parametrize("command", ["adapt", "align", "recognize"])
def test_an_impossible_output_is_refused_before_anything_is_read(adaptkit, monkeypatch, command):
    Path("file").touch()
    given = {"model": "none", "data": "none", "status": 1}
    assert "file is a file" in adaptkit(command, **given, out="file/a")
    monkeypatch.setattr(os, "access", lambda *_: False)  # No folder is closed to root.
    assert "cannot be written to" in adaptkit(command, **given, out="new/a")


def test_a_model_and_its_profiles_are_not_confused(adaptkit, files):
    given = {"data": files / "test.csv", "out": "a.trn", "status": 1}
    model = files / "model"
    assert "is a model" in adaptkit("recognize", **given, model=model, profiles=model)
    assert "Give model= the folder" in adaptkit("recognize", **given, model=model / "model.json")
