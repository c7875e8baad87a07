"""A new duration model.

adaptkit train data=train.csv out=model \
    recipe.durations._target_=examples.poisson_durations.PoissonDurations
"""

import torch
from torch import Tensor, nn

from adaptkit.models import Durations, DurationStats


class PoissonDurations(Durations):
    """A visit lasts one frame, and a Poisson number more."""

    def __init__(self, num_states: int, max_frames: int = 24) -> None:
        super().__init__(num_states)
        self.max_frames = max_frames
        self.log_rate = nn.Parameter(torch.ones(num_states))

    def forward(self) -> tuple[Tensor, Tensor]:
        extra = torch.arange(self.max_frames, device=self.log_rate.device)
        table = (extra * self.log_rate[:, None] - torch.lgamma(extra + 1)).log_softmax(1)
        return table, torch.full_like(self.log_rate, -torch.inf)  # No visit outlasts the table.

    @torch.no_grad()
    def estimate(self, stats: DurationStats) -> None:
        log_rate = (stats.mean - 1).clamp(min=0.1).log()
        self.log_rate.copy_(log_rate.where(stats.visits > 0, self.log_rate))
