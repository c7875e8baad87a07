"""The model of any speech: a loop over an acoustic model's own units."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaptkit.language import Letters, Units
from adaptkit.language.grammars.open_vocabulary import AnyWords
from adaptkit.language.graphs.compiler import compile_grammar
from adaptkit.models import AcousticModel
from adaptkit.models.durations import visit_scores
from adaptkit.search import Graph, viterbi

Table = tuple[Tensor, Tensor]  # Of durations, with its tails.
# On wav2vec2-base-960h, right transcripts trail by up to 0.7 and wrong ones by about 4.
_CTC_COST = 1.1


class FreePaths(NamedTuple):
    """The filler's best paths: each frame's score ``(B, T)``, and whether it is speech."""

    scores: Tensor
    speech: Tensor


def filler_cost(model: AcousticModel) -> float:
    """For a frame of speech. Right words trail the filler by less, and wrong ones by more.

    The language weight is fitted to held-out speech, and is higher where a model fits it worse.
    To fit the line again, run ``python -m experiments.filler`` on models of several weights, and
    draw it between the margins that this prints for right transcripts and for wrong ones.
    """
    return _CTC_COST if model.units.is_ctc else 3.4 + 0.11 * model.weights.language


def free_paths(
    log_emissions: Tensor, lengths: Tensor | None, units: Units, durations: Table, cut: bool = False
) -> FreePaths:
    """If the frames are ``cut`` from a longer sound, a path may begin and end within a unit."""
    paths = viterbi(log_emissions, _loop(units, cut), lengths, durations[0], log_tails=durations[1])
    speech = (paths.columns >= 0) & (paths.columns < units.num_speech_columns)
    return FreePaths(frame_scores(log_emissions, paths.columns, paths.durations, durations), speech)


def frame_scores(emissions: Tensor, columns: Tensor, visits: Tensor, durations: Table) -> Tensor:
    """Each frame's emission, and its even share of its visit's duration score."""
    shares = visit_scores(*durations, columns, visits) / visits.clamp(min=1)
    frames = torch.arange(columns.shape[1], device=columns.device).expand_as(columns)
    ends = frames.where(visits > 0, frames[:, -1:]).flip(1).cummin(1).values.flip(1)
    emitted = emissions.gather(2, columns.clamp(min=0)[..., None])[..., 0]
    return (emitted + shares.gather(1, ends)).where(columns >= 0, 0)


@lru_cache(maxsize=4)
def _loop(units: Units, cut: bool) -> Graph:
    """Any unit may follow any other, and each of its states may be in any context."""
    if units.is_ctc:
        return compile_grammar(AnyWords(), Letters(), units).graph
    count, stages = units.num_columns, dict[tuple[str, int], int]()
    owners = units.names[: units.num_speech_columns]
    owners += [f" {number}" for number, size in enumerate(units.silences) for _ in range(size)]
    for stage in zip(owners, units.positions, strict=True):
        if stage[1]:
            stages.setdefault(stage, count + 1 + len(stages))
    # The junction between units is the first, and the others lead to a unit's later states.
    before, after = (
        [stages.get((a, b + step), count) for a, b in zip(owners, units.positions, strict=True)]
        for step in (0, 1)
    )
    states = np.arange(count)
    edges = states if cut else np.array([count])
    sources = np.concatenate([np.full(len(edges), Graph.START), edges, before, states])
    targets = np.concatenate([edges, np.full(len(edges), Graph.END), states, after])
    return Graph(states, sources, targets, num_junctions=len(stages) + 1)
