import math

import pytest

from adaptkit.errors import InputError
from adaptkit.language import Arc, Grammar, read_grammar


def test_a_sequence_accepts_only_itself():
    grammar = Grammar.sequence("aba")
    scores = [grammar.log_probability(words) for words in ("aba", "ab", "abab")]
    assert scores == [0, -math.inf, -math.inf]


def test_a_loop_takes_one_or_more_words():
    grammar = Grammar.loop("abca")
    assert len(grammar.arcs) == 4
    assert grammar.log_probability("cc") == pytest.approx(math.log(1 / 9))
    assert grammar.log_probability("") == -math.inf


@pytest.mark.parametrize(
    ("arc", "message"),
    [(Arc(1, 0, None, 0), "without taking a word"), (Arc(1, 2, "a", 0), "nodes")],
)
def test_a_malformed_grammar_is_refused(arc, message):
    with pytest.raises(InputError, match=message):
        Grammar(2, 0, (Arc(0, 1, None, 0), arc), {1: 0})


def test_a_file_of_another_kind_is_named(tmp_path):
    (tmp_path / "words.txt").write_text("yes\nno\n")
    with pytest.raises(InputError, match=r"words\.txt is neither"):
        read_grammar(tmp_path / "words.txt")
