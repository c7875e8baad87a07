import copy
import math
import pickle
from collections import defaultdict
from functools import cache
from random import Random

import numpy as np
import pytest

from adaptkit.errors import InputError
from adaptkit.language import Grammar, NGram
from adaptkit.language.ngrams import ngram_acceptor, ngram_tables
from adaptkit.language.ngrams.arpa import parse_arpa
from adaptkit.language.ngrams.ngram_tables import NGramTable, build_automaton
from tests.language.drawn_models import DrawnModel, draw_model


def close(expected):
    return pytest.approx(expected, abs=1e-4)


def path_weights(grammar):
    """A function that lists the weight of every path that a sentence has in the acceptor."""
    leaving = defaultdict(list)
    for arc in grammar.arcs:
        leaving[arc.source, arc.word].append(arc)

    @cache
    def paths(words, node=grammar.start):
        found = [grammar.finals[node]] if not words and node in grammar.finals else []
        for arc in leaving[node, None] + (leaving[node, words[0]] if words else []):
            rest = words if arc.word is None else words[1:]
            found += [arc.log_weight + weight for weight in paths(rest, arc.target)]
        return found

    return paths


def check_scores(model, drawn, sentences):
    acceptor = Grammar(model.num_nodes, model.start, model.arcs, model.finals)
    paths = path_weights(model)
    for words in sentences:
        expected = drawn.log_probability(words)
        assert model.log_probability(words) == close(expected)
        assert acceptor.log_probability(words) == close(expected)
        # With one path, the sum over paths is right too.
        assert paths(words) == close([expected] if expected > -math.inf else [])


@pytest.mark.parametrize("zeros", [0, 0.15])
@pytest.mark.parametrize("density", [0.03, 0.3, 0.9])
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_drawn_models_follow_the_back_off_rule(order, density, zeros, monkeypatch):
    monkeypatch.setattr(ngram_tables, "_CHUNK", 50)
    for seed in range(3):
        drawn = draw_model(Random(seed), order, "abc", density, zeros)
        check_scores(parse_arpa(drawn.text, "model"), drawn, drawn.sentences(5))


@pytest.mark.parametrize(("order", "size"), [(2, 70), (3, 21), (4, 9)])
def test_larger_vocabularies_share_intervals_exactly(order, size):
    random = Random(order)
    drawn = draw_model(random, order, [f"w{k}" for k in range(size)], 0.1, 0.03)
    sentences = [tuple(random.choices(drawn.words, k=random.randrange(7))) for _ in range(600)]
    check_scores(parse_arpa(drawn.text, "model"), drawn, sentences)


def test_the_automaton_keeps_only_histories_that_something_continues():
    drawn = draw_model(Random(0), 4, "abcde", 0.05)
    automaton = parse_arpa(drawn.text, "model").automaton
    histories = {ngram[:size] for ngram in drawn.table for size in range(len(ngram))}
    assert len(automaton.finals) == len(histories)
    assert automaton.labels[: automaton.offsets[1]].tolist() == list(range(8))
    assert automaton.back_offs[0] == -1
    assert (automaton.back_offs < np.arange(len(histories))).all()
    for labels in np.split(automaton.labels, automaton.offsets[1:-1]):
        assert (np.diff(labels) > 0).all()


def test_a_bigram_has_one_copy_of_each_word_and_few_arcs():
    drawn = draw_model(Random(0), 2, [f"w{k}" for k in range(200)], 0.01)
    model = parse_arpa(drawn.text, "model")
    assert len({(arc.word, arc.target) for arc in model.arcs if arc.word}) == 200
    assert len(model.arcs) < 200 * 200 / 8
    assert 0.5 < len(model.arcs) / model.estimated_arcs < 2
    entered = {arc.target for arc in model.arcs if arc.word is None}
    assert not any(arc.source in entered for arc in model.arcs if arc.word is None)


def test_respelling_drops_words_and_takes_the_best_of_a_shared_spelling():
    drawn = draw_model(Random(1), 3, "abcd")
    model = parse_arpa(drawn.text, "model")
    spellings = {"a": "x", "b": "x", "c": "y"}
    respelled = NGram(map(spellings.get, model.vocabulary), model.automaton)
    assert respelled.words == ("x", "y")
    assert respelled.log_probability("d") == -math.inf
    paths = path_weights(respelled)
    expected = [drawn.log_probability([first, "c", last]) for first in "ab" for last in "ab"]
    assert respelled.log_probability("xyx") == close(max(expected))
    assert sorted(paths(tuple("xyx"))) == close(sorted(expected))
    with pytest.raises(InputError, match="7 labels"):
        NGram(["x"], model.automaton)


def test_words_are_those_with_a_probability():
    table = {("a",): (-1, 0), ("b",): (-99, 0), ("c",): (-99, 0), ("</s>",): (-1, 0)}
    drawn = DrawnModel(2, tuple("abc"), {**table, ("a", "b"): (-1, 0)})
    model = parse_arpa(drawn.text, "model")
    assert model.words == ("a", "b")
    check_scores(model, drawn, drawn.sentences(3))


def test_a_model_is_refused_exactly_when_no_sentence_has_a_word():
    outcomes = set()
    for seed in range(150):
        drawn = draw_model(Random(seed), 2, "abcd", 0.5, 0.6)
        model = parse_arpa(drawn.text, "model")
        model = NGram([None if word == "a" else word for word in model.vocabulary], model.automaton)
        sentences = (words for words in drawn.sentences(3) if words and "a" not in words)
        possible = any(drawn.log_probability(words) > -math.inf for words in sentences)
        outcomes.add(possible)
        if possible:
            model.check_sentences("model")
        else:
            with pytest.raises(InputError, match="model allows no sentence"):
                model.check_sentences("model")
    assert outcomes == {True, False}


def test_only_the_acceptor_of_a_large_model_is_refused(monkeypatch):
    monkeypatch.setattr(ngram_acceptor, "MAX_ACCEPTOR_ARCS", 10)
    text = draw_model(Random(0), 3).text
    model, same = parse_arpa(text, "model"), parse_arpa(text, "other")
    with pytest.raises(InputError, match=r"about \d+ arcs, and the limit is 10"):
        len(model.arcs)
    for twin in (same, copy.copy(model), copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert (twin, hash(twin), twin.digest) == (model, hash(model), model.digest)
        assert twin.log_probability("abc") == model.log_probability("abc")
    assert repr(model).startswith("NGram(3 words")
    assert model != parse_arpa(text.replace("-99", "-98"), "model")
    assert model != NGram([word and word.upper() for word in model.vocabulary], model.automaton)
    assert model != Grammar.loop("abc")
    with pytest.raises(AttributeError):
        model.vocabulary = ()


@pytest.mark.parametrize(
    ("unigrams", "bigrams", "cause"),
    [
        ([[0], [2]], [[0, 0]], "each label once"),
        ([[0], [1]], [[0, 2]], "not among"),
        ([[0], [1]], [[0, 1], [0, 1]], "twice"),
    ],
)
def test_faulty_tables_never_become_an_automaton(unigrams, bigrams, cause):
    tables = [
        NGramTable(np.array(labels, np.int32), *np.zeros((2, len(labels)), np.float32))
        for labels in (unigrams, bigrams)
    ]
    with pytest.raises(ValueError, match=cause):
        build_automaton(tables, None, 1)
