"""The commands on long recordings and imperfect transcripts."""

import csv
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
from praatio import textgrid

from adaptkit import Corpus
from adaptkit.data import Interval, write_manifest, write_textgrid
from adaptkit.data.formats.timed_text import write_subtitles
from adaptkit.models import load_profiles
from experiments import mishaps


@pytest.fixture
def talk(digits, adaptkit):
    """Four utterances as one file, and its words with their true times."""
    speech = digits.train[:4]
    write_manifest(Corpus([replace(mishaps.as_one(speech), id="talk")]), "talk.csv")
    times = mishaps.word_times(speech, {each.id: each.audio for each in speech})
    return [word for own in times.values() for word in own]


def test_word_times_with_confidences(adaptkit, files, talk):
    common = {"model": files / "model", "data": "talk.csv"}
    adaptkit("recognize", **common, out="a.ctm")
    adaptkit("recognize", **common, out="a.txt", format="jsonl", method="map")
    lines = [line.split() for line in Path("a.ctm").read_text().splitlines()]
    row = json.loads(Path("a.txt").read_text())
    assert (row["id"], row["text"]) == ("talk", " ".join(word.label for word in talk))
    for found in (
        [Interval(w, float(a), float(a) + float(d), float(c)) for _, _, a, d, w, c in lines],
        [Interval(w["word"], w["start"], w["end"], w["confidence"]) for w in row["words"]],
    ):
        assert mishaps.count_off(found, talk) == 0
        assert all(0.5 < word.confidence <= 1 for word in found)
    assert "format must be" in adaptkit("recognize", **common, out="a", format="doc", status=1)


def test_recordings_without_text_become_textgrids(adaptkit, files, talk):
    model = {"model": files / "model"}
    assert "supervised=false" in adaptkit("adapt", **model, data="talk_audio", out="p", status=1)
    assert "format=manifest" in adaptkit("align", **model, data="talk_audio", out="g", status=1)
    adaptkit("recognize", **model, data="talk_audio", out="draft.csv", format="manifest")
    adaptkit("align", **model, data="draft.csv", out="grids")
    lines = [line.split() for line in Path("grids/words.ctm").read_text().splitlines()]
    found = [Interval(word, float(a), float(a) + float(d)) for _, _, a, d, word, _ in lines]
    assert len(found) == len(talk) and mishaps.count_off(found, talk) == 0


def test_subtitles_place_segments_in_their_recordings(adaptkit, files, digits, talk):
    cut, other = digits.train[0].audio.seconds, min(files.glob("test_audio/*"))
    rows = [f"b,talk_audio/talk.wav,{cut},", f"a,talk_audio/talk.wav,0,{cut}", f'c,"{other}",,']
    Path("parts.csv").write_text("\n".join(["id,audio,start,end", *rows]))
    adaptkit("recognize", model=files / "model", data="talk.csv", out="whole.srt")
    adaptkit("recognize", model=files / "model", data="parts.csv", out="s.srt")
    assert Path("s.c.srt").exists()
    for text in (Path("whole.srt").read_text(), Path("s.b.srt").read_text()):
        assert re.findall("[a-z]+", text) == [word.label for word in talk]
        last = float(re.findall(r"--> 00:00:(\S+)", text)[-1].replace(",", "."))
        assert last == pytest.approx(talk[-1].end_seconds, abs=0.1)


def test_cues_end_at_pauses_and_hold_only_text(tmp_path):
    words = [Interval("<i>", 0.5, 1), Interval("R&D", 1, 1.25)]
    words += [Interval("abcdefghi", 3599 + n / 4, 3599.25 + n / 4) for n in range(9)]
    write_subtitles(tmp_path / "a.vtt", words, web=True)
    write_subtitles(tmp_path / "a.srt", words[:2], web=False)
    line = " ".join(["abcdefghi"] * 4)
    assert (tmp_path / "a.vtt").read_text() == (
        "WEBVTT\n\n1\n00:00:00.500 --> 00:00:01.250\n&lt;i&gt; R&amp;D\n\n"
        f"2\n00:59:59.000 --> 01:00:01.000\n{line}\n{line}\n\n"
        "3\n01:00:01.000 --> 01:00:01.250\nabcdefghi\n\n"
    )
    assert (tmp_path / "a.srt").read_text() == "1\n00:00:00,500 --> 00:00:01,250\n[i] R&D\n\n"


def test_an_utterance_with_no_voice_is_named(adaptkit, files, digits):
    write_manifest(Corpus([mishaps.with_samples(digits.test[0], np.zeros(24000))]), "a.csv")
    printed = adaptkit("recognize", model=files / "model", data="a.csv", out="a.trn")
    assert f"(no voice): {digits.test[0].id}" in printed
    assert Path("a.trn").read_text() == f"({digits.test[0].id})\n"


@pytest.mark.parametrize("method", [(), ("method=auto",)])
def test_align_gives_verdicts_worst_first(adaptkit, files, digits, digit_model, method):
    right, *rest = digits.train[:8]
    wrong = max(rest, key=lambda each: len(each.words))
    others = [word for word in digit_model.lexicon if word not in wrong.words]
    partial = replace(mishaps.as_one(digits.train[:3]), id="=part")
    partial = replace(partial, words=partial.words[len(right.words) :])
    write_manifest(Corpus([right, partial, replace(wrong, words=others[:5])]), "a.csv")
    printed = adaptkit("align", *method, model=files / "model", data="a.csv", out="o")
    rows = list(csv.DictReader(Path("o/verdicts.csv").read_text().splitlines()))
    expected = [(wrong.id, "mismatch"), ("'=part", "partial"), (right.id, "ok")]
    assert [(row["id"], row["verdict"]) for row in rows] == expected
    assert f"{wrong.id}: the transcript does not fit" in printed
    entries = textgrid.openTextgrid("o/=part.TextGrid", False).getTier("words").entries
    assert [entry.label for entry in entries] == ["<untranscribed>", *partial.words]


def test_adapt_cuts_up_a_transcript_with_tags(adaptkit, files, digits):
    whole = mishaps.as_one(digits.train[:4])
    write_manifest(Corpus([replace(whole, words=("<unk>", *whole.words[1:]))]), "a.csv")
    adaptkit("adapt", model=files / "model", data="a.csv", out="p")
    assert 0.5 < load_profiles("p")[whole.speaker].frames / (100 * whole.audio.seconds) < 1


def test_a_textgrid_of_two_speakers_comes_back_as_one(adaptkit, files, digits):
    speech, tiers, start = digits.train[::12], {"Li": [], "Zoë": []}, 0.0
    for turn, each in enumerate(speech):
        own = Interval(" ".join(each.words), start, start := start + each.audio.seconds)
        tiers[["Li", "Zoë"][turn % 2]].append(own)
    Path("talks").mkdir()
    soundfile.write("talks/a.wav", np.concatenate([each.audio.read() for each in speech]), 8000)
    write_textgrid("talks/a.TextGrid", start, tiers)
    adaptkit("align", model=files / "model", data="talks", out="grids")
    (path,) = Path("grids").glob("*.TextGrid")
    grid = textgrid.openTextgrid(str(path), False)
    assert grid.tierNames[:4] == ("Li - words", "Li - phones", "Zoë - words", "Zoë - phones")
    assert grid.tierNames[4:] == ("Li - written", "Zoë - written")
    assert (path.stem, grid.maxTimestamp) == ("a", pytest.approx(start))
    pairs = zip(speech[1::2], tiers["Zoë"], strict=True)
    truth = [
        (w.label, own.start_seconds + w.start_seconds)
        for u, own in pairs
        for w in u.audio.word_intervals
    ]
    found = [
        (word.label, pytest.approx(word.start, abs=0.1)) for word in grid.getTier("Zoë - words")
    ]
    assert found == truth
    assert "would be lost" in adaptkit(
        "align", model=files / "model", data="talks", out="talks", status=1
    )
