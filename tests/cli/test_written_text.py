"""Aligning text as people write it, and giving it back as it was."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from praatio import textgrid

from adaptkit import AcousticModel, InputError, Recognizer
from adaptkit.data import an4, read_corpus
from adaptkit.data.formats.subtitles import read_cues
from adaptkit.data.formats.timed_text import clock
from adaptkit.recognition import Aligner
from experiments import mishaps


@pytest.fixture
def cues(digits, adaptkit):
    """Of talk.wav: each utterance's true times, and its words."""
    speech = digits.train[:4]
    soundfile.write("talk.wav", mishaps.as_one(speech).audio.read(), 8000)
    times = mishaps.word_times(speech, {each.id: each.audio for each in speech}).values()
    return [(own[0].start_seconds, own[-1].end_seconds, [w.label for w in own]) for own in times]


@pytest.mark.parametrize(
    ("suffix", "encoding"), [("srt", "cp1252"), ("srt", "utf-16"), ("vtt", "utf-8-sig")]
)
def test_late_subtitles_are_corrected_and_no_other_byte_changes(
    adaptkit, files, cues, suffix, encoding
):
    web, texts = (
        suffix == "vtt",
        [f"- <i>{w[0].title()}</i>…\r\n{' '.join(w[1:])}!" for *_, w in cues],
    )
    texts[1] = f"ZOË: {texts[1]}"
    rows = [(1.04 * a + 5, 1.04 * b + 5, text) for (a, b, _), text in zip(cues, texts, strict=True)]
    rows.insert(2, (rows[1][1], rows[2][0], "[music]"))
    content = "WEBVTT\r\n\r\nNOTE one two\r\n\r\n" * web + "".join(
        f"{n}\r\n{clock(a, web)} --> {clock(b, web)}{' line:0' * web}\r\n{text}\r\n\r\n"
        for n, (a, b, text) in enumerate(rows, 7)
    )
    (path := Path(f"talk.{suffix}")).write_bytes(content.encode(encoding))
    assert "1 ok" in adaptkit(
        "align", model=files / "model", data="talk.wav", out=path, encoding="cp1252"
    )
    assert Path(f"{path}.backup-1").read_bytes() == content.encode(encoding)
    blanked = (
        re.sub(r"\d\d:\d\d:\d\d.\d+", "", t) for t in (content, path.read_bytes().decode(encoding))
    )
    assert len(set(blanked)) == 1
    found = read_cues(path, "cp1252")
    assert found[1].end_seconds == found.pop(2).start_seconds
    np.testing.assert_allclose([cue[:2] for cue in found], [cue[:2] for cue in cues], atol=0.1)
    other = Path("other.srt" if web else "other.vtt")
    adaptkit("align", model=files / "model", data=path, out=other, encoding="cp1252")
    assert [cue.text for cue in read_cues(other, None)] == [
        c.text for c in read_cues(path, "cp1252")
    ]


def test_labels_take_no_time_and_the_words_keep_their_spelling(adaptkit, files, cues):
    lines = [f"“{' '.join(words).capitalize()},”" for *_, words in cues]
    Path("talk.txt").write_text(
        "HOST: [00:00:01] {}\nSpeaker 2: (laughs) {}\nQ: {}\nA: {}".format(*lines)
    )
    for out in "grids", "a.jsonl", "a.srt":
        assert "1 ok" in adaptkit("align", model=files / "model", data="talk.wav", out=out)
    written, grid = " ".join(lines).split(), textgrid.openTextgrid("grids/talk.TextGrid", False)
    assert [each.label for each in grid.getTier("written")] == written
    assert [each.label for each in grid.getTier("words")] == [w for *_, own in cues for w in own]
    assert json.loads(Path("a.jsonl").read_text())["text"].split() == written
    assert " ".join(cue.text for cue in read_cues(Path("a.srt"), None)).split() == written
    adaptkit("recognize", model=files / "model", data="talk.wav", out="a.txt", format="text")
    assert Path("a.txt").read_text() == " ".join(w for *_, own in cues for w in own) + "\n"


def test_a_broken_time_is_named_and_matters_only_where_a_transcript_is_needed(cues):
    Path("talk.srt").write_text(
        "1\n00:00:01,000 --> 00:00:02,000\nOne\n\n2\n00:00:0x,000 --> 5\nTwo\n"
    )
    with pytest.raises(InputError, match=r"talk\.srt, line 6: write the times"):
        read_corpus("talk.wav")
    assert read_corpus("talk.wav", need_text=False)[0].words is None


@settings(max_examples=25)
@given(st.text(max_size=30) | st.text("0123456789/:$().[]<> \n", max_size=30))
def test_no_text_stops_an_alignment(digits, digit_model, text):
    utterance = replace(digits.train[0], words=f"one {text} two")
    (found,) = Aligner(Recognizer(digit_model), any_word=True).align([utterance]).values()
    assert len(found.written_intervals) == len(found.hypothesis)


def test_written_forms_of_real_speech_are_timed_as_their_words_are(corpora):
    speech = {" ".join(u.words): u for u in an4(corpora / "an4").test}
    aligner = Aligner(Recognizer(AcousticModel.load("english")))
    for spoken, written in WRITTEN.items():
        both = speech[spoken], replace(speech[spoken], id="written", words=written)
        plain, found = aligner.align(both).values()
        assert found.verdict == "ok" and not found.unread
        ours, theirs = (
            np.array([(w.start_seconds, w.end_seconds) for w in each.word_intervals]).ravel()
            for each in (found, plain)
        )
        assert np.abs(ours[:, None] - theirs).min(1).max() <= 0.05
        assert ours[[0, -1]] == pytest.approx(theirs[[0, -1]], abs=0.05)


WRITTEN = {
    "MAY SECOND NINETEEN SIXTY FIVE": "Q: May 2, 1965",
    "JUNE EIGHTEENTH NINETEEN SIXTY EIGHT": "[00:00:01] 6/18/1968 (laughs)",
    "ERASE E D Z E FIFTY SIX": "Erase EDZE&nbsp;56.",
    "TWELVE THIRTY THREE": "Speaker 2: <i>$12.33</i>",
    "ENTER TWENTY ONE": "En-\nter XXI",
}
