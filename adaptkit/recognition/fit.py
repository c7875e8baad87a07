"""How well a path fits the sound. Confidence, trust, rejection and verdicts derive from this."""

from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from adaptkit.models import AcousticModel
from adaptkit.recognition.filler import FreePaths, Table, filler_cost, frame_scores, free_paths
from adaptkit.recognition.hypothesis import Hypothesis


class PathFit:
    """Measures of paths, each ``(B, T)`` and computed when first asked for.

    Args:
        log_emissions: ``(B, T, P)``.
        columns, visits: The paths', as in ``Paths.columns`` and ``Paths.durations``.
        model: Scored the emissions.
        durations: Its table and tails, under the decoding weights.
    """

    def __init__(
        self,
        log_emissions: Tensor,
        columns: Tensor,
        visits: Tensor,
        model: AcousticModel,
        durations: Table,
    ) -> None:
        self._emissions, self._columns, self._visits = log_emissions.detach(), columns, visits
        self._model, self._durations = model, durations

    @classmethod
    def of(
        cls, found: Hypothesis, emissions: Tensor, model: AcousticModel, durations: Table
    ) -> Self:
        """For one utterance, as a batch of one. Its ``emissions (T, P)`` may be padded."""
        path = torch.from_numpy(np.stack([found.columns, found.durations])[:, None])
        columns, visits = path.to(emissions.device, torch.int64)
        return cls(emissions[None, : len(found.columns)], columns, visits, model, durations)

    @cached_property
    def emitted(self) -> Tensor:
        """The log emission of the path's state."""
        return self._emissions.gather(2, self._columns.clamp(min=0)[..., None])[..., 0]

    @cached_property
    def shortfall(self) -> Tensor:
        """How far that trails the best state's."""
        return self._emissions[..., : self._model.units.num_columns].amax(2) - self.emitted

    @cached_property
    def spread(self) -> Tensor:
        """How far the average state trails the best, which is the scale of a shortfall."""
        return self._emissions.amax(2) - self._emissions.nan_to_num(neginf=torch.nan).nanmean(2)

    @cached_property
    def spoken(self) -> Tensor:
        """Where the path is in a word."""
        return (self._columns >= 0) & (self._columns < self._model.units.num_speech_columns)

    @cached_property
    def filler(self) -> FreePaths:
        """The filler's own best paths."""
        lengths = (self._columns >= 0).sum(1)
        return free_paths(self._emissions, lengths, self._model.units, self._durations)

    @property
    def speech(self) -> Tensor:
        """Where either the path or the filler's is in a word."""
        return self.spoken | self.filler.speech

    @cached_property
    def margin(self) -> Tensor:
        """How far the path trails the filler's, in costs of the filler. Above 1 it is wrong."""
        scores = frame_scores(self._emissions, self._columns, self._visits, self._durations)
        return (self.filler.scores - scores) / filler_cost(self._model)


def goodness(shortfalls: np.ndarray, scale: float) -> float:
    """An aligned word's confidence, after Witt and Young's goodness of pronunciation."""
    return min(float(np.exp(-scale * shortfalls.mean())), 1.0)
