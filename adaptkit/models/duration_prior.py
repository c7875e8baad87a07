"""How mean durations vary among speakers, and their MAP estimate (Yoma and Silva)."""

import torch
from torch import Tensor

from adaptkit.component import Component
from adaptkit.models.statistics import DurationStats

# Few speakers say little about the spread among speakers. Their estimate leans on a standard
# deviation of a quarter of the mean, which is worth this many more.
_PRIOR_SPEAKERS, _PRIOR_SPREAD = 2.0, 0.25


class DurationPrior(Component):
    """A gamma distribution over speakers' mean durations, for each of ``P`` states.

    Attributes:
        shape: ``(P,)``.
        rate: ``(P,)``.
        variance: ``(P,)``, the variance of a visit's length for one speaker.
    """

    shape: Tensor
    rate: Tensor
    variance: Tensor

    def __init__(self, num_states: int) -> None:
        super().__init__()
        shape = _PRIOR_SPREAD**-2
        self.register_buffer("shape", torch.full((num_states,), shape))
        self.register_buffer("rate", torch.full((num_states,), shape / 4))
        self.register_buffer("variance", torch.full((num_states,), 8.0))

    def estimate(self, visits: Tensor, frames: Tensor, squares: Tensor) -> None:
        """Fit by moments, from each speaker's sums of 1, d and d squared, ``(speakers, P)``."""
        heard = (visits > 0).double()
        speakers, means = heard.sum(0), frames / visits.clamp(min=1e-10)
        mean = (means.sum(0) / speakers.clamp(min=1)).clamp(min=1)
        scatter = (heard * (means - mean).square()).sum(0)
        spread = scatter + _PRIOR_SPEAKERS * (_PRIOR_SPREAD * mean).square()
        spread = spread / ((speakers - 1).clamp(min=0) + _PRIOR_SPEAKERS)
        # One more visit, as uncertain as its own length, keeps a rare state's variance sane.
        within = (squares - frames * means).sum(0) + mean.square()
        within = within / ((visits - heard).sum(0) + 1)
        shape = (mean.square() / spread).clamp(min=1.5)
        values = {"shape": shape, "rate": shape / mean, "variance": within.clamp(min=0.25)}
        for name, value in values.items():
            getattr(self, name).copy_(value.where(speakers > 0, getattr(self, name)))

    def forward(self, stats: DurationStats, otherwise: Tensor) -> Tensor:
        """The posterior mode of each mean, ``(P,)``, or ``otherwise`` for an unvisited state.

        With ``N`` visits of total length ``S`` it solves ``N m^2 - (S - b v) m - (a - 1) v = 0``.
        """
        visits = stats.visits.clamp(min=1e-6)
        c = stats.frames - self.rate * self.variance
        root = (c.square() + 4 * visits * (self.shape - 1) * self.variance).sqrt()
        return torch.where(stats.visits > 1e-6, (c + root) / (2 * visits), otherwise)
