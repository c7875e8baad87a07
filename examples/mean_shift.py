"""A new adaptation method.

adaptkit adapt model=model data=adapt.csv out=profiles \
    method._target_=examples.mean_shift.MeanShift +method.weight=50
"""

from dataclasses import dataclass

from torch import Tensor

from adaptkit.adaptation import Adaptation, Evidence
from adaptkit.models import AcousticModel


@dataclass(kw_only=True)
class MeanShift(Adaptation):
    """Move all means by one vector, whose prior of zero is worth ``weight`` frames."""

    weight: float = 100.0

    def update(
        self, model: AcousticModel, evidence: Evidence, state: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        stats, means = evidence.gaussians(model).added_to(state), model.mixture.means
        residuals = stats.sum_x - stats.count[:, None] * means
        shift = residuals.sum(0) / (stats.count.sum() + self.weight)
        return {"emissions.means": means + shift}
