"""A new emission model."""

import torch
from torch import Tensor, nn

from adaptkit.models import Emissions


class LaplaceEmissions(Emissions):
    """A Laplace density for each state, whose tails are heavier than a Gaussian's."""

    def __init__(self, num_states: int, num_features: int) -> None:
        super().__init__(num_states, num_features)
        self.centers = nn.Parameter(torch.zeros(num_states, num_features))
        self.log_scales = nn.Parameter(torch.zeros(num_features))

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        scales = self.log_scales.exp()
        distances = torch.cdist(features / scales, self.centers[None] / scales, p=1)
        return -distances - (2 * scales).log().sum()
