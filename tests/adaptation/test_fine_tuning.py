import copy
from dataclasses import replace
from functools import partial

import pytest
import torch
from torch import nn

from adaptkit import InputError, Profile, Recognizer, score
from adaptkit.adaptation import Auto, Evidence, FineTuning, fine_tuning, held_out
from adaptkit.data import Corpus
from adaptkit.models import HybridEmissions, TimeDelayNetwork
from adaptkit.training.networks.network import tune
from tests.adaptation.test_speaker_space import PLACES, hybrid, planted  # noqa: F401

METHOD = FineTuning(rate=0.1, epochs=40, steps=40)


@pytest.fixture(scope="module")
def speech(digits):
    return Corpus(replace(utterance, speaker="new") for utterance in digits.train[::3])


@pytest.fixture
def shifted(hybrid, digit_model):  # noqa: F811
    """The features are shifted, and the network's only weights are a shift of its own."""
    mixture = copy.deepcopy(digit_model.emissions).requires_grad_(False)

    class Biased(nn.Module):
        def __init__(self):
            super().__init__()
            self.bias = nn.Parameter(torch.zeros(39))

        def forward(self, features):
            return 0.2 * mixture(features + self.bias)

    model = copy.deepcopy(hybrid)
    model.emissions.network = Biased()
    return planted(model, PLACES[1])


def errors(recognizer, speech, profiles=None):
    return score(speech, recognizer.recognize(speech, profiles)).errors


def test_it_undoes_a_planted_shift_on_other_speech(shifted, speech):
    before = copy.deepcopy(shifted.model.state_dict())
    profiles = METHOD.adapt(shifted, speech[::2])
    assert errors(shifted, speech[1::2], profiles) < errors(shifted, speech[1::2]) / 2
    found, wanted = profiles["new"].changes["emissions.network.bias"], before["emissions.shift"][0]
    assert torch.cosine_similarity(found, wanted, 0) > 0.6  # Chance gives 0, give or take 0.16.
    torch.testing.assert_close(shifted.model.state_dict(), before, rtol=0, atol=0)
    assert all(parameter.grad is None for parameter in shifted.model.parameters())


def test_it_is_repeatable_and_leaves_the_generator_alone(shifted, speech):
    first, state = METHOD.adapt(shifted, speech[:2])["new"], torch.manual_seed(5).get_state()
    again = METHOD.adapt(shifted, speech[:2])["new"]
    torch.testing.assert_close(first.changes, again.changes, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), state)


def test_a_saved_profile_goes_on_from_its_weights(shifted, speech, tmp_path):
    first = METHOD.adapt(shifted, speech[:4])["new"]
    first.save(tmp_path / "new")
    still = FineTuning(rate=1e-9, steps=1)
    second = still.adapt(shifted, speech[4:5], {"new": Profile.load(tmp_path / "new")})["new"]
    torch.testing.assert_close(second.changes, first.changes)
    assert second.frames > first.frames


def test_several_runs_start_alike_and_are_averaged(shifted, speech, monkeypatch):
    evidence = Evidence.collect(shifted, shifted.batches(speech[:2]), supervised=True)
    method, name = replace(METHOD, steps=4), "emissions.network.bias"
    both = replace(method, runs=2).update(shifted.model, evidence, {})[name]
    first = method.update(shifted.model, evidence, {})[name]
    monkeypatch.setattr(fine_tuning, "tune", lambda *given: tune(*given[:-1], seed=1))
    second = method.update(shifted.model, evidence, {})[name]
    assert (first - second).abs().max() > 0.02
    torch.testing.assert_close(both, (first + second) / 2, rtol=0, atol=1e-3)


def test_doubted_frames_teach_nothing(shifted, speech):
    evidence = Evidence.collect(shifted, shifted.batches(speech[:2]), supervised=True)
    assert METHOD.update(shifted.model, evidence, {})
    assert METHOD.update(shifted.model, evidence.weighted(lambda *_: 0.4), {}) == {}


def test_auto_tunes_a_network_once_it_has_heard_enough(shifted, speech):
    few, many = (Auto(passes=1).adapt(shifted, part)["new"] for part in (speech[:1], speech))
    assert "fine-tuning" not in few.notes[-1]
    assert many.notes[-1].endswith("speaker space, then fine-tuning, then durations")
    assert isinstance(many.apply(shifted.model).emissions, HybridEmissions)
    assert "emissions.network.bias" in many.changes.keys() - few.changes.keys()


def test_auto_tunes_on_what_it_recognises_only_given_a_minute(shifted, speech, sooner, monkeypatch):
    frames = []
    monkeypatch.setattr(
        FineTuning, "update", lambda _, __, own, ___: frames.append(own.frames) or {}
    )
    assert 20 < speech.seconds < 60
    Auto(passes=1).recognize(shifted, speech)
    sooner("fine-tuning", 10)
    Auto(passes=1).recognize(shifted, speech)
    assert frames[0] == 0 < frames[1]


def test_without_transcripts_auto_learns_only_from_confident_words(shifted, speech, monkeypatch):
    heard = []
    monkeypatch.setattr(FineTuning, "update", lambda _, __, own, ___: heard.append(own) or {})
    unsure = shifted.using(weights=shifted.weights.replace(posterior_scale=0.05))
    Auto(passes=1).adapt(unsure, speech, supervised=False)
    kept = {True: set(), False: set()}
    for name, found in heard[-1].hypotheses.items():
        weights = heard[-1].weights.get(name, 0 * found.columns)
        for (first, _), confidence in zip(found.spans, found.confidences, strict=True):
            kept[confidence >= 0.7].add(float(weights[first]))
    assert kept == {True: {1.0}, False: {0.0}}


def test_mixtures_are_refused(digit_model, speech):
    with pytest.raises(InputError, match="recipe=hybrid"):
        FineTuning().adapt(Recognizer(digit_model), speech[:1])


def test_a_profile_keeps_the_nearest_change_of_a_low_rank(hybrid, speech):  # noqa: F811
    model = copy.deepcopy(hybrid)
    network = partial(TimeDelayNetwork, hidden=96, delays=[1], channels=2, bottleneck=48)
    model.emissions = HybridEmissions(model.units.num_columns, 39, network).eval()
    recognizer, start = Recognizer(model), model.emissions.network.output.weight.detach()

    def adapt(rank, earlier=None, rate=0.01):
        profiles = FineTuning(rate=rate, steps=1, rank=rank).adapt(recognizer, speech[:2], earlier)
        emissions = profiles["new"].apply(model).emissions
        return profiles, emissions.adapter(emissions.network).output.weight.detach() - start

    (low, near), (_, move), (whole, unlimited) = adapt(2), adapt(64), adapt(None)
    assert torch.cosine_similarity(move.flatten(), unlimited.flatten(), 0) > 0.95
    assert low["new"].changes.keys() == {f"emissions.adapter.{n}" for n in ("up", "down", "bias")}
    sizes = torch.linalg.svdvals(move)
    torch.testing.assert_close(torch.linalg.svdvals(near)[:2], sizes[:2], rtol=0.01, atol=0)
    torch.testing.assert_close((move - near).norm(), sizes[2:].norm(), rtol=0.01, atol=0)
    assert (adapt(2, low, 1e-9)[1] - near).norm() < 0.01 * near.norm()
    assert adapt(2, whole)[0]["new"].changes.keys() == whole["new"].changes.keys()


def test_auto_tells_what_it_did_to_speech_that_it_never_learnt_from(shifted, speech, monkeypatch):
    monkeypatch.setattr(held_out, "_EVERY", 3)
    monkeypatch.setattr(held_out, "_LEAST_WORDS", 1)
    speech = Corpus(sorted(speech, key=lambda utterance: utterance.id))
    profiles, kept = Auto(passes=1).adapt(shifted, speech), speech[2::3]
    before, after = (score(kept, shifted.recognize(kept, p)) for p in (None, profiles))
    assert profiles["new"].notes[-1] == (
        f"on {len(kept)} held-out utterance(s) of {before.words} words, errors went from "
        f"{before.errors} to {after.errors}"
    )
    frames = sum(len(found.columns) for found in shifted.align(speech).values())
    assert profiles["new"].state["speech"] < 0.8 * frames
