import math
import random
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest

from adaptkit.errors import InputError
from adaptkit.language import ClassBigram

GROUPS = [["call", "ring", "page"], ["ann", "bob", "eve", "max"], ["now", "later"]]


def commands(count, seed=0):
    draw = random.Random(seed)
    return [[draw.choice(group) for group in GROUPS] for _ in range(count)]


def test_clustering_finds_planted_classes():
    model = ClassBigram.estimate(commands(200), 3)
    found = [[word for word in model.classes if model.classes[word] == c] for c in range(3)]
    assert sorted(found) == sorted(map(sorted, GROUPS))
    assert model.perplexity(commands(200, 1)) == pytest.approx((3 * 4 * 2) ** 0.25, rel=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_no_single_move_improves_the_clustering(seed):
    draw = random.Random(seed)
    sentences = [draw.choices("aaabbcdefg", k=draw.randint(1, 6)) for _ in range(30)]

    def likelihood(classes):
        paths = [[None, *map(classes.get, words), None] for words in sentences]
        pairs = Counter(pair for path in paths for pair in pairwise(path))
        singles = Counter(label for path in paths for label in path[1:])
        pair_sum, single_sum = (sum(n * math.log(n) for n in c.values()) for c in (pairs, singles))
        return pair_sum - 2 * single_sum

    classes = ClassBigram.estimate(sentences, 3).classes
    moves = [likelihood(classes | {word: label}) for word in classes for label in range(3)]
    assert max(moves) <= likelihood(classes) + 1e-6


@pytest.mark.parametrize("classes", [1, 50, {"ann": "name", "BOB": "name", "zoe": "name"}], ids=str)
def test_the_grammar_is_the_same_normalized_model(classes):
    model = ClassBigram.estimate(commands(20), classes, vocabulary=["unseen"])
    np.testing.assert_allclose(np.exp(model.log_transitions).sum(1), 1)
    shares = np.exp([model.log_memberships[word] for word in model.classes])
    np.testing.assert_allclose(np.bincount(list(model.classes.values()), shares), 1)
    sentence = ["now", "unseen", "bob", "bob"]
    expected = -5 * math.log(model.perplexity([sentence]))
    assert model.grammar().log_probability(sentence) == pytest.approx(expected)


def test_bad_input_is_named():
    with pytest.raises(InputError, match="lacks zoe"):
        ClassBigram.estimate(commands(5), 2).perplexity([["zoe"]])
    with pytest.raises(InputError, match="list of words"):
        ClassBigram.estimate(["call ann"], 2)
    with pytest.raises(InputError, match="not 0"):
        ClassBigram.estimate(commands(5), 0)
