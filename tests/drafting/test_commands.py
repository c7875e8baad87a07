"""``draft=`` in each command, with a script in Whisper's place."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from adaptkit import AcousticModel, InputError, Profile, read_corpus
from adaptkit.cli import drafts
from adaptkit.data import Interval, write_manifest
from adaptkit.data.formats.timed_text import write_subtitles
from tests.cli.conftest import adaptkit, files  # noqa: F401
from tests.drafting.test_drafter import Script, said


@pytest.fixture
def run(adaptkit, files, digits, monkeypatch):  # noqa: F811
    """Of four utterances, only the first has a transcript."""
    speech = digits.train[:4]
    write_manifest(speech[:1] + (replace(each, words=None) for each in speech[1:]), "a.csv")

    def call(command, *texts, **settings):
        monkeypatch.setattr(drafts, "Whisper", lambda *_, words: Script(*texts))
        given = {"model": files / "model", "data": "a.csv", "draft": "any/whisper"} | settings
        return adaptkit(command, **given)

    return call


def test_recognize_counts_what_it_drops_and_marks_what_is_missing(run, digits):
    speech = digits.train[:4]
    printed = run("recognize", "six? " * 12 + said(*speech[:3]).title(), out="a.jsonl")
    rows = list(map(json.loads, Path("a.jsonl").read_text().splitlines()))
    assert [row["text"] for row in rows] == [*(said(each).title() for each in speech[:3]), ""]
    assert ["untranscribed" in row for row in rows] == [False, False, False, True]
    assert "Dropped 12 word(s)" in printed and f"speech: {speech[3].id} from" in printed
    assert "leave out grammar" in run("recognize", out="a.trn", nbest=2, status=1)


def test_align_adapt_and_train_draft_only_what_has_no_transcript(run, digits):
    speech = digits.train[:4]
    assert "4 ok" in run("align", said(*speech[1:]), out="grids")
    words = [line.split()[4] for line in Path("grids/words.ctm").read_text().splitlines()]
    assert words == said(*speech).split()
    run("adapt", said(*speech[1:]), out="some")
    run("adapt", said(*speech), out="all", supervised=False)
    run("adapt", said(*speech[:2]), out="half", supervised=False)
    some, every, half = (
        Profile.load(next(Path(n).glob("*.safetensors"))).frames for n in ("some", "all", "half")
    )
    assert half < 0.7 * every and every == pytest.approx(some, rel=0.2)
    quick = {"recipe.iterations": 1, "recipe.em.gaussians": 1, "recipe.adaptation": "null"}
    run("train", *map(said, speech[1:]), out="new", model="null", **quick)
    assert set(AcousticModel.load("new").lexicon) == set(said(*speech).split())


SEGMENTS = [{"start": 0.0, "end": 1.0, "text": " One, two."}, {"start": 1, "end": 2, "text": " 3!"}]


@pytest.mark.parametrize(
    "saved",
    [
        {"text": " One, two. 3!", "segments": SEGMENTS, "language": "en"},
        {"segments": SEGMENTS, "word_segments": [{"word": "3!"}]},
        SEGMENTS,
        {"model": {}, "transcription": [{"offsets": {}, "text": s["text"]} for s in SEGMENTS]},
        {"text": " One, two. 3!"},
    ],
)
@pytest.mark.parametrize("name", ["talk.json", "talk.wav.json"])
def test_whispers_json_is_a_transcript(tmp_path, digits, saved, name):
    write_manifest(digits.train[:1], tmp_path / "old/a.csv")
    (folder := tmp_path / "new").mkdir()
    next(tmp_path.glob("old/*/*.wav")).rename(folder / "talk.wav")
    (folder / name).write_text(json.dumps(saved, indent=1), "utf-8-sig")
    for path in folder, folder / name, folder / "talk.wav":
        (utterance,) = read_corpus(path)
        assert (utterance.id, utterance.written.split()) == ("talk", ["One,", "two.", "3!"])
    (folder / name).write_text('{\n"segments": [{"start"')
    with pytest.raises(InputError, match=r"json, line 2: this is not valid JSON"):
        read_corpus(folder)
    (folder / name).write_text('{"microphone": "left"}')
    assert read_corpus(folder, need_text=False)[0].words is None


def test_a_cue_ends_with_its_sentence(tmp_path):
    labels = ["Yes.", "Ask", "Dr.", "Lee", "now.", "She", "knows."]
    words = [Interval(label, 0.5 * n, 0.5 * n + 0.5) for n, label in enumerate(labels)]
    write_subtitles(tmp_path / "a.srt", words, web=False)
    assert (tmp_path / "a.srt").read_text().splitlines()[2::4] == [
        "Yes. Ask Dr. Lee now.",
        "She knows.",
    ]
