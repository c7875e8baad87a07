"""Fitting a pretrained checkpoint to a speaker, by small adapters beside its frozen layers."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import torch
from rapidfuzz.distance import Levenshtein
from torch import Tensor, nn

from adaptkit import processes
from adaptkit.adaptation.base import Adaptation
from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.state import Tensors, halved
from adaptkit.checks import check_count, check_number
from adaptkit.data import Corpus
from adaptkit.errors import InputError
from adaptkit.models import AcousticModel, CTCEmissions
from adaptkit.models.adapters import LowRank
from adaptkit.models.profile import section
from adaptkit.recognition.decoder import transcript
from adaptkit.training.descent.gradient import GradientTrainer
from adaptkit.training.networks.network import one_cycle_adam
from adaptkit.training.networks.takes import Take, Takes, WordLoss

POSITION = "emissions.position"
# One utterance in so many is held out, up to so many seconds.
_HELD_OUT_EVERY, _HELD_OUT_SECONDS = 5, 120
# More speech gets fewer passes, so that all of them together hear about this much.
_HEARD_SECONDS = 3000
# A position moves this many of the training speakers' deviations for a step of 1.
_POSITION_GAIN = 50.0
_LEAST_TRUST = 0.5
_STRENGTHS = (1.0, 0.5, 0.0)
_CHOOSING_SECONDS = 30


@dataclass(kw_only=True)
class AdapterTuning(Adaptation):
    """Train a speaker's own adapter, and their place among the shared ones, by CTC's loss.

    Args:
        rank: Of the speaker's adapter, or less if the profile would pass 1 MB. At 0 there is none.
        rate: Adam's greatest learning rate.
        epochs: The most passes over the speech. Over five minutes of it gets fewer.
        shared: Start from the model's shared adapters, if it has any, and move among them.
        hold_out: Stop by every fifth transcribed utterance, and only then learn from those too.
    """

    rank: int = 4
    rate: float = 1e-3
    epochs: int = 8
    shared: bool = True
    hold_out: bool = True

    def __post_init__(self) -> None:
        check_count("rank", self.rank, least=0)
        check_number("rate", self.rate)
        check_count("epochs", self.epochs, least=0)

    def update(self, model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
        if "shared" not in model.emissions.adaptable():
            raise InputError(
                "Adapter tuning needs a pretrained checkpoint. Use method=auto, which suits any "
                "model."
            )
        model, speech = model.for_descent(repeats=True), _trusted(evidence)
        if not state.keys() & {"place", "adapter/up"}:  # Another method's changes are gone on from.
            state.update(_own(model))
        if self.shared:
            place(model, evidence, state)
        if speech and self.epochs and (self.rank or "place" in state):
            speaker = _Speaker(model, state, self.rank)
            self._tune(speaker, speech, evidence)
            state.update(speaker.state())
        return _changes(state)

    def _tune(self, speaker: "_Speaker", speech: Corpus, evidence: Evidence) -> None:
        every = max(_HELD_OUT_EVERY, math.ceil(speech.seconds / _HELD_OUT_SECONDS))
        held_out = speech[every - 1 :: every] if self.hold_out and evidence.supervised else Corpus()
        names = {utterance.id for utterance in held_out}
        rest = speech.filter(lambda utterance: utterance.id not in names)
        epochs = min(self.epochs, math.ceil(_HEARD_SECONDS / speech.seconds))
        best = speaker.fit(rest, held_out, self.rate, epochs)
        evidence.notes.append(f"adapter: {best} passes over {len(rest)} utterance(s)")
        if held_out:
            evidence.notes.append(_report(speaker, held_out, evidence))
            again = held_out + rest[:: max(len(rest) // len(held_out), 1)]
            speaker.fit(again, Corpus(), self.rate / 2, math.ceil(best / 2))


def average_speaker(model: AcousticModel) -> Tensors:
    """The changes that switch on a checkpoint's shared adapters. Other models have none."""
    if not model.emissions.adaptable().get("shared"):
        return {}
    return {POSITION: cast(CTCEmissions, model.emissions).average}


def place(model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
    """Start a speaker at the strength of the shared adapters that suits their transcripts best."""
    if "place" not in state and (average := average_speaker(model).get(POSITION)) is not None:
        state["place"] = average
        if evidence.supervised and (speech := _trusted(evidence)):
            some = speech[:: math.ceil(speech.seconds / _CHOOSING_SECONDS)]
            takes, loss = Takes(model.front_end, some), WordLoss(model)

            def misfit(position: Tensor) -> float:
                placed = model.adapted(_changes({"place": position}))
                return sum(float(loss(placed, takes[n]).sum()) for n in range(len(takes)))

            state["place"] = min((strength * average for strength in _STRENGTHS), key=misfit)
    return {POSITION: state["place"]} if "place" in state else {}


class _Speaker(nn.Module):
    """What is trained. The position is held to its start by the training speakers' spread."""

    def __init__(self, model: AcousticModel, state: Tensors, rank: int) -> None:
        super().__init__()
        adapter = cast(CTCEmissions, model.emissions).adapter
        parts = section(state, "adapter")
        if rank and not parts:
            generator = torch.Generator().manual_seed(0)
            parts = LowRank.fresh(adapter.layers, adapter.rank_within(rank), generator)._asdict()
        self.adapter = nn.ParameterDict(
            {name: part.to(model.device, torch.float32, copy=True) for name, part in parts.items()}
        )
        self._start, self._spread = state.get("place"), _spread(model)
        self.move = nn.Parameter(torch.zeros_like(self._spread))
        self._models, self._loss = [model], WordLoss(model)  # In a list, it is not trained.

    def state(self) -> Tensors:
        return {
            name: value.detach() if name == "place" else halved({name: value})[name]
            for name, value in self._tensors().items()
        }

    def _tensors(self) -> Tensors:
        tensors = {f"adapter/{name}": part for name, part in self.adapter.items()}
        if self._start is not None:
            tensors["place"] = self._start + _POSITION_GAIN * self._spread * self.move
        return tensors

    def model(self) -> AcousticModel:
        return self._models[0].adapted(_changes(self._tensors()))

    def fit(self, speech: Corpus, held_out: Corpus, rate: float, epochs: int) -> int:
        """Gives the number of passes that was kept."""

        def objective(take: Take) -> Tensor:
            prior = (_POSITION_GAIN * self.move).square().sum() / (2 * len(speech))
            return self._loss(self.model(), take) + (prior if self.training else 0)

        front_end = self._models[0].front_end
        optimizer = partial(one_cycle_adam, rate=rate, steps=epochs * len(speech))
        trainer = GradientTrainer(
            optimizer=optimizer, epochs=epochs, patience=None, clip=1.0, mixed_precision=False
        )
        with processes.alone(), torch.enable_grad():
            takes, checks = Takes(front_end, speech), Takes(front_end, held_out)
            return trainer.fit(self, takes, objective, validation=checks, stage="Adapter").epoch


def _spread(model: AcousticModel) -> Tensor:
    """Of each number of a position. The strength is not moved."""
    if (units := model.speaker_units) is None:
        return torch.zeros(1, device=model.device)
    return nn.functional.pad(units.positions.detach().square().mean(0).sqrt(), (1, 0))


def _own(model: AcousticModel) -> Tensors:
    emissions = cast(CTCEmissions, model.emissions)
    adapter = {f"adapter/{name}": part for name, part in emissions.adapter.named_buffers()}
    return adapter | ({} if emissions.position is None else {"place": emissions.position})


def _changes(state: Tensors) -> Tensors:
    adapter = {f"emissions.adapter.{k}": part for k, part in section(state, "adapter").items()}
    return adapter | ({POSITION: state["place"]} if "place" in state else {})


def _trusted(evidence: Evidence) -> Corpus:
    """The utterances with no doubted part, each with the words that it was labelled with.

    A word such as the network's ``<unk>`` is a doubted part too.
    """
    utterances = {u.id: u for batch in evidence.batches for u in batch.utterances}
    known = evidence.recognizer.model.lexicon.find
    return Corpus(
        replace(utterances[name], words=words)
        for name, weights in sorted(evidence.weights.items())
        if (words := evidence.hypotheses[name].words)
        and weights.min() >= _LEAST_TRUST
        and all(map(known, words))
    )


def _report(speaker: _Speaker, held_out: Corpus, evidence: Evidence) -> str:
    def errors(model: AcousticModel) -> int:
        found = evidence.recognizer.using(model).recognize(held_out)
        return sum(Levenshtein.distance(transcript(u), found[u.id].words) for u in held_out)

    unadapted = speaker._models[0].adapted({})
    words = sum(len(transcript(utterance)) for utterance in held_out)
    return (
        f"on {len(held_out)} held-out utterance(s) of {words} words, errors went from "
        f"{errors(unadapted)} to {errors(speaker.model())}"
    )
