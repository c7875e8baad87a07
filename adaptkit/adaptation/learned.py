"""MAP adaptation under the prior that training learnt."""

from dataclasses import dataclass

from adaptkit.adaptation.base import Adaptation
from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.state import Tensors
from adaptkit.models import AcousticModel, MixturePrior


@dataclass(kw_only=True)
class LearnedMAP(Adaptation):
    """Move all means and mixture weights, heard or not, as the training speakers suggest.

    The prior is the model's :class:`~adaptkit.models.MixturePrior`, so there is nothing to tune.
    A model that was trained without one gets a general prior.
    """

    def update(self, model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
        stats = evidence.gaussians(model).added_to(state)
        values = mixture_prior(model, evidence.notes)(model.mixture, stats)
        return {f"emissions.{name}": value for name, value in values.items()}


def mixture_prior(model: AcousticModel, notes: list[str]) -> MixturePrior:
    """The model's own prior, or else a general one and a note."""
    if model.mixture_prior is not None:
        return model.mixture_prior
    notes.append("the model has no learnt prior, so a general one was used")
    return MixturePrior.from_moments(model.mixture)
