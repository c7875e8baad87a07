import io
import json
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from adaptkit.models import load_profiles


@pytest.fixture(scope="module")
def sentences(digits):
    return digits.train[:4]


@pytest.fixture(scope="module")
def samples(sentences):
    parts = [np.pad(each.audio.read(), (0, 8000)) for each in sentences]
    return [(32767 * part).astype("<i2") for part in parts]


@pytest.fixture
def piped(monkeypatch):
    def put(content):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(content))))

    return put


def words(printed):
    rows = [json.loads(line) for line in printed.splitlines() if line.startswith("{")]
    return [word for row in rows if row["final"] for word in row["text"].split()]


def test_results_come_down_an_open_pipe_and_a_kill_keeps_the_profile(
    files, sentences, samples, tmp_path
):
    settings = [f"model={files / 'model'}", "data=-", "rate=8000", "method=auto", "speaker=007"]
    command = [sys.executable, "-m", "adaptkit", "listen", *settings, f"profiles={tmp_path / 'p'}"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            for utterance, part in zip(sentences, samples, strict=True):
                process.stdin.write(part.tobytes())
                process.stdin.flush()
                rows = []
                while sum(len(row["words"]) for row in rows if row["final"]) < len(utterance.words):
                    rows.append(json.loads(process.stdout.readline()))
                assert not rows[0]["final"]
                assert words("\n".join(map(json.dumps, rows))) == list(utterance.words)
        finally:
            process.kill()
    assert load_profiles(tmp_path / "p")["007"].frames > 0


@pytest.mark.parametrize("method", ["online_map", "fmllr+map"])
def test_a_profile_is_continued_and_out_leaves_it_alone(adaptkit, files, samples, method):
    soundfile.write("talk.flac", np.concatenate(samples), 8000)
    common = {"model": files / "model", "data": "talk.flac", "profiles": "p"}
    adaptkit("listen", **common, method=method, speaker="anna")
    first = load_profiles("p")["anna"].frames
    adaptkit("listen", **common, method=method, out="q")
    assert load_profiles("p")["anna"].frames == first < load_profiles("q")["anna"].frames
    assert "no profile of bob" in adaptkit("listen", **common, speaker="bob", status=1)


def test_a_wav_header_on_the_pipe_gives_the_rate(adaptkit, files, sentences, samples, piped):
    soundfile.write("a.wav", samples[0], 8000)
    piped(Path("a.wav").read_bytes() + b"\0")
    printed = adaptkit("listen", model=files / "model", data="-")
    assert words(printed) == list(sentences[0].words) and "middle of a sample" in printed
    soundfile.write("a.wav", np.stack([samples[0]] * 2, 1), 8000)
    piped(Path("a.wav").read_bytes())
    assert "2 channel(s)" in adaptkit("listen", model=files / "model", data="-", status=1)


def test_the_microphone_is_read_and_its_absence_is_said(
    adaptkit, files, sentences, samples, monkeypatch
):
    class Microphone(nullcontext):
        samplerate, active = 8000.0, False

        def __init__(self, channels, callback):
            super().__init__()
            for block in np.array_split(samples[0][:, None] / np.float32(32768), 50):
                callback(block, len(block), None, SimpleNamespace(input_overflow=False))

    def absent(**settings):
        raise OSError("Error querying device -1")

    library = SimpleNamespace(InputStream=Microphone, PortAudioError=OSError)
    monkeypatch.setitem(sys.modules, "sounddevice", library)
    assert words(adaptkit("listen", model=files / "model")) == list(sentences[0].words)
    library.InputStream = absent
    printed = adaptkit("listen", model=files / "model", status=1)
    assert "no microphone" in printed and "data=-" in printed
