"""Cutting an ARPA model down to a given number of n-grams."""

import gzip
import math
from collections import defaultdict
from itertools import takewhile
from pathlib import Path

Words = tuple[str, ...]

_ROUNDING = 1e-6


def count_ngrams(path: Path) -> int:
    """How many n-grams a gzipped file declares."""
    with gzip.open(path, "rt", encoding="utf-8") as file:
        header = takewhile(lambda line: not line.startswith("\\1-grams"), file)
        return sum(int(line.split("=")[1]) for line in header if line.startswith("ngram "))


def read(path: Path) -> dict[Words, float]:
    """The log10 probability of each n-gram in a gzipped file whose fields are parted by tabs."""
    with gzip.open(path, "rt", encoding="utf-8") as file:
        rows = (line.split("\t") for line in file if "\t" in line)
        return {tuple(row[1].split()): float(row[0]) for row in rows}


def commonest(model: dict[Words, float], count: int) -> dict[Words, float]:
    """Every word, and then the n-grams of the highest joint probability, ``count`` in all.

    An n-gram is never more probable than its history, which therefore stays with it.
    """
    joint = {(): 0.0, ("<s>",): model["</s>",]}
    for words, weight in model.items():
        joint.setdefault(words, joint[words[:-1]] + weight)
    kept = set(sorted(model, key=lambda words: (len(words) > 1, -joint[words]))[:count])
    return {words: weight for words, weight in model.items() if words in kept}


def as_arpa(model: dict[Words, float]) -> str:
    """The file's text, with the back-off weights that make each history's chances sum to 1."""
    orders, followers = defaultdict[int, list[Words]](list), defaultdict[Words, list[Words]](list)
    for words in model:
        orders[len(words)].append(words)
        followers[words[:-1]].append(words)
    back_offs: dict[Words, float] = {}

    def weigh(words: Words) -> float:
        return model[words] if words in model else back_offs.get(words[:-1], 0) + weigh(words[1:])

    for history in sorted(followers.keys() - {()}, key=len):
        own, lower = (sum(10 ** weigh(w[first:]) for w in followers[history]) for first in (0, 1))
        back_offs[history] = math.log10(max(1 - own, _ROUNDING) / max(1 - lower, _ROUNDING))
    lines = ["\\data\\", *(f"ngram {order}={len(own)}" for order, own in orders.items())]
    for order, own in orders.items():
        lines.append(f"\n\\{order}-grams:")
        for words in own:
            back_off = f"\t{back_offs[words]:.6f}" if words in back_offs else ""
            lines.append(f"{model[words]}\t{' '.join(words)}{back_off}")
    return "\n".join([*lines, "\n\\end\\\n"])
