import csv
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from praatio import textgrid

from adaptkit.data import (
    AudioArray,
    AudioFile,
    Corpus,
    Interval,
    Utterance,
    read_corpus,
    read_transcripts,
    write_ctm,
    write_manifest,
    write_textgrid,
    write_trn,
)
from adaptkit.errors import InputError


@pytest.mark.parametrize("name", ["m.csv", "m.tsv"])
def test_a_manifest_is_read_back(folder, name):
    corpus = Corpus(
        [
            Utterance("#1", AudioFile(folder / "anna/a.wav", 0.5, 1.25), "Zoë, A", ("été",)),
            Utterance("../up", AudioArray(np.linspace(-2, 2, 99), 8000), "'=x", ("=1+1", "b")),
        ]
    )
    write_manifest(corpus, folder / "out" / name)
    for old, new in zip(corpus, read_corpus(folder / "out" / name), strict=True):
        assert replace(new, audio=old.audio) == old
        np.testing.assert_array_equal(new.audio.read(), old.audio.read())
    assert len(list((folder / "out/m_audio").iterdir())) == 1
    rows = csv.reader((folder / "out" / name).read_text("utf-8").splitlines())
    assert not any(cell.startswith("=") for row in rows for cell in row)


@given(
    st.dictionaries(
        st.from_regex(r"[a-zé0-9_-]{1,4}( \([0-9]\))?", fullmatch=True),
        st.lists(st.text("abЖ九", min_size=1), max_size=3).map(tuple),
        max_size=3,
    )
)
def test_a_trn_file_is_read_back(tmp_path, transcripts):
    write_trn(tmp_path / "a.trn", transcripts)
    assert read_transcripts(tmp_path / "a.trn") == transcripts


def test_mistakes_in_trn_files_are_named(tmp_path):
    for text, message in ("a (1)\nb\n", "line 2.*no id"), ("a (1)\nb (1)\n", "line 2: duplicate"):
        (tmp_path / "a.trn").write_text(text)
        with pytest.raises(InputError, match=message):
            read_transcripts(tmp_path / "a.trn")
    with pytest.raises(InputError, match="brackets"):
        write_trn(tmp_path / "a.trn", {"a (b": ["one"]})


def test_a_textgrid_is_ordered_and_inside_the_file(tmp_path):
    words = [Interval("два", 0.3, 1.02), Interval('a"b', 0.1, 0.1 + 0.2)]
    write_textgrid(tmp_path / "a.TextGrid", 1.0, {"words": words, "phones": []})
    grid = textgrid.openTextgrid(str(tmp_path / "a.TextGrid"), includeEmptyIntervals=True)
    assert grid.tierNames == ("words", "phones")
    entries = [tuple(entry) for entry in grid.getTier("words").entries]
    assert entries == [(0, 0.1, ""), (0.1, 0.3, 'a"b'), (0.3, 1, "два")]
    with pytest.raises(InputError, match="overlaps"):
        write_textgrid(tmp_path / "a.TextGrid", 1.0, {"words": [*words, Interval("c", 0.2, 0.4)]})


def test_ctm(tmp_path):
    write_ctm(tmp_path / "a.ctm", {"u 1": [Interval("b", 0.5, 0.75), Interval("a", 0, 0.5, 0.9)]})
    assert (
        tmp_path / "a.ctm"
    ).read_text() == "u%201 1 0.000 0.500 a 0.900\nu%201 1 0.500 0.250 b\n"


@given(st.text("a2() ;\t\n", max_size=20))
def test_any_text_gives_transcripts_or_a_message(tmp_path, text):
    (tmp_path / "a.trn").write_text(text)
    try:
        lines = [line for line in map(str.strip, text.split("\n")) if line and line[:2] != ";;"]
        assert len(read_transcripts(tmp_path / "a.trn")) == len(lines)
    except InputError as error:
        assert "a.trn, line" in str(error)


@given(st.lists(st.text("aB é;-_1", min_size=1, max_size=3), unique=True, min_size=1))
def test_ctm_follows_the_rules_of_sclite(tmp_path, names):
    """Five or six fields, no comment, and the order of ``LC_ALL=C sort -k1,1 -k2,2 -k3,3n``."""
    words = [Interval("b c", 10, 11, 0.5), Interval("a", 9.5, 10)]
    write_ctm(tmp_path / "a.ctm", dict.fromkeys(names, words))
    rows = [line.split() for line in (tmp_path / "a.ctm").read_bytes().splitlines()]
    assert [len(row) for row in rows] == [5, 6] * len(names)
    assert rows == sorted(rows, key=lambda row: (row[0], row[1], float(row[2])))
    assert not any(row[0].startswith(b";;") for row in rows)
