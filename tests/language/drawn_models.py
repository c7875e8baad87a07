"""Back-off language models drawn at random, with the back-off rule as their oracle."""

import itertools
import math
from dataclasses import dataclass


@dataclass(frozen=True)
class DrawnModel:
    """``table`` gives each n-gram's log10 probability and back-off weight."""

    order: int
    words: tuple[str, ...]
    table: dict[tuple[str, ...], tuple[float, float]]

    @property
    def text(self):
        """The model as an ARPA file."""
        counts, lines = [], []
        for size in range(1, self.order + 1):
            ngrams = [ngram for ngram in self.table if len(ngram) == size]
            counts.append(f"ngram {size}={len(ngrams)}")
            lines.append(f"\n\\{size}-grams:")
            for ngram in ngrams:
                probability, back_off = self.table[ngram]
                lines.append(f"{probability}\t{' '.join(ngram)}" + f"\t{back_off}" * bool(back_off))
        return "\n".join(["\\data\\", *counts, *lines, "\n\\end\\\n"])

    def log_probability(self, words):
        """The natural log of a sentence's probability, with its end."""
        tokens = ("<s>", *words, "</s>")
        ngrams = (tokens[max(0, end - self.order) : end] for end in range(2, len(tokens) + 1))
        return math.log(10) * sum(map(self._log10, ngrams))

    def _log10(self, ngram):
        if ngram in self.table:
            return _or_log_zero(self.table[ngram][0])
        if len(ngram) == 1:
            return -math.inf
        return _or_log_zero(self.table.get(ngram[:-1], (0, 0))[1]) + self._log10(ngram[1:])

    def sentences(self, longest):
        """Every string of up to so many words."""
        for size in range(longest + 1):
            yield from itertools.product(self.words, repeat=size)


def _or_log_zero(log10):
    return log10 if log10 > -99 else -math.inf


def draw_model(random, order, words="abc", density=0.4, zeros=0.0):
    """An unnormalised model in no sorted order, with back-off weights of either sign.

    N-grams are kept independently, so many lack their prefix or their suffix. The sentence of the
    first word alone is always possible.

    Args:
        random: A ``random.Random``.
        order: From 1 up.
        words: Few, since all their n-grams are enumerated.
        density: The share of the n-grams above order 1 that are listed.
        zeros: The share of the probabilities and back-off weights that are -99.
    """
    words = tuple(words)
    spared = {"<s>", words[0], "</s>"}

    def weight(ngram, low, high):
        zero = random.random() < zeros and not (len(ngram) <= 3 and spared.issuperset(ngram))
        return -99 if zero else round(random.uniform(low, high), 4)

    entries = []
    for size in range(1, order + 1):
        for ngram in itertools.product(["<s>", *words, "<unk>", "</s>"], repeat=size):
            if "<s>" in ngram[1:] or "</s>" in ngram[:-1]:
                continue
            if size == 1 or random.random() < density:
                probability = -99 if ngram == ("<s>",) else weight(ngram, -2, 0)
                weighted = size < order and random.random() < 0.8
                entries.append((ngram, (probability, weight(ngram, -1, 0.7) if weighted else 0)))
    random.shuffle(entries)
    return DrawnModel(order, words, dict(entries))
