"""MAP adaptation of Gaussian mixtures."""

from dataclasses import dataclass

from adaptkit.adaptation.base import Adaptation, Tensors
from adaptkit.adaptation.evidence import Evidence
from adaptkit.errors import InputError
from adaptkit.models import AcousticModel
from adaptkit.models.estimation import map_covariances, map_means, map_weights


@dataclass(kw_only=True)
class MAP(Adaptation):
    """Move each Gaussian towards its frames (Tsurumi and Nakagawa; Gauvain and Lee).

    The profile keeps the statistics, so adapting in parts equals adapting at once.

    Args:
        weight: How many frames each mean's prior is worth.
        covariance_weight: The same for each covariance. By default they stay as they are.
        mixture_weight: The same for each state's mixture weights.
    """

    weight: float = 10.0
    covariance_weight: float | None = None
    mixture_weight: float | None = None

    def __post_init__(self) -> None:
        for name in ("weight", "covariance_weight", "mixture_weight"):
            if (value := getattr(self, name)) is not None and not value > 0:
                raise InputError(f"{name} must be a positive number of frames, not {value}.")

    def update(self, model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
        mixture, stats = model.mixture, evidence.gaussians(model).added_to(state)
        covariances = weights = None
        if self.covariance_weight is not None:
            priors = mixture.means, mixture.covariances
            covariances = map_covariances(*priors, stats, self.weight, self.covariance_weight)
        if self.mixture_weight is not None:
            weights = map_weights(mixture, stats, self.mixture_weight)
        values = mixture.encode(map_means(mixture.means, stats, self.weight), covariances, weights)
        return {f"emissions.{name}": value for name, value in values.items()}
