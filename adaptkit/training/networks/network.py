"""Training a network on excerpts of aligned speech."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from adaptkit import processes
from adaptkit.devices import cpu_has_bfloat16, upload
from adaptkit.losses import LatticeFreeMMILoss
from adaptkit.models import AcousticModel, HybridEmissions, StateBigram
from adaptkit.training.descent.gradient import GradientTrainer
from adaptkit.training.descent.gradient_step import Batches, MaskedLosses
from adaptkit.training.networks.examples import Example, Excerpts
from adaptkit.training.run import TrainingRun

# A new speaker's position is known only roughly. This is in standard deviations of the speakers.
_POSITION_NOISE = 0.3
_COUNTED_STRETCHES = 10_000

Loss = Callable[[StateBigram], LatticeFreeMMILoss]


def network_trainer(rate: float, epochs: int) -> GradientTrainer:
    optimizer = partial(torch.optim.AdamW, lr=rate, weight_decay=0.1, fused=True)
    return GradientTrainer(optimizer=optimizer, epochs=epochs, patience=None, clip=1.0)


@dataclass(kw_only=True)
class LatticeFreeTraining:
    """The settings of a network's sequence training.

    Args:
        loss: Makes the loss, given the bigram of the states.
        trainer: With no schedule, the learning rate rises and then falls.
    """

    loss: Loss = LatticeFreeMMILoss
    trainer: GradientTrainer = field(default_factory=partial(network_trainer, 0.0015, 8))


class Objective:
    """A batch's losses: MMI if the model has a bigram of states, and else cross-entropy.

    Args:
        model: Its emissions are trained.
        log_priors: ``(P,)``. They turn emissions into logits, unless those give logits.
        half: Use bfloat16 on a CPU that has it. The trainer lowers the precision only on a GPU.
        anonymous: The share of rows at the origin instead of at their speaker's position. With
            ``None``, all are at the emissions' own position.
        loss: Makes the MMI loss. With ``None``, it is cross-entropy in any case.
    """

    def __init__(
        self,
        model: AcousticModel,
        log_priors: Tensor,
        half: bool,
        anonymous: float | None = None,
        loss: Loss | None = LatticeFreeMMILoss,
    ) -> None:
        self.emissions, self.log_priors = model.emissions, log_priors
        self.half = half and model.device.type == "cpu" and cpu_has_bfloat16()
        self.units = None if anonymous is None else model.speaker_units
        self.anonymous = anonymous or 0.0
        self.loss = loss(model.state_bigram) if loss and model.state_bigram else None

    def __call__(self, example: Example) -> MaskedLosses:
        (features, columns, lengths, *_), emissions = example, cast(HybridEmissions, self.emissions)
        if not emissions.gives_logits:
            logits = emissions(features, lengths) + self.log_priors  # Padding may score anything.
            return self._cross_entropy(logits.where(columns[..., None] >= 0, 0), columns)
        positions, frames = self._positions(example), None
        if self.loss is None and emissions.step > 1:
            # The output layer costs the most, and the frames of one step teach much the same.
            frames = torch.arange(0, columns.shape[1] - emissions.step + 1, emissions.step)
            frames = upload(frames + torch.randint_like(frames, emissions.step), columns.device)
            columns = columns[:, frames]
        with torch.autocast("cpu", torch.bfloat16, enabled=self.half):
            logits = emissions.logits(features, lengths, positions, frames)
        if self.loss is None:
            return self._cross_entropy(logits, columns)
        losses = self.loss(logits, self.log_priors, columns, lengths) / columns.shape[1]
        return MaskedLosses(losses, lengths > 0)

    def _cross_entropy(self, logits: Tensor, columns: Tensor) -> MaskedLosses:
        right = logits.log_softmax(2).gather(2, columns.clamp(min=0)[..., None])[..., 0]
        return MaskedLosses(-right.to(self.log_priors), columns >= 0)

    def _positions(self, example: Example) -> Tensor | None:
        if self.units is None:
            return None
        positions = self.units(example.speakers, example.speeds)
        spread = self.units.positions.detach().square().mean().sqrt()
        positions = positions + _POSITION_NOISE * spread * torch.randn_like(positions)
        return positions * (torch.rand_like(positions[:, :1]) >= self.anonymous)


def fit_network(
    excerpts: Excerpts,
    objective: Objective,
    trainer: GradientTrainer,
    run: TrainingRun | None,
    stage: str,
    *,
    epochs: float = 1.0,
    rate: float = 1.0,
) -> None:
    """Train in place, for these shares of the trainer's ``epochs`` and learning ``rate``."""
    trainer = replace(trainer, epochs=math.ceil(epochs * trainer.epochs))
    if trainer.schedule is None:
        rates = partial(one_cycle, epochs=trainer.epochs, peak=rate)
        trainer = replace(trainer, schedule=partial(LambdaLR, lr_lambda=rates))
    excerpts.tempo = objective.loss is None
    parts = nn.ModuleList(filter(None, [objective.emissions, objective.units]))
    trainer.fit(parts, excerpts, objective, run, stage=stage)


def tune(
    weights: list[nn.Parameter], batches: Batches, objective: Callable, rate: float, seed: int
) -> None:
    """One short pass by this process alone, over which the learning rate rises and falls."""
    optimizer = partial(one_cycle_adam, rate=rate, steps=len(batches))
    trainer = GradientTrainer(optimizer=optimizer, epochs=1, clip=1.0, mixed_precision=False)
    with processes.alone(), torch.enable_grad():
        trainer.fit(nn.ParameterList(weights), batches, objective, stage="Fine-tuning", seed=seed)


def one_cycle_adam(variables: list[Tensor], rate: float, steps: int) -> torch.optim.Optimizer:
    """Its rate rises and falls over so many steps, whose count is part of what a run resumes."""

    def advance(adam: torch.optim.Optimizer, *_: object) -> None:
        group = adam.param_groups[0]
        group.update(lr=one_cycle(group["taken"], steps, rate), taken=group["taken"] + 1)

    adam = torch.optim.Adam([{"params": variables, "taken": 0}], rate, fused=True)
    adam.register_step_pre_hook(advance)
    return adam


def count_state_bigram(excerpts: Excerpts, num_states: int) -> StateBigram:
    """Over all processes."""
    found = [np.zeros((2, 0), np.int64)]
    share = range(processes.rank(), len(excerpts.stretches), processes.count())
    for first in range(0, len(share), _COUNTED_STRETCHES):
        rows = (excerpts.states(n).astype(np.int64) for n in share[first:][:_COUNTED_STRETCHES])
        keys = np.concatenate([row[:-1] * num_states + row[1:] for row in rows])
        found.append(np.stack(np.unique(keys, return_counts=True)))
    every = np.concatenate(processes.from_all(np.concatenate(found, 1)), 1)
    return StateBigram.estimate(num_states, *torch.from_numpy(every))


def one_cycle(epoch: int, epochs: int, peak: float) -> float:
    """Rise for an eighth of the epochs, and then fall in a straight line."""
    middle = (epoch + 0.5) / max(epochs, 1)
    return peak * max(min(8 * middle, 8 * (1 - middle) / 7), 0)
