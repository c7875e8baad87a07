"""Where a speaker starts among a checkpoint's shared adapters."""

import math
from typing import cast

import torch
from torch import Tensor
from torch.nn import functional

from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.state import Tensors
from adaptkit.models import AcousticModel, CTCEmissions
from adaptkit.training.networks.takes import Takes, WordLoss

# A position's names in a profile's changes and in its state.
POSITION, PLACE = "emissions.position", "place"

_CHOOSING_SECONDS = 30
# Shared adapters that leave only this share of the loss are plainly right for the speaker.
_PLAINLY = 0.7


def average_speaker(model: AcousticModel) -> Tensors:
    """The changes that switch on a checkpoint's shared adapters. Other models have none."""
    if not model.emissions.adaptable().get("shared"):
        return {}
    return {POSITION: cast(CTCEmissions, model.emissions).average}


def spread_of(model: AcousticModel) -> Tensor:
    """``(1 + D, D)``, which takes a standard normal to the training speakers' positions."""
    if (units := model.speaker_units) is None:
        return torch.zeros(1, 0, device=model.device)
    positions = units.positions.detach()
    _, sizes, axes = torch.linalg.svd(positions, full_matrices=False)
    return functional.pad(axes.T * sizes / len(positions) ** 0.5, (0, 0, 1, 0))


@torch.no_grad()
def place(model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
    """Start a new speaker at the strength of the shared adapters that suits their speech."""
    if PLACE not in state and (average := average_speaker(model).get(POSITION)) is not None:
        state[PLACE] = _strength(model, evidence, average) * average
    return {POSITION: state[PLACE]} if PLACE in state else {}


def _strength(model: AcousticModel, evidence: Evidence, average: Tensor) -> float:
    if not (evidence.supervised and (speech := evidence.trusted())):
        return 1.0
    some = speech[:: math.ceil(speech.seconds / _CHOOSING_SECONDS)]
    takes, loss = Takes(model.front_end, some), WordLoss(model)

    def misfit(strength: float) -> float:
        placed = model.adapted({POSITION: strength * average} if strength else {})
        return sum(float(loss(placed, takes[n]).sum()) for n in range(len(takes)))

    misfits = {strength: misfit(strength) for strength in (0.0, 1.0)}
    if misfits[1] > _PLAINLY * misfits[0]:
        misfits[0.5] = misfit(0.5)
    return min(misfits, key=misfits.__getitem__)
