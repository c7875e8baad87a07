import copy
from dataclasses import dataclass, replace
from functools import partial

import pytest
import torch
from hydra import compose, initialize_config_module
from hydra.utils import instantiate
from torch import nn

from adaptkit import AcousticModel, InputError, Recognizer, score, train
from adaptkit.adaptation import SpeakerSpace
from adaptkit.language import Grammar
from adaptkit.losses import MCELoss, MMILoss
from adaptkit.models import RecurrentNetwork, StateBigram, TimeDelayNetwork
from adaptkit.training import GradientTrainer, HybridRecipe, SequenceTrainer, TrainingRun
from adaptkit.training.data import Alignments
from adaptkit.training.networks.examples import Examples
from examples.laplace_emissions import LaplaceEmissions


class Perceptron(nn.Sequential):
    def __init__(self, num_features, num_states, hidden):
        super().__init__(nn.Linear(num_features, hidden), nn.ReLU(), nn.Linear(hidden, num_states))


@dataclass
class Trained:
    """A base recipe whose work is already done."""

    develop: object


@pytest.fixture(scope="module")
def quick(digit_model):
    trainer = GradientTrainer(
        optimizer=partial(torch.optim.Adam, lr=0.02), epochs=4, mixed_precision=False
    )
    return HybridRecipe(
        base=Trained(lambda run: copy.deepcopy(digit_model)),
        network=partial(TimeDelayNetwork, hidden=32, delays=[1]),
        dimensions=2,
        speeds=(),
        trainer=trainer,
    )


@pytest.fixture(scope="module")
def model(digits, quick):
    return train(digits.train, recipe=quick, device="cpu")


def wer(model, corpus):
    return score(corpus, Recognizer(model).recognize(corpus)).wer


def test_the_recipe_learns_and_survives_saving(digits, model, tmp_path):
    assert wer(model, digits.test) < 20
    assert set(model.priors["speakers"].numbers) == set(digits.train.speakers)
    assert model.priors["speakers"].positions.norm(dim=1).min() > 0
    model.save(tmp_path / "model")
    assert AcousticModel.load(tmp_path / "model").fingerprint() == model.fingerprint()


@pytest.mark.parametrize(
    ("network", "own"),
    [(partial(Perceptron, hidden=32), Perceptron), (LaplaceEmissions, LaplaceEmissions)],
)
def test_a_users_class_is_trained_saved_and_loaded(digits, quick, tmp_path, network, own):
    trained = train(digits.train, recipe=replace(quick, network=network), out=tmp_path / "model")
    with pytest.raises(InputError, match="allow="):
        AcousticModel.load(tmp_path / "model")
    loaded = AcousticModel.load(tmp_path / "model", allow=[own])
    assert loaded.fingerprint() == trained.fingerprint()
    assert wer(loaded, digits.test) < 40


def test_the_independent_baseline_retrains_only_hidden_biases(digits, quick, model):
    baseline = quick.remove_speakers(model, TrainingRun(digits.train, model.lexicon))
    before = dict(model.emissions.named_parameters())
    moved = {n for n, p in baseline.emissions.named_parameters() if not torch.equal(p, before[n])}
    assert moved == {"network.input.bias", "network.layers.0.bias"}
    assert "speakers" in model.priors and "speakers" not in baseline.priors


@pytest.mark.parametrize("loss", [MMILoss(), MCELoss()])
def test_the_network_is_trained_through_the_search(digits, model, loss):
    corpus, tuned = digits.train[:6], copy.deepcopy(model)
    run = TrainingRun(corpus, model.lexicon)
    run.rest, run.held_out = corpus, corpus[:0]
    trainer = GradientTrainer(optimizer=partial(torch.optim.Adam, lr=3e-4), epochs=3)
    tuned = SequenceTrainer(loss=loss, trainer=trainer).refine(tuned, run)

    def total(each):
        recognizer = Recognizer(each)
        (batch,) = recognizer.batches(corpus)
        emissions = each(batch.features, batch.lengths)
        return loss(recognizer, emissions, batch.lengths, [u.words for u in batch.utterances]).sum()

    assert total(tuned) < total(model)


@pytest.mark.parametrize(
    ("mmi", "grammar", "known", "factor"),
    [(1, 0, 1, 1.25), (0, 0, 1, 1), (1, 1, 1, 1), (1, 0, 0, 1)],
)
def test_after_mmi_a_language_weight_that_was_tuned_on_known_voices_is_raised(
    digits, model, monkeypatch, mmi, grammar, known, factor
):
    tuned = copy.deepcopy(model)
    if mmi:
        tuned.priors["state_bigram"] = StateBigram(model.units.num_columns, 1)
    monkeypatch.setattr(HybridRecipe, "develop", lambda *_: tuned)
    monkeypatch.setattr(HybridRecipe, "finish", lambda *_: tuned)
    run = TrainingRun(digits.train, model.lexicon, Grammar.loop(model.lexicon) if grammar else None)
    if known:
        run.rest, run.held_out = digits.train[::2], digits.train[1::2]
    weights = HybridRecipe().fit(run).weights
    assert weights.language == pytest.approx(factor * model.weights.language, abs=0.01)
    assert weights.replace(language=0) == model.weights.replace(language=0)


def test_one_speaker_trains_and_is_left_unadapted(digits, quick):
    own = digits.train.by_speaker()[digits.train.speakers[0]]
    recipe = replace(quick, network=partial(RecurrentNetwork, hidden=8), speeds=[1.1])
    recognizer = Recognizer(train(own, recipe=recipe, device="cpu"))
    for profile in SpeakerSpace().adapt(recognizer, digits.adapt).values():
        assert not profile.changes and "only one speaker" in profile.notes[0]


def test_excerpts_keep_their_frames_and_labels_together(digits, digit_model):
    run = TrainingRun(digits.train[:4], digit_model.lexicon)
    known = {}
    for batch, columns, *_ in Alignments(digit_model, run.data(digit_model.front_end, run.corpus)):
        frames = map(tuple, batch.features[columns >= 0].half().tolist())
        known.update(zip(frames, columns[columns >= 0].tolist(), strict=True))
    example = Examples(digit_model, run, run.corpus, (), augment=False)[0]
    real = example.columns >= 0
    assert real.sum(1).tolist() == example.lengths.tolist()
    labels = [known[tuple(frame)] for frame in example.features[real].tolist()]
    assert labels == example.columns[real].tolist()


def test_the_papers_config_gives_its_sizes():
    with initialize_config_module("adaptkit.conf", version_base="1.3"):
        config = compose(
            "run", ["recipe=hybrid", "recipe/network=paper", "recipe/sequence=network_mmi"]
        )
    recipe = instantiate(config.recipe, _convert_="all")
    network = recipe.network(39, 45, dimensions=recipe.dimensions)
    # Windows of 5 and 3 frames, two delays, two speaker-space units and the biases.
    expected = 39 * 5 * 40 + 2 * 40 * 40 + 40 * 3 * 45 + 2 * 40 + 40 + 45
    assert sum(map(torch.numel, network.parameters())) == expected
    assert isinstance(recipe.sequence.loss, MMILoss)


@pytest.mark.parametrize(
    "settings",
    [
        {"network": nn.Linear(2, 2)},
        {"network": partial(TimeDelayNetwork, hidden=0)},
        {"network": partial(TimeDelayNetwork, width=3)},
        {"dimensions": -1},
        {"anonymous": 1},
        {"speeds": 0.9},
    ],
)
def test_a_wrong_setting_is_refused_before_any_training(digits, settings):
    with pytest.raises(InputError, match=r"must|cannot be built"):
        train(digits.train, recipe=HybridRecipe(base=Trained(None), **settings))
