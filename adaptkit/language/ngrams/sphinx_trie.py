"""Reading PocketSphinx's binary language models, ``.lm.bin``.

After the signature come the order and the counts, tables of 65,536 quantised weights, the 1-grams,
a bit-packed array for each higher order, and the words. The trie reads an n-gram backwards: an
entry's children put one more word before it.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from adaptkit.errors import InputError
from adaptkit.language.ngrams.arpa import MAX_NGRAMS, assemble
from adaptkit.language.ngrams.ngram import NGram
from adaptkit.language.ngrams.ngram_tables import NGramTable

SIGNATURE = b"Trie Language Model"

_UNIGRAM = np.dtype([("probability", "<f4"), ("back_off", "<f4"), ("next", "<u4")])
_WEIGHT_BITS = 16
_LOG_BASE = np.float32(math.log(1.0001))


def is_sphinx_trie(path: Path) -> bool:
    try:
        if path.is_file():  # A pipe can be read only once.
            with path.open("rb") as file:
                return file.read(len(SIGNATURE)) == SIGNATURE
    except OSError:
        pass  # Reading it as text reports the cause.
    return False


def read_sphinx_trie(path: Path) -> tuple[NGram, list[str]]:
    """The model, and its warnings, as ``read_arpa`` gives them."""
    with _explaining(path):
        return assemble(*sphinx_tables(path), str(path))


def sphinx_tables(path: Path) -> tuple[list[str], list[NGramTable]]:
    """The word of each label, and the n-grams."""
    with _explaining(path):
        return _parse(_Cursor(path.read_bytes()))


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, IndexError) as error:
        raise InputError(
            f"{path} is a binary language model (Sphinx) that cannot be read: "
            f"{str(error).rstrip('.')}. Copy it again, or give the ARPA file that it was made from."
        ) from None


class _Cursor:
    def __init__(self, content: bytes) -> None:
        self._content, self._offset = content, len(SIGNATURE)

    def take(self, dtype: np.dtype | str, count: int = 1) -> np.ndarray:
        start, self._offset = self._offset, self._offset + np.dtype(dtype).itemsize * count
        if self._offset > len(self._content):
            raise ValueError("it is cut short")
        return np.frombuffer(self._content, dtype, count, start)


def _parse(cursor: _Cursor) -> tuple[list[str], list[NGramTable]]:
    counts = cursor.take("<u4", int(cursor.take("u1")[0])).tolist()
    if not 0 < sum(counts) <= MAX_NGRAMS:
        raise ValueError(f"it claims {sum(counts):,} n-grams, and the limit is {MAX_NGRAMS:,}")
    cursor.take("<u4", int(len(counts) > 1))  # Unused.
    levels = cursor.take("<f4", max(2 * len(counts) - 3, 0) << _WEIGHT_BITS)
    levels = _LOG_BASE * levels.reshape(-1, 1 << _WEIGHT_BITS)
    unigrams = cursor.take(_UNIGRAM, counts[0] + 1)
    labels, bounds = (
        np.arange(counts[0], dtype=np.int32)[:, None],
        unigrams["next"].astype(np.int64),
    )
    weights = [_LOG_BASE * unigrams[name][:-1] for name in ("probability", "back_off")]
    tables = [NGramTable(labels, *weights)]
    for depth, count in enumerate(counts[1:]):
        last = depth + 2 == len(counts)
        widths = [counts[0].bit_length(), _WEIGHT_BITS]
        widths += [] if last else [_WEIGHT_BITS, counts[depth + 2].bit_length()]
        packed = cursor.take("u1", ((count + 1) * sum(widths) + 7) // 8 + 8)
        if bounds[0] or bounds[-1] > count:
            raise ValueError("its index is damaged")
        # Fewer entries may be in use than were counted. One more holds the last bound.
        words, *fields = _unpack(packed, widths, int(bounds[-1]) + 1)
        labels = np.column_stack([words[:-1].astype(np.int32), labels.repeat(np.diff(bounds), 0)])
        if last:
            weights = [levels[-1][fields[0]], np.zeros(len(words), np.float32)]
        else:
            back_offs, probabilities, bounds = fields
            weights = [levels[2 * depth][probabilities], levels[2 * depth + 1][back_offs]]
        tables.append(NGramTable(labels, *(part[:-1] for part in weights)))
    text = cursor.take("u1", int(cursor.take("<u4")[0])).tobytes().decode()
    if len(vocabulary := text.split("\0")[:-1]) != counts[0]:
        raise ValueError("its list of words is damaged")
    return vocabulary, tables


def _unpack(packed: np.ndarray, widths: list[int], count: int) -> list[np.ndarray]:
    """Each field of ``count`` records whose little-endian bits follow without gaps."""
    windows = np.ndarray(len(packed) - 7, "<i8", packed, strides=1)
    places, fields = np.arange(count) * sum(widths), []
    for width in widths:
        fields.append(windows[places >> 3] >> (places & 7) & (1 << width) - 1)
        places += width
    return fields
