import pytest
import torch

from adaptkit.data import AudioFile, Utterance
from adaptkit.features import FrontEnd, find_speech
from adaptkit.features.end_pointer import find_background


def vowel(seconds):
    time = torch.arange(round(8000 * seconds)) / 8000
    return sum((2 * torch.pi * hertz * time).sin() for hertz in (240, 360, 600)) / 10


@pytest.mark.parametrize("noise", [0, 1e-4, 0.03])
def test_pauses_are_found_and_closures_bridged(noise):
    gap = [torch.zeros(round(8000 * seconds)) for seconds in (0.5, 0.05, 0.3)]
    waveform = torch.cat([gap[0], vowel(0.2), gap[1], vowel(0.2), gap[2], vowel(0.2), gap[0]])
    speech = find_speech(waveform + noise * torch.randn_like(waveform), 8000, 0.01)
    edges = speech.diff().nonzero().flatten() + 1
    assert edges.tolist() == pytest.approx([50, 98, 125, 148], abs=4)


def test_sure_background_keeps_clear_of_speech_and_skips_short_pauses():
    parts = [torch.zeros(4000), vowel(0.2), torch.zeros(1600), vowel(0.2), torch.zeros(4000)]
    waveform = torch.cat(parts)
    background = find_background(waveform + 1e-3 * torch.randn_like(waveform), 8000, 0.01)
    assert background[0]
    assert (background.diff().nonzero().flatten() + 1).tolist() == pytest.approx([44, 119], abs=3)


def test_a_faint_fricative_is_found_by_its_zero_crossings():
    waveform = 0.02 * vowel(2)
    waveform[8000:10400] += vowel(0.3)
    assert not find_speech(waveform, 8000)[88:95].any()
    waveform[7000:8000] += 0.0006 * torch.randn(1000).diff(prepend=torch.zeros(1))
    assert find_speech(waveform, 8000)[90:125].all()


@pytest.mark.parametrize("size", [0, 30, 16000])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_background_alone_is_not_speech(size, noise):
    speech = find_speech(0.2 + noise * torch.randn(size), 16000, 0.0125)
    assert speech.tolist() == [False] * FrontEnd(hop_seconds=0.0125).count_frames(size)


@pytest.mark.parametrize("name", ["boiler", "rain"])
def test_real_words_in_loud_noise(corpora, name):
    def load(path):
        return Utterance("id", AudioFile(path), "speaker").load(8000)

    words = [load(path) for path in sorted((corpora / "fsdd").rglob("*_jackson_0.wav"))[:4]]
    pause = torch.zeros(3200)
    clean = torch.cat([part for word in words for part in (pause, word)] + [pause])
    noise = load(corpora / "noise" / f"{name}.flac")[: len(clean)]
    speech = find_speech(clean + noise / noise.std() * torch.cat(words).std() / 2, 8000)
    power = clean[: 80 * len(speech)].view(-1, 80).square().mean(1)
    assert speech[power > power.max() / 30].float().mean() > 0.9
    assert speech[power == 0].float().mean() < 0.15
