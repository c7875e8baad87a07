import copy
from dataclasses import replace
from functools import partial

import pytest
import torch

from adaptkit import AcousticModel, Corpus, InputError, Recognizer, train
from adaptkit.losses import MCELoss, MMILoss, SequenceLoss
from adaptkit.recognition.decoder import transcripts_of
from adaptkit.training import (
    EMTrainer,
    GMMRecipe,
    GradientTrainer,
    MCERecipe,
    SATRecipe,
    SequenceTrainer,
    TrainingRun,
    gradient,
    metrics,
    sequence,
)

SMALL = EMTrainer(gaussians=1, silence_gaussians=1)
BASE = GMMRecipe(em=SMALL, iterations=1)
QUICK = GradientTrainer(optimizer=partial(torch.optim.Adam, lr=0.02), epochs=2)


@pytest.fixture
def run(digits, digit_model):
    return TrainingRun(digits.train, digit_model.lexicon)


@torch.no_grad()
def total(loss, model, corpus, weights):
    recognizer = Recognizer(model, weights=weights)
    return sum(
        loss(recognizer, model(b.features, b.lengths), b.lengths, transcripts_of(b)).sum()
        for b in recognizer.batches(corpus)
    )


def changed(model, base):
    before = base.state_dict()
    return {name for name, value in model.state_dict().items() if not value.equal(before[name])}


@pytest.mark.parametrize("loss", [MCELoss(), MMILoss(0.2, 0.1)])
def test_the_loss_falls_and_only_the_named_parameters_move(loss, run, digit_model):
    trainer = SequenceTrainer(loss=loss, trainer=QUICK, parameters=["emissions.means", "durations"])
    model = trainer.refine(copy.deepcopy(digit_model), run)
    durations = {f"durations.{name}" for name, _ in model.durations.named_parameters()}
    assert changed(model, digit_model) == {"emissions.means", *durations}
    before, after = (total(loss, m, run.rest, digit_model.weights) for m in (digit_model, model))
    assert after < before and all(p.requires_grad for p in model.emissions.parameters())


def test_training_that_does_harm_is_dropped(run, digit_model, caplog):
    uphill = replace(QUICK, optimizer=partial(torch.optim.Adam, lr=0.1, maximize=True), patience=1)
    model = SequenceTrainer(trainer=uphill).refine(copy.deepcopy(digit_model), run)
    assert not changed(model, digit_model) and "did not help" in caplog.text


def test_a_large_vocabulary_is_sampled_and_a_misfit_is_named(
    digits, digit_model, monkeypatch, caplog
):
    sizes = []

    class Own(SequenceLoss):
        def forward(self, recognizer, log_emissions, lengths, transcripts):
            sizes.append(len(recognizer.grammar.words))
            return MCELoss()(recognizer, log_emissions, lengths, transcripts)

    monkeypatch.setattr(sequence, "_MOST_WORDS", 2)
    first, second = list(digits.train)[:2]
    run = TrainingRun(Corpus([first, replace(second, words=first.words * 90)]), digit_model.lexicon)
    run.rest, run.held_out, run.words = run.corpus, Corpus(), set(digit_model.lexicon)
    model = SequenceTrainer(loss=Own(), trainer=QUICK).refine(copy.deepcopy(digit_model), run)
    assert max(sizes) <= 2 + len(set(first.words)) < 10
    assert "emissions.means" in changed(model, digit_model)
    assert caplog.text.count(f"{second.id} (too short") == 1


def test_the_recipe_resumes_to_the_same_model(digits, tmp_path, monkeypatch):
    recipe = MCERecipe(base=BASE, sequence=SequenceTrainer(trainer=QUICK))
    expected = train(digits.train, recipe=recipe, out=tmp_path / "whole", device="cpu")
    write, stops = gradient.write_snapshot, []

    def stop_after_an_epoch(path, state):
        write(path, state)
        if len(state["history"]) == 2:
            stops.append(path)
            raise KeyboardInterrupt

    monkeypatch.setattr(gradient, "write_snapshot", stop_after_an_epoch)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            train(digits.train, recipe=recipe, out=tmp_path / "m", device="cpu")
    train(digits.train, recipe=recipe, out=tmp_path / "m", device="cpu")
    resumed = AcousticModel.load(tmp_path / "m")
    assert (resumed.fingerprint(), resumed.weights) == (expected.fingerprint(), expected.weights)
    assert metrics.read_metrics(tmp_path / "m") == metrics.read_metrics(tmp_path / "whole")
    assert len(set(stops)) == 2 and "durations" in resumed.priors


def test_both_sets_of_speaker_adaptive_mixtures_are_trained(run):
    base = SATRecipe(base=BASE, em=replace(SMALL, gaussians=2)).develop(run)
    model = SequenceTrainer(trainer=QUICK, parameters=["emissions.means"]).refine(base, run)
    assert changed(model, base) == {"emissions.means", "priors.canonical.means"}
    assert model.priors.keys() == base.priors.keys()


def test_bad_settings(run, digit_model):
    with pytest.raises(InputError, match=r"no parameters in 'means'.*emissions\.means"):
        SequenceTrainer(parameters=["means"]).refine(digit_model, run)
    with pytest.raises(InputError, match="must be a list"):
        SequenceTrainer(parameters="emissions")
    with pytest.raises(InputError, match="base must be"):
        MCERecipe(base=MCERecipe())
