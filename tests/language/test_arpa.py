import bz2
import contextlib
import gzip
import lzma
import math
import os
from threading import Thread

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaptkit import files
from adaptkit.errors import InputError
from adaptkit.language import read_grammar
from adaptkit.language.ngrams import arpa
from adaptkit.language.ngrams.arpa import parse_arpa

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
        bz2.compress(MODEL.encode()),
        lzma.compress(MODEL.encode()),
        MODEL.encode("utf-16"),
        MODEL.replace("\n", " \r\n").replace(" ", " \t").encode("utf-8-sig"),
        ("The model starts at\n\\data\\\nngram 1=nr\n\\end\\\n" + MODEL).encode(),
        MODEL.replace("í", "i\u0301").replace("<s>", "<S>").encode(),
    ],
    ids=["gzip", "bzip2", "xz", "utf-16", "spacing", "preamble", "spelling"],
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
        ("-0.1 no </s>", "-0.1 yes </s>\n?", "line 16: 'yes' is not among"),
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


def test_a_positive_back_off_weight_does_not_reach_a_listed_word():
    model = parse_arpa(
        "\\data\\\nngram 1=4\nngram 2=1\n\\1-grams:\n-99 <s>\n"
        f"{math.log10(0.1)} </s>\n{math.log10(0.8)} up {math.log10(3.5)}\n{math.log10(0.1)} down\n"
        f"\\2-grams:\n{math.log10(0.3)} up up\n\\end\\",
        "model",
    )
    assert model.log_probability(["up"] * 4) == pytest.approx(math.log(0.8 * 0.3**3 * 0.35))


@pytest.mark.parametrize(("ending", "cause"), [("", "has no </s>"), ("-99.99 </s>", "gives </s>")])
def test_a_model_that_never_ends_may_end_anywhere(ending, cause, caplog):
    text = (
        f"\\data\\\nngram 1={3 + bool(ending)}\n\\1-grams:\n-99 <s>\n-1 a\n-2 b\n{ending}\n\\end\\"
    )
    assert parse_arpa(text, "model").log_probability("ab") == pytest.approx(-3 * math.log(10))
    assert f"model {cause}" in caplog.text


def test_an_end_that_only_longer_ngrams_allow_is_respected(caplog):
    model = parse_arpa(MODEL.replace("-1.0 </s>", "-99 </s>"), "model")
    assert model.log_probability(["sí"]) == -math.inf < model.log_probability(["no"])
    assert not caplog.text


@pytest.mark.parametrize("size", [24, 25, 26, 27, 61])
def test_blocks_may_end_anywhere(tmp_path, monkeypatch, size):
    monkeypatch.setattr(files, "_BLOCK_BYTES", size)
    monkeypatch.setattr(files, "MAX_TEXT_BYTES", 150)
    text = "A preamble\n" * 2 + MODEL.replace("\\2-grams:", "# A remark\n \\2-GRAMS:")
    (tmp_path / "model").write_bytes(text.replace("\n", "\r\n").encode())
    assert read_grammar(tmp_path / "model") == parse_arpa(MODEL, "model")
    for fault in ("-0.1 yes </s>", "-0.1 sí no", "-0.1 no"):
        (tmp_path / "model").write_bytes(text.replace("-0.1 no </s>", fault).encode())
        with pytest.raises(InputError, match="model, line 19: "):
            read_grammar(tmp_path / "model")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_in_a_code_page_is_read(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    content = gzip.compress(MODEL.encode("cp1252"))
    Thread(target=pipe.write_bytes, args=[content], daemon=True).start()
    assert read_grammar(pipe, "cp1252") == parse_arpa(MODEL, "model")


def test_a_header_that_understates_does_not_lift_the_limit(monkeypatch):
    monkeypatch.setattr(arpa, "MAX_NGRAMS", 7)
    with pytest.raises(InputError, match="line 16: the model has over 7 n-grams"):
        parse_arpa(MODEL.replace("ngram 1=5", "ngram 1=1"), "model")


@pytest.mark.parametrize("line", ["-0.1 no </s>", "-0.1 n? </s>"])
def test_damage_to_a_compressed_file_is_named_before_its_effects(tmp_path, monkeypatch, line):
    monkeypatch.setattr(files, "_BLOCK_BYTES", 32)
    content = gzip.compress((MODEL + "\n" * 100).encode(), compresslevel=0)
    (tmp_path / "model").write_bytes(
        content.replace(b"-0.3 s", b"-0.4 s").replace(b"-0.1 no </s>", line.encode())
    )
    with pytest.raises(InputError, match="damaged gzip"):
        read_grammar(tmp_path / "model")


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        (b"Trie Language Model\3", r"binary language model \(Sphinx\)"),
        (b"\x11\0\0\0Darpa Trigram LM\0", "binary language model"),
        (b"mmap lm http", r"binary language model \(KenLM\)"),
        (b"\x28\xb5\x2f\xfd", "zstd"),
        (b"\xe9\xff\n", "not text"),
    ],
)
def test_a_binary_model_is_called_so(tmp_path, start, cause):
    (tmp_path / "model").write_bytes(start + bytes(range(255, -1, -1)))
    with pytest.raises(InputError, match=cause) as error:
        read_grammar(tmp_path / "model")
    assert "encoding=" not in str(error.value)


def test_only_ascii_white_space_divides_and_markers_may_come_in_two_cases():
    words = ["<s>", "</s>", "<UNK>", "<unk>", "10\xa0000", "quoi\u202f?", "\u3000"]
    lines = "".join(f"-1\t{word}\n" for word in words)
    head = "\\data\\\nngram 1=7\nngram 2=2\n\\1-grams:\n"
    model = parse_arpa(f"{head}{lines}\\2-grams:\n-1 <s> <unk>\n-1 <s> <UNK>\n\\end\\\n", "a")
    assert model.words == tuple(sorted(words[4:]))
    assert model.log_probability(["10\xa0000"]) == pytest.approx(-2 * math.log(10))
