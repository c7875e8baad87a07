"""Tiny encoders of random weights. They show that everything works, and nothing of accuracy."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from adaptkit import AcousticModel, InputError, Recognizer, score, train
from adaptkit.adaptation import Auto
from adaptkit.cli.main import main
from adaptkit.data import write_manifest
from adaptkit.data.sound.torchaudio_loader import load_torchaudio
from adaptkit.data.sources.synthesis import PRONUNCIATIONS
from adaptkit.features import EncoderFrontEnd, FeatureLoader, encoder
from adaptkit.language import Lexicon
from adaptkit.models import TimeDelayNetwork
from adaptkit.recognition import Aligner
from adaptkit.training import EMTrainer, GMMRecipe, HybridRecipe, SATRecipe
from adaptkit.training.networks.network import network_trainer


class Tiny(nn.Module):
    """A random mixture of log spectral magnitudes, every 20 ms at 8 kHz."""

    calls = 0

    def __init__(self, size=24):
        super().__init__()
        self.mix, self.dropout = nn.Linear(21, size), nn.Dropout(0.5)

    def forward(self, waveforms):
        Tiny.calls += 1
        window = torch.hann_window(200, device=waveforms.device)
        spectra = torch.fft.rfft(waveforms.unfold(1, 200, 160) * window).abs()
        bands = nn.functional.adaptive_avg_pool1d(spectra, 21)
        return self.dropout(self.mix((bands + 1e-3).log()))


OWN = partial(EncoderFrontEnd, Tiny, 8000, dimensions=12, deltas=1)
SMALL = GMMRecipe(front_end=OWN, em=EMTrainer(gaussians=2), iterations=2, adaptation=None)


@pytest.fixture
def bundle(monkeypatch):
    """WAV2VEC2_BASE with torchaudio's architecture, but small, and with no download."""
    torchaudio, seed = load_torchaudio(), [0]

    def get_model(self):
        with torch.random.fork_rng([]):
            torch.manual_seed(seed[0])
            convolutions = [(8, 10, 5), *[(8, 3, 2)] * 4, *[(8, 2, 2)] * 2]
            transformer = 16, 0.0, 4, 2, 2, 2, 0.0, 16, 0.0, 0.0, False, 0.0
            return torchaudio.models.wav2vec2_model(
                "group_norm", convolutions, False, *transformer, None
            )

    monkeypatch.setattr(torchaudio.pipelines.Wav2Vec2Bundle, "get_model", get_model)
    yield seed
    encoder._pretrained.cache_clear()


def test_the_features_are_the_layers_principal_components(bundle):
    front_end, waveforms = (
        EncoderFrontEnd("WAV2VEC2_BASE", layer=1, dimensions=4),
        torch.randn(3, 16000),
    )
    static, lengths = front_end.static(waveforms, torch.tensor([16000, 8100, 5]))
    assert lengths.tolist() == [50, 25, 1] and static.shape == (3, 50, 17)
    module = load_torchaudio().pipelines.WAV2VEC2_BASE.get_model()
    assert_close(static[1, :25, :-1], module.extract_features(waveforms[1:2, :8100])[0][0][0])
    front_end.fit([(static[:1], lengths[:1])])
    rows = static[0, :, :-1] - static[0, :, :-1].mean(0)
    expected = torch.linalg.svd(rows).Vh[:4]
    assert_close((expected @ front_end.components).abs(), torch.eye(4), atol=1e-3, rtol=0)


def test_a_bundle_is_saved_by_name_and_must_not_change(bundle, digits, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_manifest(digits.train[::4], "train.csv")
    chosen = ["recipe.front_end._target_=adaptkit.features.EncoderFrontEnd"]
    chosen += ["+recipe.front_end.encoder=WAV2VEC2_BASE", "recipe.em.gaussians=1"]
    main(["train", "data=train.csv", "out=model", "recipe.iterations=1", *chosen])
    model = AcousticModel.load("model")
    assert model.front_end.sample_rate == 16000
    assert not [name for name in model.state_dict() if "encoder." in name]
    bundle[0] = 1
    encoder._pretrained.cache_clear()
    with pytest.raises(InputError, match="not those that the model was trained on"):
        AcousticModel.load("model")


def test_it_is_frozen_and_cached_by_its_weights(digits):
    def calls(front_end):
        before = Tiny.calls
        list(FeatureLoader(front_end, digits.test[:2]))
        return Tiny.calls - before

    first, second = OWN().train(), OWN()
    assert not first.encoder.training and not any(p.requires_grad for p in first.parameters())
    assert [calls(first), calls(first), calls(second)] == [2, 0, 2]


@pytest.mark.parametrize("name", ["sat", "hybrid"])
def test_everything_works_on_top_of_it(name, digits, tmp_path):
    recipe = SATRecipe(base=SMALL, em=EMTrainer(gaussians=2), context=0, sequence=None)
    if name == "hybrid":
        network, trainer = partial(TimeDelayNetwork, hidden=32, stride=1), network_trainer(0.01, 3)
        recipe = HybridRecipe(base=SMALL, network=network, speeds=(), trainer=trainer)
    lexicon = Lexicon({word: [units] for word, units in PRONUNCIATIONS.items()})
    trained = train(digits.train, lexicon, recipe, out=tmp_path / "model")
    model = AcousticModel.load(tmp_path / "model", allow=[Tiny])
    assert model.fingerprint() == trained.fingerprint()
    assert set(model.units.lengths.values()) == {2}
    recognizer, speech = Recognizer(model), digits.train[:8]
    assert score(speech, Auto().recognize(recognizer, speech)).wer < 25
    errors = [
        abs(found.start_seconds - true.start_seconds)
        for each, own in zip(speech, Aligner(recognizer, True).align(speech).values(), strict=True)
        for found, true in zip(own.word_intervals, each.audio.word_intervals, strict=True)
    ]
    assert sum(errors) / len(errors) < 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("WAV2VEC3",), "Choose from .*HUBERT_BASE"),
        ((Tiny(),), "class or a partial"),
        ((Tiny, 16000), r"about every 0\.010 s"),
        ((nn.Identity,), r"\(1, frames, size\)"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        EncoderFrontEnd(*arguments)
