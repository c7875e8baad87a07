"""Writing an estimated model as an ARPA file."""

import gzip
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from adaptkit.files import atomic_file
from adaptkit.language.ngrams.kneser_ney import Ngrams, spell
from adaptkit.language.ngrams.ngram_tables import NGramTable

_LOG_ZERO = -99
_BLOCK_ROWS = 1 << 16


def write_arpa(path: Path, model: Sequence[Ngrams | NGramTable], words: Sequence[str]) -> None:
    """Write UTF-8, gzipped if the name ends in ``.gz``. ``words`` spells each token."""
    with atomic_file(path) as temporary, temporary.open("wb") as file:
        blocks = map(str.encode, _text(as_tables(model), np.array(words, object)))
        if path.suffix.lower() == ".gz":
            # With no name or time in it, the same model gives the same bytes.
            with gzip.GzipFile("", "wb", 6, file, mtime=0) as packed:
                packed.writelines(blocks)
        else:
            file.writelines(blocks)


def as_tables(model: Sequence[Any]) -> list[NGramTable]:
    """Of ``Ngrams``. Tables stay as they are."""
    return [
        NGramTable(spell(model[:size]), each.log_probabilities, each.back_offs)
        if isinstance(each, Ngrams)
        else each
        for size, each in enumerate(model, 1)
    ]


def _text(model: Sequence[NGramTable], words: np.ndarray) -> Iterator[str]:
    yield "\\data\\\n"
    yield from (f"ngram {order}={len(ngrams.labels)}\n" for order, ngrams in enumerate(model, 1))
    for order, ngrams in enumerate(model, 1):
        yield f"\n\\{order}-grams:\n"
        for first in range(0, len(ngrams.labels), _BLOCK_ROWS):
            rows = slice(first, first + _BLOCK_ROWS)
            entries = zip(
                _log10(ngrams.log_probabilities[rows]),
                map(" ".join, words[ngrams.labels[rows]].tolist()),
                _log10(ngrams.back_off_weights[rows]),
                strict=True,
            )
            yield "".join(
                f"{weight:.6f}\t{ngram}\t{back_off:.6f}\n"
                if back_off
                else f"{weight:.6f}\t{ngram}\n"
                for weight, ngram, back_off in entries
            )
    yield "\n\\end\\\n"


def _log10(natural_logs: np.ndarray) -> list[float]:
    return np.maximum(natural_logs / math.log(10), _LOG_ZERO).tolist()
