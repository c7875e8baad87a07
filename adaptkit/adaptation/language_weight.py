"""Leaning more on the language model for a voice that the network fits badly."""

import math

import torch

from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.state import Tensors
from adaptkit.losses import LatticeFreeMMILoss
from adaptkit.models import AcousticModel, StateBigram
from adaptkit.models.profile import LANGUAGE_FACTOR

# The acoustic scales that are tried.
_SCALES = (0.8, 0.5, 0.32, 0.2, 0.12)
# A speaker's best language weight is about this over the square root of their best scale. That
# was fitted to native readers, at about 0.7, and to learners of English, at about 0.25.
_UNIT_WEIGHT = 5.5
_GREATEST_FACTOR = 2.0
_LOSSES = "scale_losses"


@torch.no_grad()
def weigh_language(model: AcousticModel, evidence: Evidence, state: Tensors) -> float:
    """Keep in ``state`` the factor by which the speaker's language weight rises, and give it.

    It follows from the acoustic scale under which their transcripts have the least MMI loss.
    Recognised words would tell nothing, since the network chose them.
    """
    bigram = StateBigram.of(model)
    if bigram is None or not (evidence.supervised and evidence.weights and model.weights.language):
        return float(state.get(LANGUAGE_FACTOR, 1))
    losses = [LatticeFreeMMILoss(bigram, scale, cross_entropy=0) for scale in _SCALES]
    totals = state.get(_LOSSES, torch.zeros(len(_SCALES), device=model.device))
    for batch, columns, _, weights in evidence:
        scores, used = model(batch.features, batch.lengths), weights.any(1)
        no_priors = scores.new_zeros(scores.shape[2])
        parts = scores[used], no_priors, columns[used], batch.lengths[used], weights[used]
        totals = totals + torch.stack([loss(*parts).sum() for loss in losses])
    wanted = _UNIT_WEIGHT / math.sqrt(_SCALES[int(totals.argmin())])
    factor = min(max(round(wanted / model.weights.language, 1), 1.0), _GREATEST_FACTOR)
    state[_LOSSES], state[LANGUAGE_FACTOR] = totals, totals.new_tensor(factor)
    return factor
