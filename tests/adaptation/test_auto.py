import copy
import logging
from dataclasses import replace

import pytest
import torch

from adaptkit import Recognizer, score
from adaptkit.adaptation import FMLLR, Auto, Chain, DurationMAP, steps
from adaptkit.adaptation.evidence import Evidence
from adaptkit.data import Corpus, change_speed
from adaptkit.language import Grammar
from adaptkit.models import Emissions, Profile
from tests.adaptation.test_speaker_space import hybrid, planted  # noqa: F401

SPEAKER = "unseen01"


@pytest.fixture
def speech(digits):
    return digits.adapt.by_speaker()[SPEAKER]


def adapt(model, speech, earlier=None, method=None, grammar=None, **options):
    profiles = earlier and {SPEAKER: earlier}
    method = method or Auto(passes=2)
    return method.adapt(Recognizer(model, grammar), speech, profiles, **options)[SPEAKER]


def mislabeled(model, utterance):
    words = sorted(model.lexicon)
    shifted = (words[words.index(model.lexicon.find(word)) - 1] for word in utterance.words)
    return replace(utterance, words=tuple(shifted))


def fit(model, profile, speech):
    """The log likelihood of a frame of other speech."""
    recognizer = Recognizer(profile.apply(model) if profile else model)
    evidence = Evidence.collect(recognizer, recognizer.batches(speech), supervised=True)
    return evidence.log_likelihood(recognizer.model) / evidence.frames


def test_more_speech_takes_more_steps(digit_model, speech, sooner):
    sooner("fMLLR", 2.5)
    sooner("durations", 5)
    few, many = adapt(digit_model, speech[:1]), adapt(digit_model, speech)
    assert few.notes[-1].endswith("auto chose learnt MAP")
    assert many.notes[-1].endswith("auto chose fMLLR, then learnt MAP, then durations")
    assert "speaker_transform" in many.changes.keys() - few.changes.keys()
    assert few.gain > 0 and many.gain > 0


@pytest.mark.parametrize("method", [Auto(passes=2), Chain(Auto(), DurationMAP())])
def test_wrong_transcripts_are_named_and_count_for_nothing(digit_model, speech, method):
    wrong = [mislabeled(digit_model, utterance) for utterance in speech[:2]]
    # The grammar forbids what was really said.
    grammar = Grammar.sequence(wrong[0].words)
    mixed = adapt(digit_model, [*wrong, *speech[2:6]], method=method, grammar=grammar)
    assert all(utterance.id in mixed.notes[0] for utterance in wrong)
    # A word that happens to sound like its wrong label may still count.
    heard = sum(float(value) for name, value in mixed.state.items() if name.endswith("speech"))
    right = adapt(digit_model, speech[2:6], method=Auto(passes=1)).state["speech"]
    assert heard == pytest.approx(float(right), rel=0.1)
    assert fit(digit_model, mixed, speech[:2]) > fit(digit_model, None, speech[:2]) + 1


def test_a_single_wrong_transcript_leaves_the_model_alone(digit_model, speech, caplog):
    profile = adapt(digit_model, [mislabeled(digit_model, speech[0])])
    assert not profile.changes and "do not fit their transcript" in caplog.text


def test_utterances_without_words_or_a_path_are_survived(digit_model, speech):
    odd = [replace(speech[0], words=()), replace(speech[1], words=speech[1].words * 50)]
    assert not adapt(digit_model, odd[:1]).changes and not adapt(digit_model, odd).changes
    profile = adapt(digit_model, [*odd, speech[2]])
    assert profile.gain > 0 and f"left out {speech[1].id}" in " ".join(profile.notes)


def test_a_saved_profile_is_continued_as_if_adapted_at_once(digit_model, digits, speech, tmp_path):
    adapt(digit_model, speech[:3]).save(tmp_path / "profile")
    parts = adapt(digit_model, speech[3:5], Profile.load(tmp_path / "profile"))
    whole, last = adapt(digit_model, speech[:5]), adapt(digit_model, speech[3:5])
    test = digits.test.by_speaker()[SPEAKER][:4]
    parts_fit, whole_fit, last_fit = (fit(digit_model, p, test) for p in (parts, whole, last))
    assert abs(parts_fit - whole_fit) < (whole_fit - last_fit) / 3


def test_recognition_adapts_without_transcripts_and_says_how(digit_model, speech, caplog):
    recognizer, speech = Recognizer(digit_model), change_speed(speech, 1.2)
    unknown = Corpus(replace(utterance, words=None) for utterance in speech)
    with caplog.at_level(logging.INFO, "adaptkit"):
        adapted = Auto(passes=2).recognize(recognizer, unknown)
    assert list(adapted) == [utterance.id for utterance in speech]
    assert "auto chose fMLLR, then learnt MAP" in caplog.text
    plain = recognizer.recognize(unknown)
    assert score(speech, adapted).errors < score(speech, plain).errors
    assert all(adapted[name].score > plain[name].score for name in plain)


def test_canonical_mixtures_are_used_with_a_transform(digit_model, speech):
    model = copy.deepcopy(digit_model)
    model.priors["canonical"] = copy.deepcopy(model.emissions)
    model.priors["canonical"].log_variances.data -= 0.2
    profile = adapt(model, speech[:4], supervised=False)
    assert profile.gain > 0 and profile.apply(model).speaker_transform is not None
    assert torch.equal(profile.apply(model).mixture.variances, model.priors["canonical"].variances)


def test_another_methods_transform_is_kept(digit_model, speech):
    model = adapt(digit_model, speech, method=FMLLR()).apply(digit_model)
    profile = adapt(model, speech[:3])
    assert profile.gain > 0 and "speaker_transform" not in profile.changes


class Wrapped(Emissions):
    def __init__(self, inner):
        super().__init__(inner.num_states, inner.num_features)
        self.inner = inner

    def forward(self, features, lengths=None):
        return self.inner(features, lengths)


@pytest.mark.parametrize("supervised", [True, False])
def test_a_users_own_emissions_get_durations(digit_model, speech, supervised):
    model = copy.deepcopy(digit_model)
    model.emissions = Wrapped(model.emissions)
    profile = adapt(model, speech, supervised=supervised)
    assert profile.notes[-1].endswith("auto chose durations") and profile.gain > 0
    del model.priors["durations"]
    assert adapt(model, speech[:2], supervised=supervised).notes[-1].endswith("chose no step")


def test_a_hybrid_gets_its_speaker_space(hybrid, digits):  # noqa: F811
    position, speech = torch.tensor([0.4, -0.3]), digits.train[:4]
    recognizer = planted(hybrid, position)
    (profile,) = Auto(passes=2).adapt(recognizer, speech).values()
    assert profile.notes[-1].endswith("auto chose speaker space, then durations")
    assert (profile.changes["emissions.position"] - position).norm() < 0.2


def test_labels_come_from_no_adapted_state(digit_model, speech, monkeypatch):
    label, means = Auto.label, []

    def watched(self, recognizer, *rest):
        means.append(recognizer.model.mixture.means)
        return label(self, recognizer, *rest)

    monkeypatch.setattr(Auto, "label", watched)
    Auto().recognize(Recognizer(digit_model), speech)
    assert len(means) > 14 and all(own is digit_model.mixture.means for own in means)


def test_speech_that_the_unadapted_model_fits_better_is_left_to_it(
    digit_model, speech, monkeypatch
):
    wreck = {"emissions.means": digit_model.mixture.means.detach().flip(0)}
    monkeypatch.setattr(steps, "STEPS", [steps.Step("wreck", "local", 0, set(), lambda _: wreck)])
    recognizer = Recognizer(digit_model)
    found, expected = Auto().recognize(recognizer, speech), recognizer.recognize(speech)
    assert [h.score for h in found.values()] == pytest.approx([h.score for h in expected.values()])
