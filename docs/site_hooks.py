"""MkDocs hooks that add the pages from outside this folder, and the API reference."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name, source in {"index.md": "README.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}.items():
        text = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
        files.append(File.generated(config, name, content=text))
    for path in sorted(ROOT.glob("examples/*.py")):
        files.append(File.generated(config, f"examples/{path.name}", abs_src_path=str(path)))
    for page in config.nav[-1]["API reference"]:
        module = f"adaptkit.{Path(page).stem}"
        files.append(File.generated(config, page, content=f"# {module}\n\n::: {module}\n"))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return markdown.replace("](../examples/", "](examples/")


def on_page_content(html: str, **_: object) -> str:
    """Docstrings name other objects with Sphinx's roles, which become plain code."""
    return re.sub(r":(?:attr|class|func|meth):<code>(?:~[\w.]*\.)?", "<code>", html)
