import math
from collections import Counter

import numpy as np
import pytest

from adaptkit.language.ngrams.kneser_ney import BEGIN, END, discounts, estimate, join, score, spell


def drawn(seed, sentences, size):
    generator = np.random.default_rng(seed)
    lengths = generator.integers(0, 9, sentences)
    return [(2 + (generator.zipf(1.5, n) - 1) % (size - 2)).tolist() for n in lengths]


def textbook(sentences, order, size):
    """Chen and Goodman's recursion, on dictionaries."""
    padded = [(BEGIN, *sentence, END) for sentence in sentences]
    raw = Counter(
        s[i : i + n] for s in padded for n in range(1, order + 1) for i in range(len(s) - n + 1)
    )
    del raw[BEGIN,]
    before = Counter(ngram[1:] for ngram in raw)
    counts = {g: c if len(g) == order or g[0] == BEGIN else before[g] for g, c in raw.items()}
    taken = {
        n: discounts(np.array([c for g, c in counts.items() if len(g) == n], int))
        for n in range(1, order + 1)
    }

    def probability(history, token):
        lower = probability(history[1:], token) if history else 1 / (size - 1)
        seen = [counts.get((*history, other), 0) for other in range(size)]
        if not any(seen):
            return lower
        cuts = [taken[len(history) + 1][min(count, 3)] for count in seen]
        return (seen[token] - cuts[token] + sum(cuts) * lower) / sum(seen)

    return probability


TEXTS = {
    "drawn": drawn(0, 150, 11),
    "one word": [[2]],
    "no word": [[]],
    "repeated": [[2, 3, 4]] * 7,
    "doubled": drawn(1, 10, 11) * 2,
}


@pytest.mark.parametrize("order", [1, 2, 3, 7])
@pytest.mark.parametrize("text", TEXTS)
def test_scores_equal_the_textbook_recursion(text, order):
    model = estimate(join(TEXTS[text]), order, size=12)
    probability = textbook(TEXTS[text], order, 12)
    for sentence in [*TEXTS[text][:5], *drawn(2, 10, 12)]:
        s = (BEGIN, *sentence, END)
        wanted = [probability(s[max(0, i - order + 1) : i], s[i]) for i in range(1, len(s))]
        assert np.exp(score(model, join([sentence]))[1:]) == pytest.approx(wanted)
    for n, ngrams in enumerate(model[1:], 2):
        rows = spell(model[:n]).tolist()
        assert rows == sorted(rows)
        wanted = [math.log(probability(tuple(row[:-1]), row[-1])) for row in rows]
        assert ngrams.log_probabilities == pytest.approx(wanted)


def test_discounts_follow_the_counts_of_counts():
    counts = np.repeat([0, 1, 2, 3, 4, 9], [3, 20, 10, 5, 3, 2])  # Y is 1/2.
    assert discounts(counts) == pytest.approx([0, 0.5, 1.25, 1.8])


@pytest.mark.parametrize("counts", [[], [1], [2, 2], [9], [1, 2, *[3] * 50], [1, 1, 2, 3]])
def test_odd_counts_of_counts_still_give_usable_discounts(counts):
    taken = discounts(np.array(counts, int))[1:]
    assert (taken > 0).all() and (taken < [1, 2, 3]).all()
