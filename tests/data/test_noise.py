import math
import pickle

import numpy as np
import pytest
import soundfile

from adaptkit.data import (
    AudioArray,
    Babble,
    Corpus,
    RecordedNoise,
    Utterance,
    WhiteNoise,
    add_noise,
    change_speed,
    multi_condition,
    synthetic,
)
from adaptkit.errors import InputError
from experiments import noise as study_noise

# Half a second of tone with a power of 0.125, then a pause that must not count.
SIGNAL = np.pad(0.5 * np.sin(2 * np.pi * 500 * np.arange(4000) / 8000), (0, 4000))
CORPUS = Corpus(Utterance(f"u{i}", AudioArray(SIGNAL, 8000), "s", ("a",)) for i in range(24))


def snr(utterance):
    return 10 * np.log10(0.125 / np.mean((utterance.audio.read() - SIGNAL) ** 2))


def test_every_noise_is_mixed_at_the_stated_snr(folder):
    for noise in WhiteNoise(), Babble(synthetic(2, 0, 1).train, 3), RecordedNoise(folder):
        first, second = add_noise(CORPUS[:2], noise, 6)
        assert snr(first) == pytest.approx(6, abs=0.01)
        assert first.audio.read().dtype == np.float32
        assert (first.audio.read() != second.audio.read()).any()
        assert (pickle.loads(pickle.dumps(first)).audio.read() == first.audio.read()).all()


def test_conditions_are_drawn_by_seed_and_id_alone():
    noisy = add_noise(CORPUS, WhiteNoise(), [0, 12, math.inf])
    changed = [new for old, new in zip(CORPUS, noisy, strict=True) if new is not old]
    assert len(changed) < len(CORPUS) and {round(snr(u)) for u in changed} == {0, 12}
    later = add_noise(CORPUS[5:], WhiteNoise(), [0, 12, math.inf])
    assert [u.audio.key for u in later] == [u.audio.key for u in noisy[5:]]
    keys = {
        add_noise(CORPUS[:1], WhiteNoise(), *case)[0].audio.key for case in [(0, 0), (0, 1), (3, 0)]
    }
    assert len(keys) == 3


def test_multi_condition_has_a_copy_at_each_snr():
    pooled = multi_condition(CORPUS[:1], WhiteNoise(), [math.inf, 12])
    assert [u.id for u in pooled] == ["u0-clean", "u0-12dB"]
    assert round(snr(pooled[1])) == 12


def test_unusable_noise_is_refused(tmp_path):
    with pytest.raises(InputError, match="no audio files"):
        RecordedNoise(tmp_path)
    soundfile.write(tmp_path / "a.wav", np.zeros(99), 8000)
    with pytest.raises(InputError, match="silent"):
        add_noise(CORPUS, RecordedNoise(tmp_path), 0)[0].load(8000)
    with pytest.raises(InputError, match="SNR"):
        add_noise(CORPUS, WhiteNoise(), math.nan)


def test_speed_changes_length_and_pitch():
    audio = change_speed(CORPUS[:1], 1.1)[0].audio
    assert len(audio.read()) / 8000 == audio.seconds == pytest.approx(1 / 1.1, abs=1e-3)
    assert np.abs(np.fft.rfft(audio.read(), 8000)).argmax() == 550


def test_the_studies_noise_is_joined_at_one_level(tmp_path):
    hiss, paths = (
        np.random.default_rng(0).uniform(-1, 1, 16000),
        [tmp_path / "a.wav", tmp_path / "b.wav"],
    )
    soundfile.write(paths[0], 0.01 * hiss, 8000)
    soundfile.write(paths[1], 0.5 * hiss, 16000)
    study_noise.join(paths, tmp_path / "noise/hiss.flac")
    samples, rate = soundfile.read(tmp_path / "noise/hiss.flac")
    assert (rate, len(samples)) == (16000, 48000)
    assert samples[:32000].std() == pytest.approx(samples[32000:].std(), rel=0.01)
