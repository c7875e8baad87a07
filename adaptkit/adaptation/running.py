"""What on-line adaptation remembers of a speaker. Its size depends only on the model."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from adaptkit.models import AcousticModel, GaussianStats
from adaptkit.recognition import Hypothesis

# The shared shift's prior is worth this many frames, and its statistics fade by this an update.
_SHARED_WEIGHT, _SHARED_FADING = 300.0, 0.9
# A state's usual confidence is a mean over about this many words.
_USUAL_WORDS = 20


class RunningMeans(NamedTuple):
    """Adapted means, and the statistics that await their next update; ``(G, 1)`` or ``(G, F)``.

    A mean is ``kept * prior + learnt``. Held apart, the two still make sense when an earlier
    step of a chain has moved the prior.

    Labels that may be wrong reinforce themselves: a word that is recognised comes to fit the
    speaker, and then takes the speech of one that is not. So such frames also fit a ``shift``
    ``(F + 1, F)``, an affine move of all speech Gaussians' priors that favours no word, and they
    bring ``anchored`` frames that lie at that moved prior.
    """

    kept: Tensor
    learnt: Tensor
    frames: Tensor
    sum_x: Tensor
    anchored: Tensor
    recent_frames: Tensor
    recent_sum_x: Tensor
    shift: Tensor

    @classmethod
    def start(cls, model: AcousticModel) -> Self:
        rows = torch.zeros_like(model.mixture.means, dtype=torch.float64)
        column, shift = rows[:, :1].clone(), rows.new_zeros(rows.shape[1] + 1, rows.shape[1])
        return cls(column + 1, rows, column, rows, column, column, rows, shift)

    def means(self, model: AcousticModel) -> Tensor:
        prior, regressors = _regression(model)
        return self.kept * (prior + regressors @ self.shift) + self.learnt

    def plus(self, stats: GaussianStats) -> Self:
        """Take in frames whose labels are trusted."""
        frames = self.frames + stats.count[:, None]
        return self._replace(frames=frames, sum_x=self.sum_x + stats.sum_x)

    def plus_guessed(self, stats: GaussianStats, anchor: float) -> Self:
        """Take in frames whose labels may be wrong, with ``anchor`` frames of prior for each."""
        return self.plus(stats)._replace(
            anchored=self.anchored + anchor * stats.count[:, None],
            recent_frames=self.recent_frames + stats.count[:, None],
            recent_sum_x=self.recent_sum_x + stats.sum_x,
        )

    def updated(self, model: AcousticModel, weight: float) -> Self:
        """``mean = (weight * mean + sum_x) / (weight + count)`` if no label was guessed."""
        prior, regressors = _regression(model)
        scatter = regressors.T @ (self.recent_frames * regressors)
        scatter.diagonal().add_(_SHARED_WEIGHT)
        residuals = regressors.T @ (self.recent_sum_x - self.recent_frames * prior)
        total = weight + self.frames + self.anchored
        return self.start(model)._replace(
            kept=(weight * self.kept + self.anchored) / total,
            learnt=(weight * self.learnt + self.sum_x) / total,
            recent_frames=_SHARED_FADING * self.recent_frames,
            recent_sum_x=_SHARED_FADING * self.recent_sum_x,
            shift=torch.linalg.solve(scatter, residuals).contiguous(),
        )

    def gain(self, model: AcousticModel, means: Tensor) -> float:
        """The expected log likelihood that a waiting frame gains from ``means`` over the prior."""
        prior = model.mixture.means.detach().double()
        moved, covariances = means - prior, model.mixture.covariances.detach().double()
        full = covariances.dim() == 3
        pull = (
            torch.linalg.solve(covariances, moved[..., None])[..., 0]
            if full
            else moved / covariances
        )
        gain = (pull * (self.sum_x - self.frames * (prior + moved / 2))).sum()
        return float(gain / self.frames.sum().clamp(min=1e-10))


def usual_confidences(hypothesis: Hypothesis, history: np.ndarray) -> Iterator[float]:
    """How sure the recogniser has lately been of each word's states, this time included.

    Args:
        hypothesis: Has confidences.
        history: ``(2, P)``, each state's count of words and their mean confidence. It is updated.
    """
    counts, means = history
    for (first, end), confidence in zip(
        hypothesis.spans, hypothesis.confidences or (), strict=True
    ):
        states = np.unique(hypothesis.columns[first:end])
        counts[states] = np.minimum(counts[states] + 1, _USUAL_WORDS)
        means[states] += (confidence - means[states]) / counts[states]
        yield float(means[states].mean())


def _regression(model: AcousticModel) -> tuple[Tensor, Tensor]:
    """The model's means, and ``[mean, 1]`` for speech but zeros for silence."""
    prior = model.mixture.means.detach().double()
    speech = model.mixture.owners < model.units.num_speech_columns
    return prior, torch.nn.functional.pad(prior, (0, 1), value=1.0) * speech[:, None]
