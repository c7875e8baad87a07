import contextlib

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from praatio import textgrid

from adaptkit import InputError
from adaptkit.data import read_corpus, read_transcripts


def save(path, tiers, form="long_textgrid", points=False):
    grid = textgrid.Textgrid(0, 2)
    for name, entries in tiers.items():
        grid.addTier(textgrid.IntervalTier(name, entries, 0, 2))
    if points:
        grid.addTier(textgrid.PointTier("tones", [(1, "H*")], 0, 2))
    grid.save(str(path), form, includeBlankSpaces=True)
    return path


def summary(corpus):
    return [(u.speaker, u.text, u.audio.start, u.audio.end) for u in corpus]


TALK = {"Zoë": [(0, 0.5, 'She said "no"'), (1, 2, "one\ntwo")], "Li": [(0, 0.5, "xmin = 1")]}


@pytest.mark.parametrize("form", ["long_textgrid", "short_textgrid"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("name", ["anna", "anna/a.wav", "anna/a.TextGrid"])
def test_a_tier_is_a_speaker_and_an_interval_an_utterance(folder, form, encoding, name, caplog):
    path = save(folder / "anna/a.TextGrid", TALK, form, points=True)
    path.write_text(path.read_text("utf-8"), encoding)
    corpus = read_corpus(folder / name)
    said = [(speaker, text, a, b) for speaker, own in TALK.items() for a, b, text in own]
    assert summary(corpus) == [said[0], said[2], said[1]]
    assert corpus[1].id == "a-Li-0000000-0000500" and {u.recording for u in corpus} == {"a"}
    assert read_transcripts(folder / name) == {u.id: u.words for u in corpus}
    assert "leaving out the tiers tones" in caplog.text


def test_an_aligners_tiers_are_no_speakers(folder):
    words = [(0.2, 0.5, "one"), (0.5, 1, "<untranscribed>"), (1, 1.5, "two")]
    save(folder / "anna/a.TextGrid", {"words": words, "phones": [(0.2, 0.3, "W")]})
    assert summary(read_corpus(folder / "anna")) == [("anna", "one two", None, None)]
    save(folder / "anna/a.TextGrid", {"Li - words": words, "Li - phones": words})
    assert summary(read_corpus(folder / "anna")) == [("Li", "one two", 0.2, 1.5)]


def test_two_tiers_of_a_stereo_file_have_a_channel_each(folder, caplog):
    soundfile.write(folder / "anna/a.wav", np.zeros((16000, 2)), 8000)
    save(folder / "anna/a.TextGrid", TALK)
    assert [u.audio.channel for u in read_corpus(folder / "anna")] == [0, 1, 0]
    assert "left channel" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"Li"', '"Zoë"', r"line \d+: two tiers"),
        ("size = 2", "size = 3", "missing|ends too soon"),
        ("size = 2", "size = 1", "more than the sizes"),
        ('"TextGrid"', '"Pitch"', "line 2: this is not a TextGrid"),
        ("xmin = 1 ", "xmin = 0.2 ", "starts before the last has ended"),
    ],
)
def test_mistakes_are_named(folder, old, new, message):
    path = save(folder / "anna/a.TextGrid", TALK)
    path.write_text(path.read_text("utf-8").replace(old, new, 1), "utf-8")
    with pytest.raises(InputError, match=message):
        read_corpus(path)


@given(st.lists(st.text('a é"\n1=![]', min_size=1).map(lambda s: f"a{s}a"), min_size=1, max_size=4))
def test_what_praatio_saves_is_read_back(folder, labels):
    entries = [(n / 2, n / 2 + 0.4, label) for n, label in enumerate(labels)]
    path = save(folder / "anna/a.TextGrid", {"s": entries})
    assert summary(read_corpus(path)) == [("s", text, a, b) for a, b, text in entries]


@given(st.integers(0, 500), st.integers(0, 8), st.text('"\n 19.-e!=', max_size=4))
def test_a_damaged_textgrid_gives_a_corpus_or_a_message(folder, start, size, patch):
    path = save(folder / "anna/a.TextGrid", TALK, "short_textgrid")
    text = path.read_text("utf-8")
    path.write_text(text[: start % len(text)] + patch + text[start % len(text) + size :], "utf-8")
    with contextlib.suppress(InputError):
        assert all(len(u.audio.read()) for u in read_corpus(path))
