import copy

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.signal
import soundfile
import torch
import torchaudio

from adaptkit.errors import InputError
from adaptkit.features import FrontEnd, frames, lpc
from adaptkit.features.normalization import recursive_mean, sliding_moments

SETTINGS = [
    {},
    {"kind": "lpc", "energy": "dynamic", "normalization": "mean_variance"},
    {"kind": "lpc_mel", "normalization": "recursive"},
    {"energy": "none", "normalization": "none", "deltas": 1, "hop_seconds": 0.0125},
]
LOCAL = [
    {"level": "local", "normalization": "mean_variance"},
    {"level": "local", "kind": "fbank", "deltas": 0, "look_ahead_seconds": 0.5},
]
each_setting = pytest.mark.parametrize("settings", SETTINGS + LOCAL, ids=str)
PLAIN = {"normalization": "none", "deltas": 0, "floor_db": 120}


def burst(size=8000):
    """Coloured noise that swells and fades, as a word does."""
    noise = scipy.signal.lfilter([1], [1, -1.2, 0.8], torch.randn(size).numpy())
    return 0.05 * torch.tensor(noise).float() * torch.hann_window(size) ** 2


def fitted(settings):
    front_end = FrontEnd(**settings)
    return front_end.fit([front_end.static(burst()[None]) for _ in range(3)])


def test_mfcc_equals_kaldi():
    waveform = 0.1 * torch.randn(1, 4000)
    expected = torchaudio.compliance.kaldi.mfcc(
        waveform * 32768,
        cepstral_lifter=0,
        num_mel_bins=24,
        low_freq=60,
        high_freq=7600,
        snip_edges=False,
        window_type="hamming",
    )
    # Kaldi's triangles are straight in mels and ours in hertz, hence the tolerance.
    features, _ = FrontEnd(energy="none", **PLAIN)(waveform)
    torch.testing.assert_close(features[0], expected[:, 1:], atol=0.05, rtol=0)


def test_filter_banks_equal_kaldis_but_for_the_level():
    waveform = 0.1 * torch.randn(1, 4000)
    expected = torchaudio.compliance.kaldi.fbank(
        waveform,
        num_mel_bins=24,
        low_freq=60,
        high_freq=7600,
        snip_edges=False,
        window_type="hamming",
    )
    difference = FrontEnd(kind="fbank", energy="none", **PLAIN)(waveform)[0][0] - expected
    assert (difference - difference.mean()).abs().max() < 0.05


def test_lpc_front_end_equals_scipy_on_one_frame():
    waveform = burst().double()
    frame = waveform[25 * 160 - 120 :][:400].numpy()
    frame = frame - frame.mean()
    emphasized = (frame - 0.97 * np.r_[frame[0], frame[:-1]]) * np.hamming(400)
    lags = np.correlate(emphasized, emphasized, "full")[399:][:19]
    polynomial = np.r_[1, -scipy.linalg.solve_toeplitz(lags[:-1], lags[1:])]
    cepstra = 2 * scipy.fft.irfft(-np.log(np.abs(scipy.fft.rfft(polynomial, 4096))))[1:13]
    features, _ = FrontEnd(kind="lpc", energy="raw", **PLAIN)(waveform[None])
    np.testing.assert_allclose(features[0, 25], np.r_[cepstra, np.log(frame.var())], atol=1e-5)


def test_warped_cepstra_of_one_pole_have_a_closed_form():
    pole, alpha, order = 0.8, 0.42, torch.arange(1, 13).double()
    expected = (((pole - alpha) / (1 - pole * alpha)) ** order - (-alpha) ** order) / order
    polynomial = torch.tensor([1, -pole], dtype=torch.float64)
    torch.testing.assert_close(lpc.lpc_cepstra(polynomial, 12, alpha), expected)
    assert (lpc.mel_alpha(8000), lpc.mel_alpha(16000)) == pytest.approx((0.31, 0.42), abs=0.015)


def test_deltas_equal_torchaudio():
    features = torch.randn(1, 20, 3)
    expected = torchaudio.functional.compute_deltas(features.mT).mT
    torch.testing.assert_close(frames.deltas(features, torch.tensor([20])), expected)


def test_recursive_mean_equals_the_recursion():
    values, steps, mean = torch.randn(1, 37, 2), torch.rand(1, 37), torch.randn(2)
    result = recursive_mean(values, steps, mean)
    for frame in range(37):
        mean = mean + steps[0, frame] * (values[0, frame] - mean)
        torch.testing.assert_close(result[0, frame], mean)


def test_sliding_moments_equal_those_of_each_window():
    values, weights, prior = torch.randn(1, 30, 2), torch.rand(1, 30), torch.rand(2)
    means, variances = sliding_moments(values, weights, prior, torch.tensor(3.0), (7, 2))
    for frame in range(30):
        own, shares = (part[0, max(frame - 7, 0) : frame + 3] for part in (values, weights))
        mean = shares @ own / (shares.sum() + 3)
        variance = (shares @ (own - mean).square() + 3 * prior) / (shares.sum() + 3)
        torch.testing.assert_close((means[0, frame], variances[0, frame]), (mean, variance))


@pytest.mark.parametrize("level", ["local", "utterance"])
def test_only_a_local_level_forgets_a_louder_talker(level):
    front_end = FrontEnd(level=level, normalization="none")
    quiet = torch.cat([burst() for _ in range(12)])
    alone, after = (
        front_end(w[None])[0][0, -200:] for w in (quiet, torch.cat([30 * quiet, quiet]))
    )
    assert ((after - alone).abs().max() < 1e-3) == (level == "local")


def test_a_local_level_looks_only_so_far_ahead():
    front_end, waveform = fitted(LOCAL[1]), torch.cat([burst() for _ in range(8)])
    louder = torch.cat([waveform[:48000], 100 * burst(16000)])
    first, second = (front_end(each[None])[0][0] for each in (waveform, louder))
    # The level sees 0.6 s, the mean 0.5 s more, and a frame reaches into its neighbour.
    torch.testing.assert_close(first[:188], second[:188], atol=1e-4, rtol=0)
    assert (first[188:300] - second[188:300]).abs().max() > 0.1


def test_under_a_local_level_steady_noise_is_quiet_however_loud():
    features, _ = FrontEnd(level="local", deltas=0)(torch.randn(1, 48000))
    assert features[0, :, -1].max() < -3 * np.log(10)


def test_frames_are_centred_between_their_boundaries():
    waveform = torch.zeros(1, 3200)
    waveform[0, 1600:1760] = torch.randn(160)
    static, lengths = FrontEnd(window_seconds=0.01).static(waveform)
    assert lengths.tolist() == [20]
    assert (static[0, :, -1] > -5).nonzero().tolist() == [[10]]


@each_setting
def test_a_batch_equals_its_items_whatever_the_padding_holds(settings):
    front_end, sizes = fitted(settings), [48000, 3001, 500, 90, 0]
    waveforms = torch.full((len(sizes), 48000), torch.nan)
    for row, size in zip(waveforms, sizes, strict=True):
        row[:size] = burst(size + 2000)[1000:-1000]
    features, lengths = front_end(waveforms, torch.tensor(sizes))
    assert features.shape[2] == front_end.num_features
    assert lengths.tolist() == [front_end.count_frames(size) for size in sizes]
    for row, length, waveform, size in zip(features, lengths, waveforms, sizes, strict=True):
        alone = front_end(waveform[None, :size])[0][0]
        torch.testing.assert_close(row[:length], alone, atol=2e-3, rtol=1e-3)
        assert not row[length:].any()


@each_setting
@pytest.mark.parametrize("gain", [1e-3, 32768.0])
def test_gain_changes_nothing(settings, gain):
    front_end, waveform = fitted(settings), burst()[None]
    expected = front_end(waveform)[0]
    torch.testing.assert_close(front_end(gain * waveform)[0], expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
@pytest.mark.parametrize(("offset", "noise"), [(0, 0), (0.1, 0), (0, 3e-6)])
def test_surrounding_silence_changes_nothing(settings, offset, noise):
    front_end, waveform = fitted(settings), burst()
    padded = torch.nn.functional.pad(waveform, (16000, 32000))
    padded += offset + noise * torch.randn_like(padded)
    expected, features = front_end(waveform[None])[0][0], front_end(padded[None])[0][0]
    inside = features[front_end.count_frames(16000) :][: len(expected)]
    torch.testing.assert_close(inside[5:-5], expected[5:-5], atol=0.1, rtol=0)


@each_setting
def test_a_corpus_of_silence_and_tones_stays_finite(settings):
    front_end = FrontEnd(**settings)
    waveforms = torch.stack([torch.zeros(4000), torch.ones(4000), torch.arange(4000.0).sin()])
    front_end.fit([front_end.static(waveforms[:1])])
    assert front_end(waveforms)[0].abs().max() < 100


def test_a_recording_of_nothing_is_not_raised_to_speech():
    features, _ = FrontEnd(deltas=0)(torch.zeros(1, 4000))
    torch.testing.assert_close(features[0, :, -1], torch.full((25,), -5 * np.log(10)))


def test_the_mean_is_shrunk_to_the_corpus():
    front_end = FrontEnd(num_cepstra=1, energy="none", deltas=0, prior_frames=30)
    front_end.fit([(torch.tensor([2.0, 0.0]).expand(1, 10, 2), torch.tensor([10]))])
    speech_then_silence = torch.tensor([[[6.0, 0.0]] * 10 + [[-50.0, -11.0]] * 90])
    features, _ = front_end.finish(speech_then_silence, torch.tensor([100]))
    assert features[0, 0, 0] == pytest.approx(6 - (10 * 6 + 30 * 2) / 40)


@each_setting
def test_fitting_standardizes_real_speech(settings, corpora):
    front_end = FrontEnd(sample_rate=8000, **settings)
    paths = sorted((corpora / "fsdd").rglob("*.wav"))[::50]
    waveforms = [torch.tensor(soundfile.read(path, dtype="float32")[0]) for path in paths]
    padded = torch.nn.utils.rnn.pad_sequence(waveforms, batch_first=True)
    static, lengths = front_end.static(padded, torch.tensor([len(w) for w in waveforms]))
    front_end.fit((static[start::3], lengths[start::3]) for start in range(3))
    features = front_end.finish(static, lengths)[0][frames.frame_mask(lengths, static.shape[1])]
    assert features.mean(0).abs().max() < 0.25
    assert (features.std(0) - 1).abs().max() < 0.15


@each_setting
def test_arguments_and_state_rebuild_it(settings):
    front_end, waveform = fitted(settings), burst()[None]
    rebuilt = FrontEnd(**front_end.arguments)
    rebuilt.load_state_dict(front_end.state_dict())
    assert torch.equal(rebuilt(waveform)[0], front_end(waveform)[0])
    assert torch.equal(copy.deepcopy(front_end)(waveform)[0], front_end(waveform)[0])
    assert "window" not in front_end.state_dict()


@pytest.mark.parametrize("settings", SETTINGS[:3], ids=str)
def test_nothing_is_read_back_from_the_device(settings):
    front_end = FrontEnd(lpc_order=2, **settings)
    waveforms = torch.empty(2, 800, device="meta")
    features, lengths = front_end(waveforms, torch.tensor([800, 400]))
    assert features.shape == (2, 5, 39)
    assert features.device == lengths.device == waveforms.device


def test_gradients_reach_the_waveform():
    front_end = FrontEnd(sample_rate=2000, num_filters=4, num_cepstra=2, deltas=1)
    waveform = torch.randn(1, 130, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: front_end(x)[0], waveform, fast_mode=True)


@pytest.mark.parametrize(
    "settings",
    [
        {"kind": "plp"},
        {"high_hz": 9000},
        {"num_filters": 300},
        {"hop_seconds": 10},
        {"deltas": -1},
        {"energy": "raw", "level": "local"},
    ],
    ids=str,
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        FrontEnd(**settings)
