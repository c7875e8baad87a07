"""MAP adaptation of state durations."""

from dataclasses import dataclass

from torch import Tensor

from adaptkit.adaptation.base import Adaptation
from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.state import Tensors
from adaptkit.checks import check_count
from adaptkit.errors import InputError
from adaptkit.models import AcousticModel


@dataclass(kw_only=True)
class DurationMAP(Adaptation):
    """Move each state's mean duration towards the speaker's (Yoma and Silva).

    The prior is the model's own, learnt from its training speakers. An adapted state also takes
    the variance within one speaker, and any limits on its duration move with its mean. The
    emissions play no part, so it suits any model.

    Args:
        min_samples: A word, or a phone, is adapted once the speaker has said it this often.
    """

    min_samples: int = 1

    def __post_init__(self) -> None:
        check_count("min_samples", self.min_samples)

    def update(self, model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
        if (prior := model.duration_prior) is None:
            raise InputError(
                "The model has no prior over durations. Train it with one of adaptkit's recipes, "
                "or use a method that leaves durations alone, such as map."
            )
        stats = evidence.durations().added_to(state)
        ready = sampled_states(stats.visits, self.min_samples, model, evidence)
        if not ready.any():
            return {}
        mean = prior(stats, otherwise=prior.shape / prior.rate).clamp(min=1)
        before = model.durations.state_dict(keep_vars=True)
        return {
            f"durations.{name}": value.where(ready.view(-1, *[1] * (value.dim() - 1)), before[name])
            for name, value in model.durations.encode(mean, prior.variance).items()
        }


def sampled_states(
    visits: Tensor, min_samples: int, model: AcousticModel, evidence: Evidence
) -> Tensor:
    """Which speech states have enough samples, ``(P,)``. The evidence gets a note of the rest."""
    # No state is ever skipped, so its visits count the samples of its unit.
    ready = visits.round() >= min_samples
    names = model.units.names
    adapted = {name for name, enough in zip(names, ready.tolist(), strict=False) if enough}
    if lacking := len(model.units.lengths) - len(adapted):
        evidence.notes.append(
            f"{lacking} of {len(model.units.lengths)} units have fewer than "
            f"min_samples={min_samples} samples"
        )
    return ready
