"""Adapting a hybrid network by training it further on the speaker's speech."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch

from adaptkit.adaptation.base import Adaptation
from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.state import Tensors
from adaptkit.checks import check_count, check_number
from adaptkit.errors import InputError
from adaptkit.losses import LatticeFreeMMILoss
from adaptkit.models import AcousticModel, HybridEmissions
from adaptkit.models.profile import section
from adaptkit.training.networks.examples import Excerpts, Stretch
from adaptkit.training.networks.network import Objective, one_cycle

# The excerpts in a batch, and their frames.
_SHAPE = 8, 120
# A frame is learnt from if it has this weight, and so have its neighbours in a run of this length.
_LEAST_WEIGHT, _LEAST_RUN = 0.5, 20


@dataclass(kw_only=True)
class FineTuning(Adaptation):
    """Train all of a hybrid's network on the speaker's alignments.

    The excerpts are stretched, warped and masked as in training. So even recognised words teach
    something: the network learns to give its own answer from less evidence.

    Args:
        rate: Adam's greatest learning rate.
        epochs: Passes over the speech.
        steps: The most updates, each from about ten seconds, however much speech there is.
        sequence: Train a network that had lattice-free MMI by that loss, at half the rate.
            Otherwise the loss is cross-entropy, which undoes some of what MMI taught.
        runs: Train so many times from the same start, on other excerpts, and average the weights.
    """

    min_confidence: float = 0.7
    rate: float = 6e-4
    epochs: int = 8
    steps: int = 200
    sequence: bool = True
    runs: int = 1

    def __post_init__(self) -> None:
        check_number("rate", self.rate)
        check_count("epochs", self.epochs)
        check_count("steps", self.steps)
        check_count("runs", self.runs)

    def update(self, model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
        if not isinstance(model.emissions, HybridEmissions):
            raise InputError(
                f"This method needs a network, and the model has {type(model.emissions).__name__}. "
                "Train with recipe=hybrid, or use method=auto, which suits any model."
            )
        parameters = model.emissions.named_parameters("emissions")
        first = {name: value.detach() for name, value in parameters}
        moves = section(state, "moves")
        if (excerpts := self._excerpts(model, evidence)) is not None:
            start = {name: value + moves.get(name, 0) for name, value in first.items()}
            runs = [self._descend(model, excerpts, start, seed) for seed in range(self.runs)]
            tuned = {name: torch.stack([run[name] for run in runs]).mean(0) for name in first}
            moves = {name: (tuned[name] - value).half() for name, value in first.items()}
            state.update({f"moves/{name}": move for name, move in moves.items()})
            evidence.notes.append(f"fine-tuning: {self.runs * len(excerpts)} steps")
        return {name: first[name] + move for name, move in moves.items()}

    def _excerpts(self, model: AcousticModel, evidence: Evidence) -> Excerpts | None:
        frames, labels, stretches, start = [], [], [], 0
        for batch, columns, _, weights in evidence:
            features = model.observe(batch.features, batch.lengths)
            parts = (part.cpu().numpy() for part in (features, columns, weights >= _LEAST_WEIGHT))
            for row, states, trusted in zip(*parts, strict=True):
                for first, end in pairwise(np.flatnonzero(np.diff(trusted, prepend=0, append=0))):
                    if trusted[first] and end - first >= _LEAST_RUN:
                        frames.append(row[first:end].astype(np.float16))
                        labels.append(states[first:end])
                        stretches.append(Stretch(start, int(end - first), speaker=""))
                        start += int(end - first)
        if not stretches:
            return None
        steps = min(math.ceil(self.epochs * start / math.prod(_SHAPE)), self.steps)
        speech = np.concatenate(frames), np.concatenate(labels), stretches
        # What a projection or a transform gives is no longer a spectrum.
        spectral = model.projection is None and model.speaker_transform is None
        return Excerpts(model.front_end, *speech, _SHAPE, steps, augment=spectral)

    @torch.enable_grad()
    def _descend(
        self, model: AcousticModel, excerpts: Excerpts, start: Tensors, seed: int
    ) -> Tensors:
        """The tuned weights. No other process takes part, as one would in a trainer's fit."""
        tuned = {name: value.clone().requires_grad_() for name, value in start.items()}
        own = model.adapted(tuned)
        loss = LatticeFreeMMILoss if self.sequence else None
        objective = Objective(own, own.emissions.get_buffer("log_priors"), half=True, loss=loss)
        excerpts.tempo = objective.loss is None
        rate = self.rate if objective.loss is None else self.rate / 2
        optimizer = torch.optim.Adam(tuned.values(), fused=True)
        with torch.random.fork_rng([model.device] if model.device.type == "cuda" else []):
            torch.manual_seed(seed)
            for step in range(len(excerpts)):
                optimizer.param_groups[0]["lr"] = one_cycle(step, len(excerpts), rate)
                optimizer.zero_grad()
                objective(excerpts[step]).mean().backward()
                torch.nn.utils.clip_grad_norm_(tuned.values(), 1.0)
                optimizer.step()
        return {name: value.detach() for name, value in tuned.items()}
