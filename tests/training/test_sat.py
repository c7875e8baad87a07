from dataclasses import replace

import numpy as np
import pytest

from adaptkit import AcousticModel, Recognizer, score, train
from adaptkit.adaptation import FMLLR, Auto
from adaptkit.data import change_speed
from adaptkit.data.sources.synthesis import PRONUNCIATIONS
from adaptkit.language import Lexicon, Units
from adaptkit.training import EMTrainer, GMMRecipe, SATRecipe, StateTying
from adaptkit.training.metrics import read_metrics


def test_a_planted_context_effect_is_found_and_carries_to_unseen_contexts():
    """x sounds different after a vowel. It was never heard after i, which sounds like a vowel."""
    sounds = {"a": 5.0, "e": 5.3, "i": 4.8, "p": -5.0, "t": -5.2, "k": -4.9}
    means = {(unit, 0, "", ""): mean for unit, mean in sounds.items()}
    means |= {("x", 0, left, ""): float(left in "ae") * 3 for left in "aept"}
    moments = np.array([[500, 500 * mean, 500 * (1 + mean**2)] for mean in means.values()])
    plain = Units(dict.fromkeys([*sounds, "x"], 1))
    tied = Units(plain.lengths, trees=StateTying().grow(plain, list(means), moments))
    after = {left: tied.columns([left, "x"])[1] for left in sounds}
    assert after["a"] == after["e"] == after["i"] != after["p"] == after["t"] == after["k"]
    assert tied.num_columns == plain.num_columns + 1
    assert not StateTying(min_frames=1001).grow(plain, list(means), moments)
    assert not StateTying(states=7).grow(plain, list(means), moments)


@pytest.fixture(scope="module")
def folder(digits, tmp_path_factory):
    lexicon = Lexicon({word: [phones] for word, phones in PRONUNCIATIONS.items()})
    em = EMTrainer(gaussians=2, silence_gaussians=2)
    tying = StateTying(min_frames=30, min_gain=50)
    recipe = SATRecipe(base=GMMRecipe(em=em, iterations=3, tying=tying), em=em)
    out = tmp_path_factory.mktemp("sat") / "model"
    train(digits.train, lexicon, recipe, out=out)
    return out


def test_every_iteration_raises_the_likelihood(folder):
    values = [row["log_likelihood"] for row in read_metrics(folder) if row["stage"] == "tied"]
    assert len(values) == 6 and (np.diff(values[:4]) > 0).all()  # Then the speech changes.


def test_adaptation_changes_to_the_canonical_mixtures(digits, folder):
    model = AcousticModel.load(folder)
    assert model.units.trees and model.projection.context == 3
    recognizer = Recognizer(model)
    adapt, test = (change_speed(part, 1.3) for part in (digits.adapt, digits.test))
    profiles = FMLLR().adapt(recognizer, adapt)
    for profile in profiles.values():
        assert profile.apply(model).emissions is model.canonical and profile.gain > 0
    assert model.canonical is model.priors["canonical"]
    before, after = (score(test, recognizer.recognize(test, own)) for own in (None, profiles))
    assert after.errors < before.errors / 2


def test_with_enough_speech_auto_also_transforms_the_canonical_means(digits, folder, sooner):
    recognizer = Recognizer(AcousticModel.load(folder))
    speaker, speech = digits.train.speakers[0], digits.train[:24]
    speech = [replace(utterance, speaker=speaker) for utterance in speech]
    sooner("MLLR", 10**4)
    plain = Auto(passes=1).adapt(recognizer, speech)[speaker]
    sooner("MLLR", 1)
    richer = Auto(passes=1).adapt(recognizer, speech)[speaker]
    assert "fMLLR, then structured MAP" in plain.notes[-1]
    assert "fMLLR, then MLLR, then structured MAP" in richer.notes[-1]
    assert richer.gain > plain.gain
    # Both steps read the counts, and only one may add to them.
    assert richer.state["count"].sum() == pytest.approx(plain.state["count"].sum())


def test_the_default_recipe_ties_phones_and_covers_unseen_contexts(digits):
    entries = {word: [phones] for word, phones in PRONUNCIATIONS.items()}
    lexicon = Lexicon(entries | {"backwards": [PRONUNCIATIONS["seven"][::-1]]})
    em, tying = EMTrainer(gaussians=1), StateTying(min_frames=30, min_gain=50)
    model = train(digits.train, lexicon, GMMRecipe(em=em, tying=tying, adaptation=None))
    assert model.units.num_speech_columns > 3 * len(lexicon.units)
    assert score(digits.train, Recognizer(model).recognize(digits.train)).wer < 2


def test_tied_states_are_blended_once_even_if_nothing_is_held_out(digits, monkeypatch):
    calls, em = [], EMTrainer(gaussians=1)
    monkeypatch.setattr(StateTying, "back_off", lambda *_: calls.append(1))
    base = GMMRecipe(em=em, iterations=1, adaptation=None)
    for recipe in (base, SATRecipe(base=base, em=em, speaker_adaptive=False, sequence=None)):
        train(digits.train[:1], recipe=recipe)
    assert len(calls) == 2
