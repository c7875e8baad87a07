"""Each page's ``python`` and ``sh`` blocks run in order, in an empty folder."""

import importlib
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import adaptkit
from adaptkit.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"(?ms)^```(python|sh)\n(.*?)^```")


def name(page):
    return page.relative_to(ROOT).as_posix()


# These are run, and their results checked, by other tests.
ELSEWHERE = ("tutorial", "extending", "drafts", "assessment")
RUNNABLE = [page for page in PAGES if BLOCK.search(page.read_text()) and page.stem not in ELSEWHERE]


@pytest.mark.parametrize("page", RUNNABLE, ids=name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page)


def run_examples(page):
    scope = {"__name__": "example"}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, name(page), "exec"), scope)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            program, *words = shlex.split(line, comments=True)
            assert program == "adaptkit", "Mark other shell commands as console or text."
            main(words)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)(?:#([^)]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_site_builds_with_no_broken_link_and_has_every_public_name(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    result = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert not result.returncode, result.stderr
    pages = {page.stem: page.read_text(encoding="utf-8") for page in tmp_path.glob("api/*.html")}
    for package in set(dir(adaptkit)) - set(adaptkit.__all__):
        module = importlib.import_module(f"adaptkit.{package}")
        for public in getattr(module, "__all__", ()):
            assert f'id="adaptkit.{package}.{public}"' in pages[package]
    for public in adaptkit.__all__:
        assert any(re.search(rf'id="adaptkit\.\w+\.{public}"', page) for page in pages.values())
