"""Fitting a pretrained checkpoint to a speaker, by small adapters beside its frozen layers."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import torch
from torch import Tensor, nn

from adaptkit import processes
from adaptkit.adaptation import held_out
from adaptkit.adaptation.base import Adaptation
from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.placing import PLACE, POSITION, place, spread_of
from adaptkit.adaptation.state import Tensors, halved
from adaptkit.checks import check_count, check_number
from adaptkit.data import AudioArray, Corpus, Utterance
from adaptkit.errors import InputError
from adaptkit.losses import SequenceLoss
from adaptkit.models import AcousticModel, CTCEmissions
from adaptkit.models.adapters import LowRank
from adaptkit.models.profile import section
from adaptkit.recognition import Hypothesis
from adaptkit.recognition.decoder import transcript
from adaptkit.training.descent.gradient import GradientTrainer
from adaptkit.training.networks.network import one_cycle_adam
from adaptkit.training.networks.takes import LONGEST_SECONDS, Take, Takes, WordLoss

# More speech gets fewer passes, so that all of them together hear about this much.
_HEARD_SECONDS = 1800
# A position moves this many of the training speakers' deviations for a step of 1.
_POSITION_GAIN = 50.0
# The silence that is learnt from, before an utterance's first letter and after its last.
_MARGINS_SECONDS = 0.16, 0.24


@dataclass(kw_only=True)
class AdapterTuning(Adaptation):
    """Train a speaker's own adapter, and their place among the shared ones.

    Args:
        rank: Of the speaker's adapter, or less if the profile would pass 1 MB. At 0 there is none.
        rate: Adam's greatest learning rate.
        epochs: The most passes over the speech. Over ten minutes of it gets fewer.
        shared: Start from the model's shared adapters, if it has any.
        prior: How firmly the training speakers' spread holds the place among those. At ``inf`` it
            stays that of the average speaker.
        loss: Sets each utterance against the grammar's other strings, in place of CTC's loss.
        hold_out: Where there is enough transcribed speech, keep some of it to choose the pass by.
    """

    rank: int = 4
    rate: float = 1e-3
    epochs: int = 3
    shared: bool = True
    prior: float = 1.0
    loss: SequenceLoss | None = None
    hold_out: bool = True

    def __post_init__(self) -> None:
        check_count("rank", self.rank, least=0)
        check_number("rate", self.rate)
        check_count("epochs", self.epochs, least=0)
        if self.prior != math.inf:
            check_number("prior", self.prior, zero=True)

    def update(self, model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
        if "shared" not in model.emissions.adaptable():
            raise InputError(
                "Adapter tuning needs a pretrained checkpoint. Use method=auto, which suits any "
                "model."
            )
        model = model.for_descent(repeats=True)
        evidence = held_out.divided(evidence) if self.hold_out else evidence
        if not state.keys() & {PLACE, "adapter/up"}:  # Another method's changes are gone on from.
            state.update(_own(model))
        if self.shared:
            place(model, evidence, state)
        moves = _is_placed(state) and self.prior != math.inf
        if self.epochs and (self.rank or moves) and (speech := _sentences(evidence, model)):
            epochs = min(self.epochs, math.ceil(_HEARD_SECONDS / speech.seconds))
            speaker = _Speaker(model, state, self)
            best = speaker.fit(speech, evidence, epochs)
            evidence.notes.append(f"{best} of {epochs} passes over {len(speech)} utterance(s)")
            state.update(speaker.state())
        if self.hold_out:
            held_out.report(evidence, model, model.adapted(_changes(state)))
        return _changes(state)


class _Speaker(nn.Module):
    """What is trained."""

    def __init__(self, model: AcousticModel, state: Tensors, method: AdapterTuning) -> None:
        super().__init__()
        adapter, parts = cast(CTCEmissions, model.emissions).adapter, section(state, "adapter")
        if method.rank and not parts:
            rank, generator = adapter.rank_within(method.rank), torch.Generator().manual_seed(0)
            parts = LowRank.fresh(adapter.layers, rank, generator)._asdict()
        self.adapter = nn.ParameterDict(
            {name: part.to(model.device, torch.float32, copy=True) for name, part in parts.items()}
        )
        self._start, self._spread = state.get(PLACE), spread_of(model)
        self.move = nn.Parameter(self._spread.new_zeros(self._spread.shape[1]))
        self.move.requires_grad_(_is_placed(state) and method.prior != math.inf)
        self._models, self._method = [model], method  # In a list, the model is not trained.

    def state(self) -> Tensors:
        tensors = self._tensors()
        return halved(tensors) | {k: v.detach() for k, v in tensors.items() if k == PLACE}

    def _tensors(self) -> Tensors:
        tensors = {f"adapter/{name}": part for name, part in self.adapter.items()}
        if self._start is not None:
            tensors[PLACE] = self._start + _POSITION_GAIN * self._spread @ self.move
        return tensors

    def fit(self, speech: Corpus, evidence: Evidence, epochs: int) -> int:
        """Gives the number of passes that was kept."""
        (model,), method = self._models, self._method
        likelihood = WordLoss(model)

        def objective(take: Take) -> Tensor:
            adapted = model.adapted(_changes(self._tensors()))
            if method.loss is None or not self.training:
                loss = likelihood(adapted, take)
            else:
                scores, said = adapted(take.features, take.lengths), [transcript(take.utterance)]
                loss = method.loss(evidence.recognizer, scores, take.lengths, said)
                loss = loss[loss.isfinite()]
            held = method.prior if self.training and self.move.requires_grad else 0.0
            return loss + held * (_POSITION_GAIN * self.move).square().sum() / (2 * len(speech))

        optimizer = partial(one_cycle_adam, rate=method.rate, steps=epochs * len(speech))
        trainer = GradientTrainer(
            optimizer=optimizer, epochs=epochs, patience=None, clip=1.0, mixed_precision=False
        )
        with processes.alone(), torch.enable_grad():
            takes, checks = (Takes(model.front_end, part) for part in (speech, evidence.held_out))
            return trainer.fit(self, takes, objective, validation=checks, stage="Adapter").epoch


def _is_placed(state: Tensors) -> bool:
    """Shared adapters that are off stay off."""
    return PLACE in state and bool(state[PLACE].any())


def _own(model: AcousticModel) -> Tensors:
    emissions = cast(CTCEmissions, model.emissions)
    adapter = {f"adapter/{name}": part for name, part in emissions.adapter.named_buffers()}
    return adapter | ({} if emissions.position is None else {PLACE: emissions.position})


def _changes(state: Tensors) -> Tensors:
    adapter = {f"emissions.adapter.{k}": part for k, part in section(state, "adapter").items()}
    return adapter | ({POSITION: state[PLACE]} if PLACE in state else {})


def _sentences(evidence: Evidence, model: AcousticModel) -> Corpus:
    speech = Corpus(_trimmed(u, evidence.hypotheses[u.id], model) for u in evidence.trusted())
    if long := [u.id for u in speech if u.audio.seconds > LONGEST_SECONDS]:
        evidence.notes.append(
            f"the adapter left out {', '.join(long)}: divide what lasts over {LONGEST_SECONDS} s, "
            "as Aligner.sentences does"
        )
    return speech.filter(lambda utterance: utterance.id not in long)


def _trimmed(utterance: Utterance, found: Hypothesis, model: AcousticModel) -> Utterance:
    """Silence costs as much as speech does, and teaches little."""
    front_end, rate = model.front_end, model.front_end.sample_rate
    before, after = map(front_end.frames, _MARGINS_SECONDS)
    first, end = max(found.spans[0][0] - before, 0), found.spans[-1][1] + after
    samples = utterance.load(rate)[first * front_end.hop : end * front_end.hop]
    return replace(utterance, audio=AudioArray(samples, rate))
