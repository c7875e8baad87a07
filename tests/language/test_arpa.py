import contextlib
import gzip
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaptkit.errors import InputError
from adaptkit.language import read_grammar
from adaptkit.language.arpa import parse_arpa

MODEL = """\\data\\
ngram 1=5
ngram 2=3
ngram 3=1

\\1-grams:
-99 <s> -0.5
-1.0 </s>
-2.0 <unk>
-0.7 sí -0.25
-0.9 no -0.125

\\2-grams:
-0.2 <s> sí -0.3
-0.3 sí no -0.4
-0.1 no </s>

\\3-grams:
-0.05 <s> sí no

\\end\\
"""


@pytest.mark.parametrize(
    ("sentence", "log10"),
    [
        ("sí no", -0.2 - 0.05 - 0.4 - 0.1),
        ("no", -0.5 - 0.9 - 0.1),
        ("sí sí", -0.2 - (0.3 + 0.25 + 0.7) - (0.25 + 1.0)),
        ("<unk>", -math.inf),
    ],
)
def test_probabilities_worked_out_on_paper(sentence, log10):
    grammar = parse_arpa(MODEL, "model")
    assert grammar.log_probability(sentence.split()) == pytest.approx(log10 * math.log(10))


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(MODEL.encode()),
        MODEL.encode("utf-16"),
        MODEL.replace("\n", " \r\n").replace(" ", " \t").encode("utf-8-sig"),
        ("The model starts at\n\\data\\\nngram 1=nr\n\\end\\\n" + MODEL).encode(),
        MODEL.replace("í", "i\u0301").replace("<s>", "<S>").encode(),
    ],
    ids=["gzip", "utf-16", "spacing", "preamble", "spelling"],
)
def test_other_ways_of_saving_give_the_same_grammar(tmp_path, content):
    (tmp_path / "model").write_bytes(content)
    assert read_grammar(tmp_path / "model") == parse_arpa(MODEL, "model")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ngram 3=1", "ngram 4=1", "line 18: the header has no 'ngram 3=COUNT'"),
        ("ngram 3=1", "ngram 3=999999999", "line 4: .* Prune"),
        ("-0.7 sí", "-0,7 sí", "line 10: expected a log10"),
        ("-0.7 sí", "0.7 sí", "line 10: expected a log10"),
        ("-0.7 sí", "nan sí", "line 10: expected a log10"),
        ("-0.1 no </s>", "-0.1 yes </s>", "line 16: 'yes' is not among"),
        ("-0.1 no </s>", "-0.1 sí no", "line 16: .* twice"),
        ("-0.1 no </s>", "", "promises 3 2-grams but lists 2"),
        ("\\end\\", "", "cut short"),
    ],
)
def test_a_fault_is_named(old, new, message):
    with pytest.raises(InputError, match=message):
        parse_arpa(MODEL.replace(old, new), "model")


@given(st.integers(0, len(MODEL)), st.integers(0, 12), st.text("\\-09.\n <s>/e", max_size=5))
def test_damage_gives_a_grammar_or_a_message(position, length, text):
    with contextlib.suppress(InputError):
        assert parse_arpa(MODEL[:position] + text + MODEL[position + length :], "model").words


def test_a_flat_model_gives_a_tiny_acceptor(corpora):
    grammar = read_grammar(corpora / "an4" / "etc" / "an4.lm")
    assert (grammar.num_nodes, len(grammar.words), len(grammar.arcs)) == (3, 104, 106)
    assert grammar.log_probability(["YES", "A"]) == pytest.approx(-3 * 2.0253 * math.log(10))
