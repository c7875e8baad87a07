"""No command destroys what a person made, however it is called or stopped."""

import csv
import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from adaptkit import atomic
from adaptkit.adaptation import Auto
from adaptkit.cli import textgrid_folder
from adaptkit.data import read_transcripts
from adaptkit.models import load_profiles
from adaptkit.recognition import Recognizer


@pytest.fixture
def run(adaptkit, files, digits):
    """Commands with the digit model, beside a folder anna/ of recordings with .lab files."""
    Path("anna").mkdir()
    for name, utterance in zip("abc", digits.train, strict=False):
        soundfile.write(f"anna/{name}.wav", utterance.audio.read(), 8000)
        Path(f"anna/{name}.lab").write_text(" ".join(utterance.words))
    return lambda command, **settings: adaptkit(
        command, **{"model": files / "model", "data": "anna"} | settings
    )


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def states(folder):
    with (Path(folder) / "verdicts.csv").open() as file:
        return {row["id"]: row["textgrid"] for row in csv.DictReader(file)}


def edit(path):
    Path(path).write_text(edited := Path(path).read_text().replace("xmin = 0 ", "xmin = 0.0 ", 1))
    return edited


def test_silence_leaves_a_good_profile_as_it_is(run):
    run("adapt", out="p")
    before = contents("p")
    soundfile.write("quiet.wav", np.zeros(16000), 8000)
    given = {"data": "quiet.wav", "speaker": "anna", "supervised": False, "out": "p"}
    assert "no profile is changed" in run("adapt", **given, status=1)
    assert "Saved 0" in run("adapt", **given, profiles="p")
    shutil.copytree("anna", "both/boris")
    Path("both/anna").mkdir()
    shutil.copy("quiet.wav", "both/anna")
    assert "Saved 1" in run("adapt", data="both", supervised=False, out="p")
    assert contents("p").keys() - before.keys() == {"boris.safetensors"}
    assert before.items() <= contents("p").items()


@pytest.mark.parametrize("command", ["adapt", "listen"])
def test_a_profile_that_is_not_continued_is_kept(run, command):
    run("adapt", out="p", device="cpu")  # A GPU's sums would differ in their last bits.
    assert "warning" not in run("adapt", out="p", device="cpu")  # The very same profile again.
    (before,) = contents("p").values()
    given = {"data": "anna/a.wav", "speaker": "anna", "method": "auto"}
    assert "profiles=p/anna.safetensors.backup-1" in run(command, **given, out="p")
    assert contents("p")["anna.safetensors.backup-1"] == before
    run(command, **given, profiles="p/anna.safetensors.backup-1", out="q")
    run(command, **given, profiles="q", out="q")
    assert list(contents("q")) == ["anna.safetensors"] and len(contents("p")) == 2
    assert load_profiles("q")["anna"].frames > load_profiles("p")["anna"].frames


def test_the_second_of_two_updates_at_once_is_refused(run, monkeypatch):
    run("adapt", out="p")
    adapt, first = Auto.adapt, {}

    def overtaken(*arguments, **settings):
        made = adapt(*arguments, **settings)
        adapt(*arguments[:2], arguments[2][:1], made)["anna"].save("p/anna.safetensors")
        first.update(contents("p"))
        return made

    monkeypatch.setattr(Auto, "adapt", overtaken)
    assert "Another run has changed" in run("adapt", profiles="p", out="p", status=1)
    assert first.items() < contents("p").items()
    assert load_profiles("p/anna.safetensors.refused-1")["anna"].frames


@pytest.mark.parametrize("labs", [False, True])
def test_align_refuses_to_write_over_corrected_textgrids(run, labs):
    run("align", out="anna")
    edit("anna/b.TextGrid")
    for path in () if labs else Path("anna").glob("*.lab"):
        path.unlink()
    before = contents("anna")
    assert "would destroy" in run("align", model="none", out="anna", status=1)
    assert contents("anna") == before


@pytest.mark.parametrize("out", ["anna/a.wav", "anna/b.lab", "link.trn"])
@pytest.mark.parametrize("command", ["recognize", "lm", "score"])
def test_no_file_of_the_data_is_written_over(run, adaptkit, command, out):
    os.link("anna/c.lab", "link.trn")
    before = contents("anna")
    given = {"ref": "anna", "hyp": "anna"} if command == "score" else {"data": "anna"}
    call = run if command == "recognize" else adaptkit
    assert "would destroy" in call(command, **given, out=out, status=1)
    assert contents("anna") == before


def test_a_recording_can_be_recognised_into_the_same_file_again(run):
    Path("anna/a.lab").unlink()
    for _ in range(2):
        assert "warning" not in run("recognize", data="anna/a.wav", out="anna/a.txt")


def test_an_edited_output_is_kept_and_an_unedited_one_is_replaced(run):
    run("align", out="first")
    Path("first").rename("out")
    edited, names = edit("out/b.TextGrid"), set(contents("out"))
    shutil.copy("anna/c.wav", "anna/a.wav")
    shutil.copy("anna/c.lab", "anna/a.lab")
    assert "kept as out/b.TextGrid.backup-1" in run("align", out="out")
    assert set(contents("out")) == {*names, "b.TextGrid.backup-1"}
    assert Path("out/b.TextGrid.backup-1").read_text() == edited
    assert contents("out")["a.TextGrid"] == contents("out")["c.TextGrid"]
    for number in (1, 2):
        Path("a.srt").write_text(f"correction {number}")
        run("recognize", data="anna/a.wav", out="a.srt")
        assert Path(f"a.srt.backup-{number}").read_text() == f"correction {number}"


def test_one_unreadable_file_stops_no_other(run):
    run("align", out="grids")
    Path("anna/b.wav").write_bytes(b"not audio")
    for command, out in ("recognize", "a.trn"), ("align", "grids"), ("adapt", "p"):
        assert "b.wav is corrupt" in run(command, out=out, status=1).partition("error:")[2]
    assert list(read_transcripts("a.trn")) == ["a", "c"] and load_profiles("p")["anna"].frames
    assert states("grids") == {"a": "current", "b": "older", "c": "current"}


@pytest.mark.parametrize("stop", ["SIGTERM", "full disk"])
def test_a_stopped_align_is_clean_and_says_what_is_current(run, monkeypatch, stop):
    run("align", out="out")
    names, write, meanwhile = set(contents("out")), textgrid_folder.write_textgrid, []

    def interrupted(path, *arguments):
        meanwhile.append(states("out"))
        if path.stem == "b":
            with atomic.atomic_file(path):
                if stop == "full disk":
                    raise OSError(errno.ENOSPC, "No space left on device")
                signal.raise_signal(signal.SIGTERM)
        write(path, *arguments)

    monkeypatch.setattr(textgrid_folder, "write_textgrid", interrupted)
    printed = run("align", out="out", status=143 if stop == "SIGTERM" else 1)
    assert ("b.TextGrid cannot be written: No space left" in printed) == (stop == "full disk")
    assert set(meanwhile[0].values()) == {"pending"}  # All that SIGKILL would leave.
    second = "current" if stop == "SIGTERM" else "older"
    assert states("out") == {"a": "current", "b": second, "c": "older"}
    assert set(contents("out")) == names


def test_sigterm_in_the_middle_of_a_file_leaves_the_old_one(run, monkeypatch):
    run("recognize", out="out/a.trn")
    before = contents("out")
    monkeypatch.setattr(Path, "replace", lambda *_: signal.raise_signal(signal.SIGTERM))
    run("recognize", data="anna/a.wav", out="out/a.trn", status=143)
    assert contents("out") == before and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_what_a_killed_process_was_writing_is_removed(run):
    Path("out").mkdir()
    script = "import os, adaptkit.atomic as a\nwith a.atomic_file('out/x'): os._exit(0)"
    subprocess.run([sys.executable, "-c", script], check=True)
    (abandoned,) = Path("out").iterdir()
    with atomic.atomic_file("out/y") as in_use:
        run("recognize", out="out/a.trn")
        assert in_use.exists() and not abandoned.exists()


def test_one_profile_or_a_speaker_serves_a_loose_recording(run, monkeypatch):
    run("adapt", out="p")
    shutil.copy("anna/a.wav", "talk.wav")
    adapted, used = Recognizer.adapted, []
    monkeypatch.setattr(
        Recognizer, "adapted", lambda self, profile: used.append(profile) or adapted(self, profile)
    )
    given = {"data": "talk.wav", "out": "a.trn"}
    run("recognize", **given, profiles="p/anna.safetensors")
    run("recognize", **given, profiles="p", speaker="anna")
    assert "give speaker=" in run("recognize", **given, profiles="p")
    assert [profile and profile.speaker for profile in used] == ["anna", "anna", None]


@pytest.mark.parametrize("command", ["recognize", "align", "train"])
def test_a_bad_phone_gets_its_file_and_line(run, digit_model, command):
    bad = Path("anna/a.lab").read_text().split()[0]
    lines = [f"{word} {'XX' if word == bad else word}" for word in digit_model.lexicon]
    Path("words.dic").write_text("\n".join(lines))
    expected = f"words.dic, line {lines.index(f'{bad} XX') + 1}: the model has no unit 'XX'"
    assert expected in run(command, lexicon="words.dic", out="out", status=1)
