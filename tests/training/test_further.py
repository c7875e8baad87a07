import copy
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import pytest
import torch

from adaptkit import AcousticModel, InputError, Recognizer, score, train
from adaptkit.adaptation import MAP
from adaptkit.data import Corpus, change_speed
from adaptkit.language import Grammar, Lexicon
from adaptkit.models import TimeDelayNetwork
from adaptkit.training import FurtherRecipe, GMMRecipe, GradientTrainer, HybridRecipe


def faster(corpus):
    """The same people as a new group, with higher voices."""
    return Corpus(replace(u, speaker=f"new {u.speaker}") for u in change_speed(corpus, 1.3))


def wer(model, corpus):
    return score(corpus, Recognizer(model).recognize(corpus)).wer


def test_one_iteration_moves_the_means_as_map_adaptation_does(digits, digit_model):
    speech = faster(digits.train[:8])
    model = digit_model.adapted({})
    model.weights = model.weights.replace(duration=1.0)  # As training aligns.
    (profile,) = MAP(weight=7).adapt(Recognizer(model), speech).values()
    further = train(speech, recipe=FurtherRecipe(weight=7, iterations=1), model=model).cpu()
    torch.testing.assert_close(further.mixture.means, profile.apply(model).mixture.means)


def test_mixtures_fit_a_new_group_and_the_first_model_stays(digits, digit_model, tmp_path):
    before, test = digit_model.fingerprint(), faster(digits.test)
    train(faster(digits.train), model=digit_model, out=tmp_path / "model")
    further = AcousticModel.load(tmp_path / "model")
    assert wer(further, test) < wer(digit_model, test) / 2
    assert digit_model.fingerprint() == before and further.weights == digit_model.weights
    assert further.priors.keys() == digit_model.priors.keys()


def test_canonical_mixtures_move_too_and_a_grammar_retunes(digits, digit_model):
    model = copy.deepcopy(digit_model)
    model.priors["canonical"] = copy.deepcopy(model.emissions)
    further = train(faster(digits.train), model=model, grammar=Grammar.loop(model.lexicon)).cpu()
    assert further.priors.keys() == model.priors.keys() and further.weights != model.weights
    means = model.mixture.means, further.mixture.means, further.priors["canonical"].means
    assert 0 < (means[2] - means[0]).norm() < (means[1] - means[0]).norm()


def test_a_network_takes_in_a_new_group(digits, digit_model):
    optimizer = partial(torch.optim.Adam, lr=0.02)
    trainer = GradientTrainer(optimizer=optimizer, epochs=4, mixed_precision=False)
    recipe = HybridRecipe(
        base=SimpleNamespace(develop=lambda run: copy.deepcopy(digit_model)),
        network=partial(TimeDelayNetwork, hidden=32, delays=[1]),
        speeds=(),
        trainer=trainer,
    )
    model = train(digits.train, recipe=recipe)
    speech, test = faster(digits.train), faster(digits.test)
    further = train(speech, recipe=FurtherRecipe(trainer=trainer, speeds=()), model=model)
    assert wer(further, test) < wer(model, test) / 2
    assert set(further.priors["speakers"].numbers) == {*digits.train.speakers, *speech.speakers}
    assert torch.equal(further.emissions.log_priors, model.emissions.log_priors)


def test_mistakes_are_named(digits, digit_model):
    with pytest.raises(InputError, match="needs a model"):
        train(digits.train, recipe=FurtherRecipe())
    with pytest.raises(InputError, match="would ignore the model"):
        train(digits.train, recipe=GMMRecipe(), model=digit_model)
    with pytest.raises(InputError, match="strange"):
        lexicon = Lexicon({word: [["strange"]] for word in digit_model.lexicon})
        train(digits.train, lexicon, model=digit_model)
