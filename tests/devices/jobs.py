"""Tiny end-to-end jobs. Each takes a device, and gives plain values to compare with the CPU's."""

import copy
import dataclasses
import inspect
from functools import cache, partial
from unittest import mock

import pytest
import torch
from hydra import compose, initialize_config_module
from hydra.utils import instantiate

from adaptkit import AcousticModel, InputError, Recognizer, train
from adaptkit.adaptation import Auto, Chain, DurationMAP
from adaptkit.data import synthetic
from adaptkit.data.sources.synthesis import PRONUNCIATIONS
from adaptkit.features import FrontEnd
from adaptkit.language import Lexicon
from adaptkit.losses import MCELoss
from adaptkit.models import (
    GaussianMixture,
    RecurrentNetwork,
    load_profiles,
    mixture_tensors,
    save_profiles,
)
from adaptkit.recognition import UnitRecognizer
from adaptkit.recognition.confidence import implausible_words
from adaptkit.training import TrainingRun
from adaptkit.training.data import Alignments
from adaptkit.training.descent import gradient
from adaptkit.training.likelihood.em import fit_durations

# Wherever a recipe or a method has a setting of one of these names, it gets this value.
SMALL = {
    "iterations": 1,
    "updates": 1,
    "epochs": 1,
    "episodes": 1,
    "gaussians": 2,
    "silence_gaussians": 2,
    "frames_per_gaussian": 10.0,
    "min_frames": 10.0,
    "min_gain": 10.0,
    "num_cepstra": 4,
    "hidden": 16,
    "speeds": (),
    "mixed_precision": False,
    "every": 1,
    "search": "graph",
    "frames_per_weight": 2.0,
}


@cache
def task():
    return synthetic(train_speakers=4, test_speakers=1, utterances=3)


def configured(group, choice):
    """What ``group=choice`` gives on the command line, made small. Overrides may follow."""
    if "+" in choice:
        return Chain(*(configured(group, step) for step in choice.split("+")))
    return _shrunk(instantiate(_composed(group, choice), _convert_="all"))


@cache
def _composed(group, choice):
    with initialize_config_module("adaptkit.conf", version_base="1.3"):
        return compose(overrides=f"+{group}={choice}".split())[group]


def _shrunk(value):
    if isinstance(value, partial):
        names = SMALL.keys() & inspect.signature(value.func).parameters
        return partial(value.func, **value.keywords | {name: SMALL[name] for name in names})
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        for name, setting in vars(value).items():
            setattr(value, name, SMALL[name] if name in SMALL else _shrunk(setting))
    if isinstance(value, MCELoss):
        value.search = SMALL["search"]
    return value


def _train(device, recipe, **options):
    if recipe == "further":
        further = configured("recipe", recipe)
        return train(task().train, None, further, model=_trained_on_cpu("sat"), device=device)
    words = {word for utterance in task().train for word in utterance.words}
    # Only phones can be tied.
    lexicon = Lexicon({word: [PRONUNCIATIONS[word]] for word in sorted(words)})
    lexicon = None if recipe.split()[0] in ("gmm", "mce") else lexicon
    return train(task().train, lexicon, configured("recipe", recipe), device=device, **options)


@cache
def _trained_on_cpu(recipe):
    return _train("cpu", recipe)


def _recognizer(device, recipe):
    return Recognizer(copy.deepcopy(_trained_on_cpu(recipe)), device=device)


def _fit(model):
    """The score of the training transcripts for each frame, once every tensor is in its place."""
    tensors = dict(model.named_parameters()) | dict(model.named_buffers())
    assert [name for name, tensor in tensors.items() if tensor.device != model.device] == []
    aligned = Recognizer(model).align(task().train[:3]).values()
    return sum(each.score for each in aligned) / sum(len(each.columns) for each in aligned)


def features(device, settings):
    waveform = task().train[0].load(8000)
    waveforms = torch.stack([waveform, waveform.flip(0)]).to(device)
    lengths = torch.tensor([len(waveform), 4000])
    front_end = FrontEnd(8000, **settings).to(device)
    front_end.fit([front_end.static(waveforms, lengths)])
    values, frames = front_end(waveforms, lengths)
    assert values.device == frames.device == waveforms.device
    return values.cpu().numpy()


def mixture(device, covariance):
    """Scores and statistics in chunks of seven frames, where the CPU has its kernels instead."""
    torch.manual_seed(0)
    model = GaussianMixture(3, 4, [1, 3, 2], covariance).requires_grad_(False)
    for parameter in model.parameters():
        parameter.normal_(0, 0.5)
    drawn = torch.randn(2, 15, 4), torch.rand(2, 15), torch.randint(-1, 3, (2, 15))
    frames, weights, columns = (part.to(device) for part in drawn)
    model.to(device)
    with mock.patch.object(mixture_tensors, "_CHUNK_CELLS", 7 * 6):
        scores = model(frames)
        hard, likelihood = model.statistics(frames, weights, columns)
        soft = model.statistics(frames, scores.softmax(2))[0]
        linear = model.transform_statistics(frames, weights, columns, frames)
    return _flat([scores, likelihood, *hard.tensors, *soft.tensors, *linear.tensors])


def recurrent_network(device):
    torch.manual_seed(0)
    network = RecurrentNetwork(4, 3, hidden=5).to(device)
    inputs = torch.randn(2, 9, 4), torch.tensor([9, 6]), torch.randn(2, 2)
    logits = network(*(part.to(device) for part in inputs))
    return _flat([logits, *torch.autograd.grad(logits.square().sum(), [*network.parameters()])])


def _flat(tensors):
    return torch.cat([each.detach().flatten().double() for each in tensors]).cpu().numpy()


def durations(device, name):
    """Estimate this kind of durations, which a recipe does last, and adapt them."""
    model, corpus = _recognizer(device, "gmm").model, task().train
    data = TrainingRun(corpus, model.lexicon, device=device).data(model.front_end, corpus)
    recipe = configured("recipe", f"gmm recipe/durations={name}")
    fit_durations(model, Alignments(model, data), recipe.durations)
    (profile,) = DurationMAP().adapt(Recognizer(model), corpus[:2]).values()
    return _fit(profile.apply(model))


def training(device, recipe):
    model = _trained_on_cpu(recipe) if device == "cpu" else _train(device, recipe)
    assert model.device.type == device
    return _fit(model)


def mixed_precision_training(device, recipe):
    if device == "cpu":
        return training(device, recipe)
    with mock.patch.dict(SMALL, mixed_precision=True):
        return training(device, recipe)


def resumed_training(device, recipe, folder):
    """Stop just after a gradient epoch is saved, go on, and then load the finished model."""
    if device == "cpu":
        return training(device, recipe)
    write = gradient.write_snapshot

    def write_and_stop(path, state):
        write(path, state)
        if len(state["history"]) > 1:
            raise KeyboardInterrupt

    stopping = mock.patch.object(gradient, "write_snapshot", write_and_stop)
    with stopping, pytest.raises(KeyboardInterrupt):
        _train(device, recipe, out=folder)
    model, loaded = _train(device, recipe, out=folder), AcousticModel.load(folder, device)
    assert loaded.device.type == device
    assert loaded.fingerprint() == model.fingerprint()
    return _fit(loaded)


def recognition(device, recipe):
    recognizer, speech = _recognizer(device, recipe), task().train[:2]
    found = [*recognizer.recognize(speech, confidence=True).values()]
    found += recognizer.align(speech, confidence=True).values()
    found += recognizer.nbest(speech, 2)[speech[0].id]
    found += Recognizer(recognizer.model, beam=200.0).recognize(speech).values()
    found += UnitRecognizer(recognizer.model).recognize(speech).values()
    words = [(each.words, implausible_words(each, recognizer.model)) for each in found]
    scores = [each.score / len(each.columns) for each in found]
    return words, scores + [value for each in found for value in each.confidences or ()]


def adaptation(device, method, recipes, folder):
    """With the first model that suits the method, adapt and continue the profile from its file."""
    method, speech = configured("method", method), task().train[:3]
    for recipe in recipes:
        recognizer = _recognizer(device, recipe)
        try:
            save_profiles(method.adapt(recognizer, speech[:2]), folder)
        except InputError:
            if recipe == recipes[-1]:
                raise
        else:
            break
    (found,) = method.recognize(recognizer, speech[2:], load_profiles(folder)).values()
    (profile,) = method.adapt(recognizer, speech[2:], load_profiles(folder)).values()
    assert profile.changes
    return [profile.frames, _fit(profile.apply(recognizer.model)), found.score / len(found.columns)]


def checkpoint(device, folder, out):
    """Learn a checkpoint's prior, adapt it with transcripts and without, and export the result."""
    corpus, model = task().train, AcousticModel.load(folder, device)
    recipe = configured("recipe", "adapters recipe.rank=2 recipe.degraded=0")
    recipe.speeds = (1.0,)
    model = train(corpus[::3], recipe=recipe, model=model, device=device)
    recognizer, method = Recognizer(model, vad=False), configured("method", "adapter")
    (profile,) = method.adapt(recognizer, corpus[:2]).values()
    assert Auto().recognize(recognizer, corpus[:1], {profile.speaker: profile})
    profile.apply(model).emissions.export(out / device)
    return [_fit(model), _fit(profile.apply(model)), _fit(AcousticModel.load(out / device, device))]
