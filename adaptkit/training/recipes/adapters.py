"""Learning how speakers differ from what a pretrained network expects."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import torch
from torch import Tensor, nn

from adaptkit import processes
from adaptkit.checks import check_count, check_number
from adaptkit.data.formats.entries import some
from adaptkit.errors import InputError
from adaptkit.models import AcousticModel, CTCEmissions, SpeakerUnits
from adaptkit.models.adapters import SharedAdapters
from adaptkit.training.descent.gradient import GradientTrainer
from adaptkit.training.networks.network import one_cycle_adam
from adaptkit.training.networks.takes import LONGEST_SECONDS, Take, Takes, WordLoss
from adaptkit.training.recipes.recipe import Recipe
from adaptkit.training.run import TrainingRun

_VALIDATION_SECONDS = 300
# A few hundred steps must carry a speaker across the space.
_SPEAKER_GAIN = 20.0


@dataclass(kw_only=True)
class AdapterRecipe(Recipe):
    """Give the checkpoint ``run.model`` a prior and a speaker space, and leave its weights alone.

    Each speaker has a place in the space, which sets the gains of adapters that all share. The
    held-out speakers choose the epoch, and are not trained on.

    Args:
        rank: Of each layer's shared adapter.
        dimensions: Of the speaker space.
        rate: Adam's greatest learning rate.
        epochs: Passes over the speech.
        utterances: For each step, among all the processes.
        speeds: Each utterance is played at one of these.
        degraded: Its chance of a room, noise and a channel.
        anonymous: Its chance of being heard as the average speaker's.
    """

    rank: int = 32
    dimensions: int = 8
    rate: float = 3e-4
    epochs: int = 3
    utterances: int = 4
    speeds: Sequence[float] = (0.9, 0.95, 1.0, 1.05, 1.1)
    degraded: float = 0.25
    anonymous: float = 0.3

    def __post_init__(self) -> None:
        check_number("rate", self.rate)
        for name in ("rank", "epochs", "utterances"):
            check_count(name, getattr(self, name))

    def fit(self, run: TrainingRun) -> AcousticModel:
        if run.model is None or "shared" not in run.model.emissions.adaptable():
            raise InputError("The adapters recipe needs a checkpoint. Give model=OWNER/NAME.")
        speech = run.rest + run.held_out
        if long := [u.id for u in speech if u.audio.seconds > LONGEST_SECONDS]:
            raise InputError(
                f"The adapters recipe takes utterances of up to {LONGEST_SECONDS} s. These are "
                f"longer: {some(long)}. Divide them into sentences."
            )
        return run.step("Shared adapters", partial(self._fitted, run.model, run))

    def _fitted(self, model: AcousticModel, run: TrainingRun) -> AcousticModel:
        emissions = cast(CTCEmissions, model.emissions)
        shared = SharedAdapters(emissions.adapter.layers, self.rank, self.dimensions)
        shared.to(run.device, torch.float32).requires_grad_()
        units = SpeakerUnits(run.rest.speakers, self.dimensions, _SPEAKER_GAIN).to(run.device)
        emissions.share(shared)
        model.priors["speakers"] = units
        learner, loss = model.for_descent(), WordLoss(model)

        def objective(take: Take) -> Tensor:
            position = shared.average
            if shared.training and torch.rand(()) >= self.anonymous:
                speed = torch.tensor([take.speed], device=run.device)
                position = torch.cat([position[:1], units([take.utterance.speaker], speed)[0]])
            return loss(learner.adapted({"emissions.position": position}), take)

        mine = slice(processes.rank(), None, processes.count())
        speech = random.Random(run.seed).sample(list(run.rest), len(run.rest))
        takes = Takes(model.front_end, speech[mine], self.speeds, self.degraded, gaps=True)
        held_out = run.held_out[:: math.ceil(run.held_out.seconds / _VALIDATION_SECONDS) or 1]
        accumulate = math.ceil(self.utterances / processes.count())
        steps = self.epochs * math.ceil(len(speech) / (accumulate * processes.count()))
        GradientTrainer(
            optimizer=partial(one_cycle_adam, rate=self.rate, steps=steps),
            epochs=self.epochs,
            patience=None,
            clip=1.0,
            accumulate=accumulate,
            mixed_precision=False,
        ).fit(
            nn.ModuleList([shared, units]),
            takes,
            objective,
            run,
            validation=Takes(model.front_end, held_out[mine]),
            stage="adapters",
        )
        shared.requires_grad_(False).half()
        return model
