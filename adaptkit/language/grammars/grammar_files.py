"""Reading a grammar file, whichever format it is in."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from adaptkit.data.sources.english import ENGLISH, LANGUAGE_MODEL, english_file, names_english
from adaptkit.errors import InputError
from adaptkit.files import check_text_size, read_blocks, read_text
from adaptkit.language.grammars.grammar import Grammar
from adaptkit.language.grammars.open_vocabulary import AnyWords
from adaptkit.language.graphs.compiler import spelled_by
from adaptkit.language.lexicons.letters import Letters
from adaptkit.language.lexicons.lexicon import Lexicon
from adaptkit.language.ngrams.arpa import DATA_MARKER, arpa_tables, read_arpa, warn
from adaptkit.language.ngrams.ngram_cache import NGramCache
from adaptkit.language.ngrams.ngram_tables import NGramTable
from adaptkit.language.ngrams.sphinx_trie import (
    SIGNATURE,
    is_sphinx_trie,
    read_sphinx_trie,
    sphinx_tables,
)
from adaptkit.language.units import Units

_JSGF = re.compile(r"#JSGF|<[^<>\s]+>\s*=", re.I)
_DECLARED_ENCODING = re.compile(rb"\s*#JSGF[ \t]+[^\s;]+[ \t]+([\w.:-]+)", re.I)
_BINARY_MODELS = {
    signature: f"is a binary language model ({kind}), which cannot be read. {cure}"
    for signature, kind, cure in (
        (SIGNATURE, "Sphinx", "Give it as a plain file, neither compressed nor piped."),
        (b"\x11\0\0\0Darpa Trigram LM", "Sphinx DMP", "Convert it to ARPA with sphinx_lm_convert."),
        (b"\0\0\0\x11Darpa Trigram LM", "Sphinx DMP", "Convert it to ARPA with sphinx_lm_convert."),
        (b"SRILM_BINARY_NGRAM", "SRILM", "Convert it to ARPA with ngram -write-lm."),
        (b"mmap lm ", "KenLM", "Give the ARPA file that it was built from."),
        (b"\xd6\xfd\xb2\x7e", "OpenFst", "Give the ARPA file that it was built from."),
    )
}


def read_grammar(path: str | Path, encoding: str | None = None, max_depth: int = 4) -> Grammar:
    """Read an ARPA or PocketSphinx language model, or a JSGF grammar, whichever the file holds.

    A language model comes back as an :class:`NGram`, and a large one is cached.

    Args:
        path: A text file may be compressed with gzip, bzip2 or xz. ``english`` is a general
            trigram from the extra of that name, unless a file has it.
        encoding: For a file that is not Unicode and has no JSGF header to say what it is.
        max_depth: How often a JSGF rule may nest in the middle of itself. Recursion at the
            start or the end of a rule has no limit.
    """
    if names_english(path):
        path, encoding = english_file(LANGUAGE_MODEL), None
    given, encoding = encoding, encoding or _declared_encoding(Path(path))
    cache = NGramCache(Path(path), encoding)
    if cached := cache.load():
        warn(str(path), cached[1])
        return cached[0]
    if is_sphinx_trie(Path(path)):
        model, warnings = read_sphinx_trie(Path(path))
        warn(str(path), warnings)
        return cache.store(model, warnings)
    with closing(read_blocks(path, encoding, _BINARY_MODELS)) as raw_blocks:
        blocks = (unicodedata.normalize("NFC", block) for block in raw_blocks)
        text = _up_to_arpa_header(blocks, path)
        if DATA_MARKER.search(text):
            model, warnings = read_arpa(text, blocks, str(path))
            warn(str(path), warnings)
            return cache.store(model, warnings)
    if _JSGF.search(text):
        # Imported late: lark and scipy would slow the start of every command.
        from adaptkit.language.grammars.jsgf import parse_jsgf

        def read(imported: Path) -> str:
            rules = read_text(imported, given or _declared_encoding(imported) or encoding)
            return unicodedata.normalize("NFC", rules)

        return parse_jsgf(text, str(path), max_depth, read)
    raise InputError(
        f"{path} is neither an ARPA model ('\\data\\', then 'ngram 1=COUNT') nor a JSGF grammar "
        "('#JSGF V1.0;', then rules such as 'public <answer> = yes | no;')."
    )


def read_tables(
    path: str | Path, encoding: str | None = None
) -> tuple[list[str], list[NGramTable]]:
    """A language model as its file lists it: the word of each label, and the n-grams."""
    if names_english(path):
        path = english_file(LANGUAGE_MODEL)
    if is_sphinx_trie(Path(path)):
        return sphinx_tables(Path(path))
    with closing(read_blocks(path, encoding, _BINARY_MODELS)) as raw_blocks:
        blocks = (unicodedata.normalize("NFC", block) for block in raw_blocks)
        return arpa_tables(_up_to_arpa_header(blocks, path), blocks, str(path))


def default_grammar(name: str | Path | None, lexicon: Lexicon, units: Units) -> Grammar:
    """The grammar that a model names, in its spelling; or else any word after any other."""
    if name is None:
        spells = units.is_ctc and isinstance(lexicon, Letters)
        return AnyWords() if spells else Grammar.loop(lexicon)
    if isinstance(name, str) and name != ENGLISH:
        raise InputError(f"A model's default grammar can only be {ENGLISH}, not {name!r}.")
    path = name if isinstance(name, Path) else english_file(LANGUAGE_MODEL)
    return spelled_by(read_grammar(path), lexicon, units)


def _up_to_arpa_header(blocks: Iterator[str], path: str | Path) -> str:
    """The first blocks of an ARPA file, or the whole text of any other."""
    taken, size = [], 0
    for block in blocks:
        taken.append(block)
        if DATA_MARKER.search("".join(taken[-2:])):
            break
        check_text_size(path, size := size + len(block))
    return "".join(taken)


def _declared_encoding(path: Path) -> str | None:
    """The code page that a JSGF header names, unless Python does not know it."""
    # Reading the text reports a missing file, and bytes that did need the code page.
    with suppress(OSError, LookupError):
        if path.is_file():  # A pipe can be read only once.
            with path.open("rb") as file:
                header = _DECLARED_ENCODING.match(file.read(256))
            return codecs.lookup(header[1].decode()).name if header else None
    return None
