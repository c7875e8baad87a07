"""Reading a grammar file, whichever format it is in."""

import codecs
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

from adaptkit.errors import InputError
from adaptkit.files import read_text
from adaptkit.language.arpa import DATA_MARKER, parse_arpa
from adaptkit.language.grammar import Grammar

_JSGF = re.compile(r"#JSGF|<[^<>\s]+>\s*=", re.I)
_DECLARED_ENCODING = re.compile(rb"\s*#JSGF[ \t]+[^\s;]+[ \t]+([\w.:-]+)", re.I)


def read_grammar(path: str | Path, encoding: str | None = None, max_depth: int = 4) -> Grammar:
    """Read an ARPA language model or a JSGF grammar, telling them apart by their content.

    Args:
        path: A text file, which may be gzipped.
        encoding: For a file that is not Unicode and has no JSGF header to say what it is.
        max_depth: How often a JSGF rule may nest in the middle of itself. Recursion at the
            start or the end of a rule has no limit.
    """
    text = read_text(path, encoding or _declared_encoding(Path(path)))
    text = unicodedata.normalize("NFC", text)
    if DATA_MARKER.search(text):
        return parse_arpa(text, str(path))
    if _JSGF.search(text):
        # Imported late: lark and scipy would slow the start of every command.
        from adaptkit.language.jsgf import parse_jsgf

        return parse_jsgf(text, str(path), max_depth)
    raise InputError(
        f"{path} is neither an ARPA model ('\\data\\', then 'ngram 1=COUNT') nor a JSGF grammar "
        "('#JSGF V1.0;', then rules such as 'public <answer> = yes | no;')."
    )


def _declared_encoding(path: Path) -> str | None:
    """The code page that a JSGF header names, unless Python does not know it."""
    # Reading the text reports a missing file, and bytes that did need the code page.
    with suppress(OSError, LookupError):
        if path.is_file():  # A pipe can be read only once.
            with path.open("rb") as file:
                header = _DECLARED_ENCODING.match(file.read(256))
            return codecs.lookup(header[1].decode()).name if header else None
    return None
