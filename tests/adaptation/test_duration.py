import copy
import itertools

import pytest
import torch
from torch.testing import assert_close

from adaptkit import AcousticModel, InputError, Recognizer
from adaptkit.adaptation import MAP, Chain, DurationMAP, Evidence
from adaptkit.data import change_speed
from adaptkit.models import (
    BoundedDurations,
    ConstrainedDurations,
    Durations,
    GammaDurations,
    GeometricDurations,
    HistogramDurations,
)


@pytest.fixture(scope="module")
def speech(digits):
    return next(iter(digits.adapt.by_speaker().values()))


def evidence_of(model, corpus):
    recognizer = Recognizer(model)
    return Evidence.collect(recognizer, recognizer.batches(corpus), supervised=True)


def with_durations(model, kind, corpus):
    twin = copy.deepcopy(model)
    twin.durations = kind(model.durations.num_states)
    twin.durations.estimate(evidence_of(model, corpus).durations())
    return twin


@pytest.mark.parametrize(
    "kind",
    [
        GammaDurations,
        GeometricDurations,
        HistogramDurations,
        BoundedDurations,
        ConstrainedDurations,
    ],
)
def test_durations_follow_the_speakers_tempo(digits, digit_model, speech, kind):
    model, totals = with_durations(digit_model, kind, digits.train), []
    for factor in (1.15, 0.85):
        (profile,) = DurationMAP().adapt(Recognizer(model), change_speed(speech, factor)).values()
        assert all(name.startswith("durations.") for name in profile.changes)
        totals.append(profile.apply(model).durations.mean.sum())
    assert 1.1 < totals[1] / totals[0] < 1.15 / 0.85


def test_a_word_waits_for_its_minimum_of_samples(digit_model, speech):
    words = [word for utterance in speech[:4] for word in utterance.words]
    for least in (1, 2):
        method = DurationMAP(min_samples=least)
        (profile,) = method.adapt(Recognizer(digit_model), speech[:4]).values()
        moved = (profile.apply(digit_model).durations()[0] != digit_model.durations()[0]).any(1)
        adapted = set(itertools.compress(digit_model.units.names, moved))
        assert adapted == {word for word in words if words.count(word) >= least}


def test_too_few_samples_say_so(digit_model, speech, caplog):
    (profile,) = DurationMAP(min_samples=50).adapt(Recognizer(digit_model), speech).values()
    assert not profile.changes
    assert "used no frames: 10 of 10 units have fewer than min_samples=50" in caplog.text


def test_chunks_equal_one_batch(digit_model, speech):
    method, state = DurationMAP(min_samples=3), {}
    for chunk in (speech[:1], speech[1:4], speech[4:]):
        changes = method.update(digit_model, evidence_of(digit_model, chunk), state)
    assert_close(changes, method.update(digit_model, evidence_of(digit_model, speech), {}))


def test_with_means_each_part_is_what_it_is_alone(digit_model, speech):
    means, durations, both = (
        method.adapt(Recognizer(digit_model), speech)[speech[0].speaker]
        for method in (MAP(), DurationMAP(), Chain(MAP(), DurationMAP()))
    )
    assert_close(both.changes, means.changes | durations.changes)
    assert both.gain > means.gain > 0


def test_the_prior_is_learnt_and_saved_with_the_model(digit_model, speech, tmp_path):
    prior = digit_model.priors["durations"]
    assert_close(prior.shape / prior.rate, digit_model.durations.mean.detach(), rtol=0.3, atol=0)
    digit_model.save(tmp_path / "model")
    before, after = (
        DurationMAP().adapt(Recognizer(model), speech[:3])[speech[0].speaker].changes
        for model in (digit_model, AcousticModel.load(tmp_path / "model"))
    )
    assert_close(before, after, atol=0, rtol=0)


def test_recognised_words_obey_adapted_bounds(digits, digit_model, speech):
    model = with_durations(digit_model, BoundedDurations, digits.train)
    profiles = DurationMAP().adapt(Recognizer(model), speech)
    bounds = profiles[speech[0].speaker].apply(model).durations
    for hypothesis in Recognizer(model).recognize(change_speed(speech, 0.7), profiles).values():
        ends = (hypothesis.durations > 0) & (hypothesis.columns < bounds.num_states)
        states, lengths = hypothesis.columns[ends], torch.from_numpy(hypothesis.durations[ends])
        assert len(lengths)
        assert ((bounds.shortest[states] <= lengths) & (lengths <= bounds.longest[states])).all()


def test_a_model_that_cannot_be_adapted_says_why(digit_model, speech):
    class Flat(Durations):
        def forward(self):
            return torch.zeros(self.num_states, 1), torch.zeros(self.num_states)

    model = copy.deepcopy(digit_model)
    model.durations = Flat(model.durations.num_states)
    with pytest.raises(InputError, match="Flat has no encode"):
        DurationMAP().adapt(Recognizer(model), speech[:1])
    del model.priors["durations"]
    with pytest.raises(InputError, match="no prior over durations"):
        DurationMAP().adapt(Recognizer(model), speech[:1])
