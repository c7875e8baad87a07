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


@pytest.mark.parametrize(
    ("name", "options", "channels"),
    [
        ("a.wav", {}, 1),
        ("a.wav", {"subtype": "FLOAT"}, 2),
        ("a.wav", {"subtype": "PCM_24", "format": "WAVEX"}, 2),
        *((name, {}, 1) for name in ("a.flac", "a.mp3", "a.ogg", "a.aiff", "a.au")),
    ],
)
def test_whatever_has_a_header_is_decoded_from_the_pipe(
    adaptkit, files, sentences, samples, piped, name, options, channels
):
    soundfile.write(name, np.stack([samples[0] / 32768] * channels, 1), 8000, **options)
    piped(Path(name).read_bytes())
    printed = adaptkit("listen", model=files / "model", data="-")
    assert words(printed) == list(sentences[0].words) and "warning" not in printed


def test_a_wav_header_that_was_written_before_the_length_was_known(
    adaptkit, files, sentences, samples, piped
):
    soundfile.write("a.wav", samples[0][:100], 8000)
    piped(Path("a.wav").read_bytes() + samples[0][100:].tobytes())
    assert words(adaptkit("listen", model=files / "model", data="-")) == list(sentences[0].words)


@pytest.mark.parametrize("start", [b"", b"\xff\xfb" * 2, b"G\0"])
def test_raw_samples_are_not_taken_for_a_header(adaptkit, files, sentences, samples, piped, start):
    piped(start + samples[0].tobytes() + b"\0")
    printed = adaptkit("listen", model=files / "model", data="-", rate=8000)
    assert words(printed)[-2:] == list(sentences[0].words[-2:])
    assert "middle of a sample" in printed and "like speech" not in printed


def test_a_pipe_of_other_samples_or_of_nothing_is_warned_of(adaptkit, files, samples, piped):
    def printed(content, rate=8000, status=0):
        piped(content)
        return adaptkit("listen", model=files / "model", data="-", rate=rate, status=status)

    assert "loud noise" in printed((samples[0] / 32768).astype("f").tobytes())
    assert "too deep" in printed(samples[0].repeat(6).tobytes())
    assert "too high" in printed(np.concatenate(samples).tobytes(), rate=32000)
    assert "no word was heard" in printed(bytes(16000)) and "no word was heard" in printed(b"")
    assert "on the pipe is corrupt" in printed(b"OggS" + bytes(500), status=1)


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

    class Unplugged(Microphone):
        def __enter__(self):
            raise OSError("Unanticipated host error")

    library.InputStream = Unplugged
    assert "microphone has failed" in adaptkit("listen", model=files / "model", status=1)
