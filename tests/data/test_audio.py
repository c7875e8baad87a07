import pickle
import sys

import numpy as np
import pytest
import soundfile

from adaptkit.data import AudioArray, AudioFile, Utterance
from adaptkit.data.sound.torchaudio_loader import load_torchaudio
from adaptkit.errors import AdaptkitError, InputError


def tone(rate, hertz=440):
    return 0.5 * np.sin(2 * np.pi * hertz * np.arange(rate) / rate)


@pytest.mark.parametrize(
    ("name", "rate", "subtype", "gains"),
    [
        ("a.wav", 8000, "PCM_U8", [1]),
        ("a.wav", 8000, "ULAW", [1]),
        ("a.wav", 22254, "FLOAT", [1, -1]),
        ("a.flac", 44100, "PCM_24", [1, 1]),
        ("a.aiff", 96000, "PCM_16", [0, 0, 1]),
    ],
)
def test_any_format_gives_the_same_signal(tmp_path, name, rate, subtype, gains):
    soundfile.write(tmp_path / name, np.outer(tone(rate), gains), rate, subtype)
    utterance = pickle.loads(pickle.dumps(Utterance("a", AudioFile(tmp_path / name), "s")))
    assert utterance.audio.seconds == 1
    np.testing.assert_allclose(utterance.load(16000)[99:-99], tone(16000)[99:-99], atol=0.02)


def test_resampling_does_not_alias():
    utterance = Utterance("a", AudioArray(tone(16000, hertz=4600), 16000), "s")
    assert utterance.load(8000)[99:-99].abs().max() < 1e-3


def test_integer_arrays_are_scaled():
    assert AudioArray(np.int16([-32768, 16384]), 8000).read().tolist() == [-1, 0.5]
    assert AudioArray(np.uint8([[0, 192, 128]]), 8000).read().tolist() == [-1, 0.5, 0]


def test_segments(folder):
    path = folder / "anna/a.wav"
    np.testing.assert_array_equal(AudioFile(path, 0.5, 2.02).read(), AudioFile(path).read()[4000:])
    with pytest.raises(InputError, match=r"2\.100 s.*2\.000 s"):
        AudioFile(path, 0.5, 2.1).read()
    for start, end in (1, 1), (-1, 1), (0, float("nan")):
        with pytest.raises(InputError, match="start < end"):
            AudioFile(path, start, end)


def test_the_key_follows_the_content(folder):
    audio = AudioFile(folder / "anna/a.wav")
    keys = {audio.key, AudioFile(audio.path, 1).key}
    soundfile.write(audio.path, tone(8000), 8000)
    keys |= {audio.key, AudioArray([0.0], 8000).key, AudioArray([1.0], 8000).key}
    assert len(keys) == 5


def test_unusable_audio_is_named(tmp_path):
    (tmp_path / "zero.wav").touch()
    (tmp_path / "text.wav").write_text("not audio at all")
    soundfile.write(tmp_path / "header.wav", np.zeros(0), 8000)
    soundfile.write(tmp_path / "nan.wav", [0, np.nan], 8000, "FLOAT")
    causes = {
        "gone": "not exist",
        "zero": "empty",
        "header": "empty",
        "text": "corrupt",
        "nan": "NaN",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=rf"m\.csv, line 2.*{name}\.wav.*{cause}"):
            Utterance("u", AudioFile(tmp_path / f"{name}.wav"), "s", (), "m.csv, line 2").load(8000)


def test_a_cut_off_file_gets_a_warning(folder, caplog):
    path = folder / "anna/a.wav"
    path.write_bytes(path.read_bytes()[:-16000])
    assert AudioFile(path).seconds == 1
    assert "cut off" in caplog.text


def test_overlong_audio_is_refused_from_its_header(folder, monkeypatch):
    monkeypatch.setattr("adaptkit.data.sound.audio.MAX_SECONDS", 1)
    with pytest.raises(InputError, match="the limit"):
        AudioFile(folder / "anna/a.wav").read()


def test_a_broken_torchaudio_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchaudio", None)
    with pytest.raises(AdaptkitError, match="pip install"):
        load_torchaudio()
