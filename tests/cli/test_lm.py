import math
from pathlib import Path

import pytest

from adaptkit.language import read_grammar

LINES = ["turn the light on", "turn the fan off", "the light", "turn on the fan"] * 3


def test_the_printed_perplexity_is_that_of_the_tenth_line(adaptkit):
    lines = ["turn the fan off" if n % 10 == 9 else LINES[n % 7] for n in range(500)]
    Path("all, v2.txt").write_text("\n".join(lines))
    Path("rest.txt").write_text("\n".join(line for n, line in enumerate(lines) if n % 10 != 9))
    printed = adaptkit("lm", data="all, v2.txt", out="all.arpa.gz")
    adaptkit("lm", data="rest.txt", out="new/rest.arpa")
    perplexity = math.exp(-read_grammar("new/rest.arpa").log_probability(lines[9].split()) / 5)
    assert f"perplexity: {perplexity:.2f}," in printed and "in 500 line" in printed
    assert read_grammar("all.arpa.gz").log_probability(["fan", "turn"]) > -math.inf


def test_one_line_gives_a_model_and_no_perplexity(adaptkit):
    Path("a.txt").write_text("yes")
    Path("a.dic").write_text("YES Y EH S\nNO N OW\n")
    printed = adaptkit("lm", data="a.txt", out="a.arpa", order=5, lexicon="a.dic")
    assert "none is held out" in printed and "perplexity" not in printed
    assert read_grammar("a.arpa").log_probability(["NO"]) > -math.inf


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (b"", {}, "a.txt holds no words"),
        (b"...\n<s> </s>\n", {}, "a.txt holds no words"),
        (b"a\ncaf\xe9\n", {}, "a.txt, line 2"),
        (b"a", {"order": 0}, "order must be a whole number, 1 or more"),
        (b"a", {"order": 2.5}, "order must be a whole number"),
        (b"a", {"order": 99}, "order must be at most"),
        (b"a", {"prune": -1}, "prune must be a number 0 or more"),
        (b"a", {"out": "./a.txt"}, "would destroy data=a.txt"),
        (b"a", {"out": "."}, "is a folder"),
        (b"a", {"data": "b.txt"}, "b.txt does not exist"),
        (b"a", {"data": "."}, "join them into one"),
        (b"a", {"data": "b.arpa.gz"}, "a language model already"),
    ],
)
def test_mistakes_are_named(adaptkit, text, settings, message):
    Path("a.txt").write_bytes(text)
    assert message in adaptkit("lm", status=1, **{"data": "a.txt", "out": "a.arpa"} | settings)
    assert list(Path().iterdir()) == [Path("a.txt")] and Path("a.txt").read_bytes() == text


def test_a_little_text_gets_no_perplexity_and_a_small_share_of_a_mixture(adaptkit):
    Path("general.txt").write_text("\n".join(LINES))
    Path("mine.srt").write_text("1\n00:00:01,000 --> 00:00:02,000\nANNA: Turn <i>21</i> on\n")
    Path("more.dic").write_text("Zoë Z OW IY\n")
    assert "perplexity" not in adaptkit("lm", data="general.txt", out="general.arpa")
    printed = adaptkit(
        "lm", data="mine.srt", out="a.arpa", base="general.arpa", extra_lexicon="more.dic"
    )
    assert "weight 0.001" in printed and "perplexity" not in printed
    assert set(read_grammar("a.arpa").words) == {"21", "Zoë", *" ".join(LINES).split()}
