"""A new kind of model needs no change to its callers, whatever its frame rate or its batch."""

import ast
import logging
import os
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import adaptkit
from adaptkit import Profile, Recognizer, devices, score, train
from adaptkit.adaptation import Auto, OnlineMAP
from adaptkit.cli.main import main
from adaptkit.data import AudioArray, write_manifest
from adaptkit.features import EncoderFrontEnd, FeatureLoader, FrontEnd
from adaptkit.models import AcousticModel, Emissions
from adaptkit.recognition import Aligner, decoder
from adaptkit.training import EMTrainer, GMMRecipe

PACKAGE = Path(adaptkit.__file__).parent
QUICK = GMMRecipe(em=EMTrainer(gaussians=1, silence_gaussians=1), iterations=3, adaptation=None)


def test_only_models_know_the_classes_of_emissions():
    kinds = [Emissions]
    for kind in kinds:
        kinds += kind.__subclasses__()
    names, found = {kind.__name__ for kind in kinds}, []
    # These two build any class from its arguments, and never ask a model anything.
    builders = {"component.py", "cli/settings.py"}
    for path in PACKAGE.rglob("*.py"):
        name = path.relative_to(PACKAGE).as_posix()
        for node in () if name.startswith("models/") else ast.walk(ast.parse(path.read_bytes())):
            if not isinstance(node, ast.Call | ast.Compare | ast.MatchClass):
                continue
            text = ast.unparse(node)
            used = {getattr(part, "id", getattr(part, "attr", "")) for part in ast.walk(node)}
            tests = not isinstance(node, ast.Call) or text.startswith(("isinstance", "issubclass"))
            keyed = isinstance(node, ast.Compare) and "priors" in used
            inspects = text.startswith(("inspect.", "signature("))
            if (tests and used & names) or keyed or (inspects and name not in builders):
                found.append(f"{name}: {text}")
    assert found == []


@pytest.mark.parametrize("hop", [0.01, 0.02, 0.04])
def test_thresholds_are_in_seconds_at_any_frame_rate(digits, hop):
    front_end = partial(FrontEnd, hop_seconds=hop, window_seconds=max(hop, 0.025))
    recognizer = Recognizer(train(digits.train, recipe=QUICK, front_end=front_end, device="cpu"))
    assert recognizer.model.front_end.hop_seconds == hop
    speech = [replace(utterance, speaker="anna") for utterance in digits.train[:32]]
    assert score(speech, recognizer.recognize(speech)).wer < 10

    # A tag takes 80 ms at least, even where there is no sound for it.
    first, (word, *rest) = speech[0], speech[0].words
    tagged = replace(first, words=(word, *["[noise]"] * 3, *rest))
    (found,) = Aligner(recognizer, strict=True).align([tagged]).values()
    tags = [w.end_seconds - w.start_seconds for w in found.word_intervals if w.label == "[noise]"]
    assert min(tags) == pytest.approx(0.08)

    listener = recognizer.listen()
    results = listener.feed(np.pad(first.audio.read(), (0, 16000)))
    (final,) = (heard for heard in results if heard.final)
    assert listener.step_seconds == pytest.approx(0.08) and final.words == first.words
    assert 0.35 < final.heard_seconds - final.word_intervals[-1].end_seconds < 0.6

    # Mixtures get their durations adapted from 30 s of speech on.
    seconds = {}
    for count in (14, 32):
        (profile,) = Auto(passes=1).adapt(recognizer, speech[:count]).values()
        seconds["durations" in profile.notes[-1]] = float(profile.notes[-1].split()[1])
    assert 15 < seconds[False] < 30 <= seconds[True] < 60


@pytest.mark.parametrize("states", [8000, 0])
def test_an_utterance_is_heard_alike_alone_and_in_any_batch(
    digits, digit_model, monkeypatch, states
):
    speech = sorted(digits.test, key=lambda utterance: utterance.audio.seconds)[::3]
    recognizer = Recognizer(digit_model)
    # The limits on exact search and on posteriors then fall between the lengths.
    for factor in (1, 4):
        cells = factor * 100 * speech[2].audio.seconds * recognizer.graph.graph.num_states
        monkeypatch.setattr(decoder, "_EXACT_CELLS", cells)
        monkeypatch.setattr(decoder, "_EXACT_STATES", states)
        monkeypatch.setattr(decoder, "_RECOGNITION_BEAM", 0.01)
        for work in (recognizer.recognize, recognizer.align):
            together = work(speech, confidence=True)
            for utterance in speech:
                (alone,) = work([utterance], confidence=True).values()
                batched = together[utterance.id]
                assert (batched.words, batched.spans) == (alone.words, alone.spans)
                assert batched.confidences == pytest.approx(alone.confidences, abs=1e-4)


def test_a_profile_may_change_the_front_end(digits, digit_model):
    changes = {"front_end.shift": digit_model.front_end.shift + 1}
    profile = Profile(digits.test[0].speaker, digit_model.fingerprint(), "mine", changes)
    recognizer, speech = Recognizer(digit_model), digits.test[:1]
    (found,) = recognizer.recognize(speech, {profile.speaker: profile}).values()
    (expected,) = Recognizer(digit_model.adapted(changes)).recognize(speech).values()
    assert found.score == expected.score != recognizer.recognize(speech)[speech[0].id].score


class Strided(torch.nn.Conv1d):
    def __init__(self):
        super().__init__(1, 3, 160, 160)

    def forward(self, waveforms):
        return super().forward(waveforms[:, None]).transpose(1, 2)


def test_changed_weights_never_get_the_old_cached_frames(digits):
    front_end = EncoderFrontEnd(Strided, 8000)

    def static():
        return next(FeatureLoader(front_end, digits.test[:1]).static_batches())[0]

    key, before = front_end.cache_key, static()
    front_end.fit([(before, torch.tensor([before.shape[1]]))])
    assert front_end.cache_key == key
    front_end.encoder.bias.add_(1)
    torch.testing.assert_close(static()[..., :3], before[..., :3] + 1)


def test_the_feature_cache_keeps_to_its_limit_and_to_what_is_used(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("ADAPTKIT_CACHE", str(tmp_path))
    monkeypatch.setenv("ADAPTKIT_FEATURE_CACHE_GB", str(10 * 5204e-9))  # Ten entries.
    noise = np.random.default_rng(0).standard_normal((30, 8000))
    clips = [adaptkit.Utterance(str(n), AudioArray(x, 8000), "a") for n, x in enumerate(noise)]

    def use(clip):
        before = set(tmp_path.rglob("*"))
        list(FeatureLoader(FrontEnd(8000), [clip]))
        for path in (after := set(tmp_path.rglob("*"))):  # Clocks may be coarse.
            os.utime(path, (path.stat().st_mtime - 1,) * 2)
        return not after <= before

    assert use(clips[0])
    assert not any(use(clip) and use(clips[0]) for clip in clips[1:])
    assert sum(path.is_file() for path in tmp_path.rglob("*")) == 10 and use(clips[1])
    assert "ADAPTKIT_FEATURE_CACHE_GB" in caplog.text


def test_only_the_command_changes_the_allocator(digits, tmp_path, monkeypatch):
    monkeypatch.setattr(devices, "_reusing", False)
    train(digits.train[:8], recipe=QUICK, device="cpu")
    assert not devices._reusing
    write_manifest(digits.train[:8], tmp_path / "a.csv")
    settings = ["recipe=mce", "recipe.sequence.trainer.epochs=0", "recipe.base.em.gaussians=1"]
    settings += ["recipe.base.adaptation=null", "front_end=lpc", "front_end.deltas=1"]
    main(["train", f"data={tmp_path / 'a.csv'}", f"out={tmp_path / 'm'}", *settings])
    assert devices._reusing == devices._GLIBC
    front_end = AcousticModel.load(tmp_path / "m").front_end
    assert (front_end.kind, front_end.deltas) == ("lpc", 1)


@pytest.mark.parametrize(
    ("settings", "cautious", "warns"),
    [
        ({}, True, False),
        ({"weight": 5}, False, True),
        ({"weight": 5, "unverified": "cautious"}, True, False),
        ({"unverified": "confident"}, False, False),
    ],
)
def test_online_map_has_a_setting_for_its_rule(
    digits, digit_model, caplog, settings, cautious, warns
):
    caplog.set_level(logging.WARNING)
    method, speech = OnlineMAP(**settings), digits.adapt[:2]
    (profile,) = method.adapt(Recognizer(digit_model), speech, supervised=False).values()
    assert ("cautious/frames" in profile.state) == cautious and profile.frames
    assert ("unverified=" in caplog.text) == warns
