"""sclite's syntax. The counts are those of ``sclite -D``."""

import contextlib
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rapidfuzz.distance import Levenshtein

from adaptkit import InputError, compare, score
from adaptkit.data import read_transcripts, write_trn


@pytest.fixture
def read(tmp_path):
    def read(text, name="a.trn"):
        (tmp_path / name).write_text(text)
        return read_transcripts(tmp_path / name)

    return read


@pytest.mark.parametrize(
    ("said", "heard", "counts"),
    [
        ("open { the / a } door { um / @ }", "open a door", (3, 0, 0, 0)),
        ("a (um) b", "a b", (3, 0, 0, 0)),
        ("a (um) b", "a UM b", (3, 0, 0, 0)),
        ("a (um) b", "a uh b", (3, 1, 0, 0)),
        ("a { um / @ } b", "a uh b", (2, 0, 0, 1)),
        ("a {x y/{ z / w }} b", "a w b", (3, 0, 0, 0)),
        ("a (um uh) b", "a b", (4, 0, 2, 0)),
        ("a @ b and/or", "a b and/or", (3, 0, 0, 0)),
    ],
)
def test_known_answers(read, said, heard, counts):
    result = score(read(f"{said} (u)"), {"u": heard})
    assert (result.words, result.substitutions, result.deletions, result.insertions) == counts


WORDS = st.lists(st.sampled_from("abc"), max_size=2)


@given(st.lists(st.lists(WORDS, min_size=1, max_size=3), max_size=4), WORDS, WORDS)
def test_the_errors_are_the_fewest_of_any_reading(read, slots, start, end):
    text = " ".join("{ " + " / ".join(" ".join(w) or "@" for w in own) + " }" for own in slots)
    readings = ([word for part in parts for word in part] for parts in product(*slots))
    fewest = min(Levenshtein.distance(reading, start + end) for reading in readings)
    assert score(read(f"{text} (u)"), {"u": start + end}).errors == fewest


@given(st.text("a {}/@()", max_size=12))
def test_any_line_gives_a_score_or_a_message(read, text):
    with contextlib.suppress(InputError):
        reference = read(f"{text} (u)")
        assert score(reference, reference).errors == 0


def test_systems_are_compared_though_they_choose_other_readings(read):
    reference = read("{ a / b c } d (u)")
    before, after = (score(reference, {"u": words}) for words in ("a x", "b c x"))
    assert compare(before, after).wer_difference.value == pytest.approx(100 / 3 - 50)


@pytest.mark.parametrize("text", ["a { b (u)", "a } b (u)"])
def test_a_stray_brace_is_named(read, text):
    with pytest.raises(InputError, match=r"line 1.*brace"):
        read(text)


def test_a_decoders_score_is_no_part_of_the_id(read, tmp_path):
    assert read("go left (u1 -1234)\n(null) (u2 0)") == {"u1": ("go", "left"), "u2": ()}
    assert list(read("go (u1 12)\ngo (u2 34)", "a.hyp")) == ["u1", "u2"]
    assert list(read("go (take 1)\ngo (take 2)", "a.hyp")) == ["take 1", "take 2"]
    with pytest.raises(InputError, match="an id and a score"):
        write_trn(tmp_path / "a.trn", {"u -1": ["go"]})
