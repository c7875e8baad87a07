"""Adapting a hybrid network by training it further on the speaker's speech."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import cast

import numpy as np
import torch
from torch import nn

from adaptkit.adaptation.base import Adaptation
from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.state import Tensors, halved
from adaptkit.checks import check_count, check_number
from adaptkit.errors import InputError
from adaptkit.losses import LatticeFreeMMILoss
from adaptkit.models import AcousticModel
from adaptkit.models.adapters import Adapter, LowRank
from adaptkit.models.profile import section
from adaptkit.training.networks.examples import Excerpts, Stretch
from adaptkit.training.networks.network import Objective, tune

_ROWS, _ROW_SECONDS = 8, 1.2
# A frame is learnt from if it has this weight, and so have its neighbours in a run of this length.
_LEAST_WEIGHT, _LEAST_RUN_SECONDS = 0.5, 0.2


@dataclass(kw_only=True)
class FineTuning(Adaptation):
    """Train the emissions' adaptable weights, for a hybrid all of them, on the speaker's speech.

    The excerpts are stretched, warped and masked as in training. So even recognised words teach
    something: the network learns to give its own answer from less evidence.

    Args:
        rate: Adam's greatest learning rate.
        epochs: Passes over the speech.
        steps: The most updates, each from about ten seconds, however much speech there is.
        sequence: Train a network that had lattice-free MMI by that loss, at half the rate.
            Otherwise the loss is cross-entropy, which undoes some of what MMI taught.
        runs: Train so many times from the same start, on other excerpts, and average the weights.
        rank: The profile keeps each layer's change at this rank, or less if it would pass 1 MB.
            With ``None``, or a network of other kinds of layer, it keeps all the weights.
    """

    min_confidence: float = 0.7
    rate: float = 6e-4
    epochs: int = 8
    steps: int = 200
    sequence: bool = True
    runs: int = 1
    rank: int | None = 64

    def __post_init__(self) -> None:
        check_number("rate", self.rate)
        check_count("epochs", self.epochs)
        check_count("steps", self.steps)
        check_count("runs", self.runs)
        if self.rank is not None:
            check_count("rank", self.rank)

    def update(self, model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
        if not (names := model.emissions.adaptable().get("weights")):
            raise InputError(
                f"This method needs a network, and the model has {type(model.emissions).__name__}. "
                "Train with recipe=hybrid, or use method=auto, which suits any model."
            )
        first = {f"emissions.{n}": model.emissions.get_parameter(n).detach() for n in names}
        layers = _Layers(model) if model.emissions.adaptable().get("adapter") else None
        moves, kept = section(state, "moves"), section(state, "adapter")
        if (excerpts := self._excerpts(model, evidence)) is not None:
            # Whole weights go on as they began, and a second adapter would replace the first.
            small = layers if self.rank and not moves and layers and layers.free else None
            moves = layers.moves(LowRank(**kept)) if layers and kept else moves
            first = first if small is None else {name: first[name] for name in small.names}
            start = {name: value + moves.get(name, 0) for name, value in first.items()}
            runs = [self._descend(model, excerpts, start, seed) for seed in range(self.runs)]
            tuned = {name: torch.stack([run[name] for run in runs]).mean(0) for name in first}
            moves = {name: tuned[name] - value for name, value in first.items()}
            for name in kept:
                del state[f"adapter/{name}"]
            if small and self.rank:
                moves, kept = {}, halved(small.nearest(moves, self.rank)._asdict())
            else:
                moves, kept = halved(moves), {}
            state.update({f"moves/{name}": move for name, move in moves.items()})
            state.update({f"adapter/{name}": part for name, part in kept.items()})
            evidence.notes.append(f"fine-tuning: {self.runs * len(excerpts)} steps")
        changes = {f"emissions.adapter.{name}": part for name, part in kept.items()}
        return changes | {name: first[name] + move for name, move in moves.items()}

    def _excerpts(self, model: AcousticModel, evidence: Evidence) -> Excerpts | None:
        frames, labels, stretches, start = [], [], [], 0
        for batch, columns, _, weights in evidence:
            features = model.observe(batch.features, batch.lengths)
            parts = (part.cpu().numpy() for part in (features, columns, weights >= _LEAST_WEIGHT))
            for row, states, trusted in zip(*parts, strict=True):
                for first, end in pairwise(np.flatnonzero(np.diff(trusted, prepend=0, append=0))):
                    if trusted[first] and end - first >= model.front_end.frames(_LEAST_RUN_SECONDS):
                        frames.append(row[first:end].astype(np.float16))
                        labels.append(states[first:end])
                        stretches.append(Stretch(start, int(end - first), speaker=""))
                        start += int(end - first)
        if not stretches:
            return None
        shape = _ROWS, model.front_end.frames(_ROW_SECONDS)
        steps = min(math.ceil(self.epochs * start / math.prod(shape)), self.steps)
        speech = np.concatenate(frames), np.concatenate(labels), stretches
        # What a projection or a transform gives is no longer a spectrum.
        spectral = model.projection is None and model.speaker_transform is None
        return Excerpts(model.front_end, *speech, shape, steps, augment=spectral)

    def _descend(
        self, model: AcousticModel, excerpts: Excerpts, start: Tensors, seed: int
    ) -> Tensors:
        tuned = {name: nn.Parameter(value.clone()) for name, value in start.items()}
        fixed = {n: p.detach() for n, p in model.emissions.named_parameters("emissions")}
        model, loss = model.adapted(fixed | tuned), LatticeFreeMMILoss if self.sequence else None
        if (log_priors := getattr(model.emissions, "log_priors", None)) is None:
            counts = np.bincount(np.asarray(excerpts.labels), minlength=model.units.num_columns)
            log_priors = torch.tensor(
                np.log(counts + 1.0), dtype=torch.float32, device=model.device
            )
        objective = Objective(model, log_priors, half=True, loss=loss)
        excerpts.tempo = objective.loss is None
        rate = self.rate if objective.loss is None else self.rate / 2
        tune(list(tuned.values()), excerpts, objective, rate, seed)
        return {name: value.detach() for name, value in tuned.items()}


class _Layers:
    """Between an adapter and the moves of its layers' weights and biases, by their full names."""

    def __init__(self, model: AcousticModel) -> None:
        self._adapter = cast(Adapter, model.emissions.adapter)
        self._tensors = dict(model.named_parameters())
        self._pairs = [
            (
                f"emissions.network.{name}.weight".replace("..", "."),
                f"emissions.network.{name}.bias".replace("..", "."),
            )
            for name in self._adapter.layers
        ]
        self.names = [name for pair in self._pairs for name in pair if name in self._tensors]
        self.free = self._adapter.up is None

    def moves(self, change: LowRank) -> Tensors:
        moves, parts = Tensors(), change.by_layer(self._adapter.layers)
        for (weight, bias), part in zip(self._pairs, parts, strict=True):
            moves[weight] = (part.up.float() @ part.down.float()).view_as(self._tensors[weight])
            moves[bias] = part.bias.float()
        return moves

    def nearest(self, moves: Tensors, rank: int) -> LowRank:
        rows = [(moves[weight].flatten(1), bias) for weight, bias in self._pairs]
        pairs = [(row, moves.get(bias, row.new_zeros(len(row)))) for row, bias in rows]
        return LowRank.nearest(pairs, self._adapter.rank_within(rank))
