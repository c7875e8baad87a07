"""Fitting a checkpoint to a speaker. The library itself judges what a profile does."""

import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file

from adaptkit import AcousticModel, Corpus, InputError, Profile, Recognizer, train
from adaptkit.adaptation import AdapterTuning, Auto, held_out
from adaptkit.adaptation.placing import POSITION
from adaptkit.data import read_transcripts, write_manifest
from adaptkit.language.ngrams.estimation import estimate_ngram
from adaptkit.training import AdapterRecipe
from adaptkit.training.descent import gradient
from tests.checkpoints import tiny

METHOD = AdapterTuning(rate=0.02, epochs=3, hold_out=False)


@pytest.fixture(scope="module")
def speech(digits):
    return Corpus(replace(utterance, speaker="anna") for utterance in digits.adapt[:6])


def with_biases(checkpoint, folder, tokens, change):
    weights = load_file(shutil.copytree(checkpoint, folder) / "model.safetensors")
    weights["lm_head.bias"][tokens] += change
    save_file(weights, folder / "model.safetensors", {"format": "pt"})
    return folder


@pytest.fixture(scope="module")
def letters_only(checkpoint, tmp_path_factory):
    """It never gives such tokens as <unk>, so its own words can serve as transcripts."""
    return with_biases(checkpoint, tmp_path_factory.mktemp("letters") / "model", slice(1, 4), -99)


@pytest.fixture(scope="module")
def recognizer(letters_only):
    return Recognizer(AcousticModel.load(letters_only), vad=False)


@pytest.fixture(scope="module")
def profile(recognizer, speech):
    return METHOD.adapt(recognizer, speech[:4])["anna"]


@pytest.fixture(scope="module")
def with_prior(letters_only, digits, tmp_path_factory):
    folder = tmp_path_factory.mktemp("prior") / "model"
    recipe = AdapterRecipe(rank=2, dimensions=2, rate=0.02, epochs=1, utterances=1, degraded=0)
    train(digits.train[::3], recipe=recipe, model=AcousticModel.load(letters_only), out=folder)
    return folder


def ctc_loss(folder, utterance):
    posteriors, _ = tiny.by_the_library(folder, utterance)
    letters = [tiny.LETTERS.index(letter) for letter in "|".join(utterance.words).upper()]
    return torch.nn.functional.ctc_loss(
        posteriors, torch.tensor(letters), [len(posteriors)], [len(letters)]
    )


def emissions(model, utterance):
    with torch.no_grad():
        return model(*model.front_end(utterance.load(model.front_end.sample_rate)[None]))


def as_heard(recognizer, speech):
    """Transcripts that a random network has no reason to doubt."""
    found = recognizer.recognize(speech)
    return Corpus(replace(u, words=found[u.id].words) for u in speech)


@pytest.mark.parametrize("kind", ["wav2vec2", "wavlm", "w2v-bert"])
def test_an_exported_profile_fits_other_speech_and_gives_the_same_words(tmp_path, speech, kind):
    recognizer = Recognizer(AcousticModel.load(tiny.save(tmp_path / "old", kind)), vad=False)
    profiles, unheard = METHOD.adapt(recognizer, speech[:4]), speech[4]
    profiles["anna"].apply(recognizer.model).emissions.export(tmp_path / "new")
    assert ctc_loss(tmp_path / "new", unheard) < 0.8 * ctc_loss(tmp_path / "old", unheard)
    theirs, words = tiny.by_the_library(tmp_path / "new", unheard)
    assert recognizer.recognize([unheard], profiles)[unheard.id].words == words
    model = profiles["anna"].apply(recognizer.model)
    ours = emissions(model, unheard)[0, : len(theirs) - 2, model.units.ctc.blank]
    torch.testing.assert_close(ours, theirs[:-2, 0], atol=1e-3, rtol=0)


def test_threads_share_one_model_which_stays_as_it_is(recognizer, profile, speech):
    model, other = recognizer.model, METHOD.adapt(recognizer, speech[4:])["anna"]
    profiles = [None, profile, other]

    def hear(profile):
        return emissions(profile.apply(model) if profile else model, speech[0])

    alone = list(map(hear, profiles))
    assert not (alone[0].equal(alone[1]) or alone[1].equal(alone[2]))
    assert alone[0].equal(emissions(AcousticModel.load(model.emissions.checkpoint.name), speech[0]))
    with ThreadPoolExecutor(3) as pool:
        assert all(map(torch.equal, pool.map(hear, profiles * 8), alone * 8))


def test_a_profile_follows_its_weights_and_no_others(letters_only, profile, tmp_path):
    profile.save(tmp_path / "anna.safetensors")
    saved, moved = Profile.load(tmp_path / "anna.safetensors"), tmp_path / "moved"
    saved.apply(AcousticModel.load(shutil.copytree(letters_only, moved)))
    assert all(name.startswith("changes/") for name in load_file(tmp_path / "anna.safetensors"))
    assert saved.state.keys() == profile.state.keys()
    with pytest.raises(InputError, match="made for another model"):
        saved.apply(AcousticModel.load(with_biases(letters_only, tmp_path / "other", 7, 0.01)))


def test_a_profile_goes_on_from_where_it_was(recognizer, profile, speech):
    later = replace(METHOD, rate=1e-6).adapt(recognizer, speech[4:], {"anna": profile})["anna"]
    assert later.frames > profile.frames
    torch.testing.assert_close(later.changes, profile.changes, atol=1e-3, rtol=1e-3)


def test_held_out_speech_refuses_a_ruinous_rate(recognizer, speech, monkeypatch):
    monkeypatch.setattr(held_out, "_EVERY", 5)
    monkeypatch.setattr(held_out, "_LEAST_WORDS", 1)
    heard = as_heard(recognizer, speech)
    (profile,) = AdapterTuning(rate=3.0, epochs=2).adapt(recognizer, heard).values()
    assert profile.notes[0] == "0 of 2 passes over 5 utterance(s)"
    assert re.fullmatch(r"on 1 held-out .* errors went from (\d+) to \1", profile.notes[1])
    assert not profile.changes["emissions.adapter.up"].any()


def test_auto_learns_nothing_from_wrong_transcripts(recognizer, speech):
    right = as_heard(recognizer, speech)
    mixed = right[1:] + Corpus([replace(right[0], words=("X" * 9, "V" * 9))])
    with_it, without = (Auto().adapt(recognizer, part)["anna"] for part in (mixed, right[1:]))
    assert f"do not fit their transcript: {right[0].id}" in str(with_it)
    assert "an adapter" in str(with_it)
    torch.testing.assert_close(with_it.changes, without.changes)


def test_a_prior_is_small_and_waits_for_a_profile(with_prior, letters_only, speech, tmp_path):
    model, plain = AcousticModel.load(with_prior), AcousticModel.load(letters_only)
    assert not [name for name in load_file(with_prior / "model.safetensors") if "network" in name]
    assert emissions(model, speech[0]).equal(emissions(plain, speech[0]))
    (profile,) = replace(METHOD, rank=0).adapt(Recognizer(model), speech[:2]).values()
    assert profile.changes.keys() == {"emissions.position"}
    assert profile.changes["emissions.position"][1:].all()
    profile.apply(model).emissions.export(tmp_path / "new")
    assert ctc_loss(tmp_path / "new", speech[4]) < 0.8 * ctc_loss(letters_only, speech[4])


def test_training_a_prior_resumes(letters_only, digits, tmp_path, monkeypatch, caplog):
    recipe, write = AdapterRecipe(rank=2, dimensions=2, epochs=2), gradient.write_snapshot

    def trained(name):
        model = AcousticModel.load(letters_only)
        return train(digits.train[::12], recipe=recipe, model=model, out=tmp_path / name)

    def stop_after_an_epoch(path, state):
        write(path, state)
        if len(state["history"]) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(gradient, "write_snapshot", stop_after_an_epoch)
        trained("stopped")
    caplog.set_level("INFO")
    assert trained("stopped").fingerprint() == trained("whole").fingerprint()
    assert "Resuming adapters after epoch 1" in caplog.text


def test_a_voice_that_the_checkpoint_knows_gets_none_of_the_prior(with_prior, speech):
    recognizer = Recognizer(AcousticModel.load(with_prior), vad=False)
    method = AdapterTuning(epochs=0)
    (known,) = method.adapt(recognizer, as_heard(recognizer, speech[:3])).values()
    (strange,) = method.adapt(recognizer, speech[:3]).values()
    assert [p.changes["emissions.position"][0] for p in (known, strange)] == [0, 1]


def test_only_a_profile_that_changes_something_changes_how_scores_are_balanced(with_prior, speech):
    model = AcousticModel.load(with_prior)
    ngram, scores = estimate_ngram([["A", "B"]] * 9, ["A", "B"], 2), emissions(model, speech[0])
    plain, idle, tuned = (
        Recognizer(model.adapted(changes), ngram).balanced(scores, torch.tensor([scores.shape[1]]))
        for changes in ({}, *({POSITION: share * model.emissions.average} for share in (0, 1)))
    )
    assert plain.equal(idle) and tuned.equal(scores) and not plain.equal(scores)


@pytest.mark.parametrize("precision", ["bfloat16", "int8"])
def test_a_profile_serves_at_a_lower_precision(
    letters_only, recognizer, profile, speech, precision
):
    quick = AcousticModel.load(letters_only, precision=precision)
    exact, near, before = (
        emissions(model, speech[0]).exp()
        for model in (profile.apply(recognizer.model), profile.apply(quick), quick)
    )
    assert (near - exact).abs().mean() < (before - exact).abs().mean() / 3


def test_the_commands(adaptkit, with_prior, speech, monkeypatch):
    monkeypatch.setattr("adaptkit.cli.console._LINE_SECONDS", 0)
    write_manifest(speech[:3], "a.csv")
    given = {"model": with_prior, "data": "a.csv"}
    printed = adaptkit("adapt", **given, out="p", method="adapter")
    assert "Saved 1 profile" in printed and "Adapter, epoch 2: 3 of 3" in printed
    adaptkit("recognize", **given, out="a.trn", profiles="p", vad=False)
    assert "Aligned 3" in adaptkit("align", **given, out="grids", profiles="p", strict=True)
    adaptkit("export", model=with_prior, profiles="p", out="anna")
    words = tiny.by_the_library("anna", speech[0])[1]
    assert tuple(next(iter(read_transcripts("a.trn").values()))) == words
    assert "is in use" in adaptkit("export", model=with_prior, profiles="p", out="anna", status=1)


def test_the_commands_without_transcripts(adaptkit, letters_only, speech):
    write_manifest(speech[:4], "a.csv")
    given = {"model": letters_only, "method": "auto", "vad": False}
    assert "an adapter" in adaptkit("recognize", **given, data="a.csv", out="a.trn")
    adaptkit("listen", **given, data=min(Path("a_audio").iterdir()), out="p")
    assert Profile.load("p/speaker.safetensors").frames


def test_what_will_not_do(recognizer, digit_model, speech, tmp_path):
    with pytest.raises(InputError, match="needs a pretrained checkpoint"):
        METHOD.adapt(Recognizer(digit_model), speech)
    with pytest.raises(InputError, match="Only a pretrained checkpoint can be exported"):
        digit_model.emissions.export(tmp_path)
    with pytest.raises(InputError, match="needs a checkpoint"):
        train(speech, recipe=AdapterRecipe())
