"""Listings of segments as Kaldi, Lhotse and NIST's tools leave them, and files that fail."""

import json

import numpy as np
import pytest
import soundfile

from adaptkit import InputError
from adaptkit.data import read_corpus, read_transcripts
from adaptkit.evaluation import score


def test_kaldi_forgives_half_a_second(folder, caplog):
    (folder / "wav.scp").write_text("r anna/a.wav\n")
    (folder / "segments").write_text("u r 1.0 2.4\n")
    (utterance,) = read_corpus(folder, need_text=False)
    assert (utterance.audio.start, utterance.audio.seconds) == (1, 1)
    assert "segments, line 1: the segment ends a little after" in caplog.text
    (folder / "segments").write_text("u r 1.0 2.6\n")
    with pytest.raises(InputError, match=r"segments, line 1: the segment ends at 2\.600"):
        read_corpus(folder, need_text=False)


def test_windows_share_a_supervision_and_some_have_none(folder, caplog):
    source = {"type": "file", "channels": [0], "source": "anna/a.wav"}

    def write(*starts):
        cuts = [
            {"id": f"r-{n}", "start": n / 2, "duration": 0.5, "channel": 0}
            | {"recording": {"id": "r", "sources": [source]}}
            | {"supervisions": [] if start is None else [said | {"start": start}]}
            for n, start in enumerate(starts)
        ]
        (folder / "cuts.jsonl").write_text("\n".join(map(json.dumps, cuts)))
        return folder / "cuts.jsonl"

    said = {"id": "u", "duration": 0.4, "text": "hello there", "speaker": "s"}
    (utterance,) = read_corpus(path := write(0.3, -0.2, None, None))
    assert (utterance.audio.start, utterance.audio.end) == pytest.approx((0.3, 0.7))
    assert "2 cut(s) have no supervision, and are left out" in caplog.text
    assert [u.id for u in read_corpus(path, need_text=False)] == ["u", "r-2", "r-3"]
    assert read_transcripts(path) == {"u": ("hello", "there"), "r-2": (), "r-3": ()}
    with pytest.raises(InputError, match="duplicate id 'u'"):
        read_corpus(write(0.0, 0.1))


STM = """;; LABEL "O" "Overall" "All"
call A anna 0.0 1.0 <o,f0,female> the(2) { colour / color } (uh)
call A inter_segment_gap 1.0 1.2 <o,,unknown>
call B boris 0.5 1.5 <unk> yes
call A anna 1.2 1.4 IGNORE_TIME_SEGMENT_IN_SCORING
call 1 anna 1.5 2.2 <o> no
"""


@pytest.mark.parametrize("named", ["stm/call.stm", "."])
def test_stm(tmp_path, named):
    for name in ("stm", "sph"):
        (tmp_path / name).mkdir()
    (tmp_path / "stm/call.stm").write_text(STM)
    soundfile.write(
        tmp_path / "sph/call.sph", np.tile([0.25, -0.5], (16000, 1)), 8000, format="NIST"
    )
    corpus = read_corpus(tmp_path / named)
    assert [(u.speaker, u.audio.read()[0], u.audio.seconds, " ".join(u.words)) for u in corpus] == [
        ("anna", 0.25, 1, "the colour uh"),
        ("boris", -0.5, 1, "<unk> yes"),
        ("anna", 0.25, 0.5, "no"),
    ]
    heard = {u.id: u.words for u in corpus} | {corpus[0].id: ("the", "color")}
    assert score(read_transcripts(tmp_path / named), heard).wer == 0


def test_a_short_stm_line_is_named(tmp_path):
    (tmp_path / "a.stm").write_text(STM + "call A 0.0 1.0\n")
    with pytest.raises(InputError, match=r"a\.stm, line 7: expected a file, a channel"):
        read_transcripts(tmp_path / "a.stm")


def test_files_that_cannot_be_read_can_be_listed_and_left_out(folder):
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, 80000)
    soundfile.write(path := folder / "anna/damaged.flac", noise, 8000)
    path.write_bytes(path.read_bytes()[:60000] + bytes(9000) + path.read_bytes()[69000:])
    soundfile.write(folder / "anna/nan.wav", noise * np.nan, 8000, "FLOAT")
    (folder / "anna/empty.wav").touch()
    (folder / "boris/b.lab").write_bytes(b"caf\xe9")
    corpus = read_corpus(folder, need_text=False, failures=(failures := {}))
    assert [u.id for u in corpus] == ["a"]
    causes = {"damaged": "is corrupt", "empty": "is empty", "nan": "NaN", "b": "b.lab, line 1"}
    assert all(causes.pop(name) in cause for name, cause in failures.items()) and not causes
    with pytest.raises(InputError, match=r"(?s)empty\.wav.*b\.lab"):
        read_corpus(folder, need_text=False)


def test_speaker_names_all_the_speech(folder, caplog):
    assert read_corpus(folder, need_text=False, speaker="cleo").speakers == ("cleo",)
    assert "anna, boris, who all count as cleo" in caplog.text
