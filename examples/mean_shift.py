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
    """Move all means by one vector, whose prior is zero with precision ``weight``."""

    weight: float = 100.0

    def update(
        self, model: AcousticModel, evidence: Evidence, state: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        stats, means = evidence.gaussians(model).added_to(state), model.mixture.means
        counts, precisions = stats.count[:, None], 1 / model.mixture.variances
        pull = (precisions * (stats.sum_x - counts * means)).sum(0)
        shift = pull / ((precisions * counts).sum(0) + self.weight)
        return {"emissions.means": means + shift}
