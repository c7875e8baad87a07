"""A new emission model, which the hybrid recipe trains by gradient descent.

adaptkit train data=train.csv out=model recipe=hybrid recipe.trainer.optimizer.lr=0.1 \
    recipe.network._target_=examples.laplace_emissions.LaplaceEmissions
"""

import torch
from torch import Tensor, nn

from adaptkit.models import Emissions


class LaplaceEmissions(Emissions):
    def __init__(self, num_states: int, num_features: int) -> None:
        super().__init__(num_states, num_features)
        self.centers = nn.Parameter(torch.zeros(num_states, num_features))
        self.log_scales = nn.Parameter(torch.zeros(num_features))

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        scales = self.log_scales.exp()
        distances = torch.cdist(features / scales, self.centers[None] / scales, p=1)
        return -distances - (2 * scales).log().sum()

    def adaptable(self) -> dict[str, list[str]]:
        return {"weights": ["centers"]}
