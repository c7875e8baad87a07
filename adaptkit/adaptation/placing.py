"""Where a speaker starts among a checkpoint's shared adapters."""

import math
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor
from torch.nn import functional

from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.state import State, Tensors
from adaptkit.data import Corpus
from adaptkit.models import AcousticModel, CTCEmissions
from adaptkit.training.networks.takes import Takes, WordLoss

# A position's names in a profile's changes and in its state.
POSITION, PLACE = "emissions.position", "place"

# Half the way is often best for a voice that is unlike both the checkpoint's and the prior's.
_STRENGTHS, _CHOOSING_SECONDS = (0.0, 0.5, 1.0), 20
# A few words, however often they are said, tell little of the others. So full strength must save
# this much loss, and less for each distinct word, down to nothing at so many. The loss of
# recognised words is far smaller than a transcript's.
_RELUCTANCE, _UNTRANSCRIBED_RELUCTANCE, _ENOUGH_WORDS = 60.0, 10.0, 20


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


@dataclass
class _Trials(State):
    tried_seconds: float = 0.0
    tried_words: float = 0.0
    misfits: Tensor | None = None  # The loss so far at each of the strengths.


@torch.no_grad()
def place(model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
    """Set the strength of the shared adapters that best suits a speaker's first 20 s."""
    average, trials = average_speaker(model).get(POSITION), _Trials.read(state)
    if average is None or (PLACE in state and trials.misfits is None):  # Another method placed it.
        return {POSITION: state[PLACE]} if PLACE in state else {}
    wanted = _CHOOSING_SECONDS - trials.tried_seconds
    if wanted > 0 and (speech := evidence.trusted()):
        some = speech[:: math.ceil(speech.seconds / wanted)]
        misfits = _misfits(model, evidence, some, average)
        misfits = misfits if trials.misfits is None else misfits + trials.misfits.cpu()
        words = trials.tried_words + len({word for each in speech for word in each.words or ()})
        _Trials(trials.tried_seconds + min(speech.seconds, wanted), words, misfits).write(state)
        reluctance = _RELUCTANCE if evidence.supervised else _UNTRANSCRIBED_RELUCTANCE
        costs = reluctance * max(1 - words / _ENOUGH_WORDS, 0) * torch.tensor(_STRENGTHS)
        state[PLACE] = state.get(PLACE, average).clone()
        state[PLACE][0] = _STRENGTHS[(misfits + costs).argmin()]
    return {POSITION: state[PLACE]} if PLACE in state else {}


def _misfits(model: AcousticModel, evidence: Evidence, speech: Corpus, average: Tensor) -> Tensor:
    """CTC's loss. With no transcripts it is of the words that each strength itself recognises."""
    takes, loss = Takes(model.front_end, speech), WordLoss(model)
    losses = torch.full((len(_STRENGTHS), len(speech)), torch.nan)
    for row, strength in zip(losses, _STRENGTHS, strict=True):
        placed = model.adapted({POSITION: strength * average} if strength else {})
        recognizer = evidence.recognizer.using(placed)
        for number, utterance in enumerate(speech):
            _, features, lengths, _ = takes[number]
            scores, words = placed(features, lengths), utterance.words or ()
            if not evidence.supervised:
                searched = recognizer.balanced(scores, lengths)
                lattices = recognizer.lattices(searched, lengths, wide=False)
                words = recognizer.best_hypotheses(searched, lengths, lattices)[0].words
            if all(map(model.lexicon.find, words)):
                row[number] = loss.of(scores, words).cpu().mean()
    return losses[:, losses.isfinite().all(0)].sum(1)
