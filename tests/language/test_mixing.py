import math
from itertools import product

import numpy as np
import pytest

from adaptkit.language import estimate_arpa, read_grammar
from adaptkit.language.ngrams.mixing import best_weight

GENERAL = ["a b c", "b a", "c c a b", "a c"] * 5
OWN = ["A d", "d b d", "a d c", "d d"] * 200


def after(model, history, word):
    state = model.automaton.start
    for each in history:
        state = model.automaton.step(state, model.vocabulary.index(each))[0]
    if word is None:
        return math.exp(model.automaton.finals[state])
    known = word in model.vocabulary
    return math.exp(model.automaton.step(state, model.vocabulary.index(word))[1]) if known else 0


def test_a_mixture_sums_to_one_and_gives_its_ngrams_the_weighted_mean(tmp_path):
    estimate_arpa(GENERAL, tmp_path / "general.arpa", 3, prune=0)
    estimate_arpa([line.lower() for line in OWN], tmp_path / "own.arpa", 2, prune=0)
    made = estimate_arpa(OWN, tmp_path / "mixed.arpa", 2, prune=0, base=tmp_path / "general.arpa")
    general, own, mixed = (
        read_grammar(tmp_path / f"{n}.arpa") for n in ("general", "own", "mixed")
    )
    assert mixed.words == tuple("abcd") and made.perplexity < made.base_perplexity
    for history in [(), *product("abcd", repeat=2)]:
        total = sum(after(mixed, history, word) for word in [*"abcd", None])
        assert 0.9 < total <= 1.0001  # <unk> has the rest.
    for history, word in ((), "a"), ((), "d"), ("a", "b"), ("ab", "c"):
        shares = after(own, history, word), after(general, history, word)
        expected = np.dot([made.weight, 1 - made.weight], shares)
        assert after(mixed, history, word) == pytest.approx(expected, rel=1e-4)


def test_the_weight_that_made_the_text_is_recovered():
    own, base = np.array([0.7, 0.3, 1e-30]), np.array([0.1, 0.2, 0.7])
    words = np.random.default_rng(0).choice(3, 20_000, p=0.3 * own + 0.7 * base)
    assert best_weight(np.log(own[words]), np.log(base[words])) == pytest.approx(0.3, abs=0.02)
