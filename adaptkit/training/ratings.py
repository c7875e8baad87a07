"""Fitting a calibration to people's ratings."""

import copy
import random
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional
from torch.optim.lr_scheduler import CosineAnnealingLR

from adaptkit.assessment import Calibration
from adaptkit.assessment.examples import Example, Rated
from adaptkit.assessment.measures import Evidence
from adaptkit.errors import InputError
from adaptkit.training.descent.gradient import GradientTrainer

_SENTENCES, _EPOCHS, _LEAST_STEPS, _RATE, _DECAY = 48, 14, 150, 4e-3, 0.1
# How much each counts beside the phones: words, sentences, changed phones and the probe.
_WEIGHTS = 0.5, 0.5, 0.3, 0.02
_GOOD = 0.9
_FURTHER_SHARE = 0.25  # Of the rate, for one that has been fitted before.


def fit_calibration(
    rated: Sequence[Rated],
    model: str,
    depths: Sequence[float] = (),
    start: Calibration | None = None,
    seed: int = 0,
) -> Calibration:
    """By least squares at all three levels.

    Args:
        model, depths: As for :class:`Calibration`.
        start: Go on from a copy of this.
    """
    pairs = [(each.real, each.changed) for each in rated if each.real]
    if not pairs:
        raise InputError("No word of the rated texts was found in their recordings.")
    random.Random(seed).shuffle(pairs)
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        sample = [example.evidence for real, _ in pairs for example in real]
        calibration = copy.deepcopy(start) if start else _fresh(sample, model, depths)

    def joined(examples: list[Example]) -> Example:
        whole = Example.joined(examples)
        return whole._replace(evidence=calibration.prepared(whole.evidence))

    batches = []
    for first in range(0, len(pairs), _SENTENCES):
        own = pairs[first : first + _SENTENCES]
        real, changed = ([example for pair in own for example in pair[n]] for n in (0, 1))
        batches.append((joined(real + changed), sum(len(each.phones) for each in real)))
    epochs = max(_EPOCHS, _LEAST_STEPS // len(batches))
    trainer = GradientTrainer(
        optimizer=partial(
            torch.optim.AdamW, lr=_RATE * (_FURTHER_SHARE if start else 1), weight_decay=_DECAY
        ),
        schedule=partial(CosineAnnealingLR, T_max=epochs),
        epochs=epochs,
        patience=None,
    )
    trainer.fit(calibration, batches, partial(_loss, calibration), stage="Calibrating", seed=seed)
    return calibration


def _fresh(sample: list[Evidence], model: str, depths: Sequence[float]) -> Calibration:
    whole = Evidence.joined(sample)
    units, measures, hidden = (part.shape[1] for part in whole[3:])
    calibration = Calibration(model, units - 1, measures, depths, hidden)
    calibration.standardize(whole)
    return calibration


def _loss(calibration: Calibration, batch: tuple[Example, int]) -> Tensor:
    """The batch's first so many phones are of real sentences."""
    (evidence, phones, words, sentences), count = batch
    losses = []
    for member in calibration.members:
        scores, opinion = member(evidence)
        parts = [
            _squares(scores.words, words),
            _squares(scores.sentences, sentences),
            _squares(scores.phones[count:], phones[count:], phones[:count].isfinite().sum()),
        ]
        if opinion is not None:
            good = ~(phones[:count] < _GOOD)
            misses = functional.nll_loss(opinion[:count], evidence.units[:count], reduction="none")
            parts.append((misses * good).mean())
        weighted = sum(weight * part for weight, part in zip(_WEIGHTS, parts, strict=False))
        losses.append(_squares(scores.phones[:count], phones[:count]) + weighted)
    return torch.stack(losses)


def _squares(scores: Tensor, targets: Tensor, count: Tensor | None = None) -> Tensor:
    """The mean over the known targets, or over ``count`` if that is more."""
    known = targets.isfinite()
    total = (scores[known] - targets[known]).square().sum()
    return total / max(int(known.sum()), 1, 0 if count is None else int(count))
