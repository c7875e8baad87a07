"""MAP adaptation of state durations."""

from dataclasses import dataclass

from adaptkit.adaptation.base import Adaptation, Tensors
from adaptkit.adaptation.evidence import Evidence
from adaptkit.errors import InputError
from adaptkit.models import AcousticModel, DurationPrior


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
        if not (isinstance(self.min_samples, int) and self.min_samples >= 1):
            raise InputError(f"min_samples must be a whole number from 1, not {self.min_samples}.")

    def update(self, model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
        prior = dict(model.priors).get("durations")
        if not isinstance(prior, DurationPrior):
            raise InputError(
                "The model has no prior over durations. Train it with one of adaptkit's recipes, "
                "or use a method that leaves durations alone, such as map."
            )
        stats = evidence.durations().added_to(state)
        # No state is ever skipped, so its visits count the samples of its unit.
        ready = stats.visits.round() >= self.min_samples
        if not ready.any():
            evidence.notes.append(f"nothing was said min_samples={self.min_samples} times")
            return {}
        mean = prior(stats, otherwise=prior.shape / prior.rate).clamp(min=1)
        before = model.durations.state_dict(keep_vars=True)
        return {
            f"durations.{name}": value.where(ready.view(-1, *[1] * (value.dim() - 1)), before[name])
            for name, value in model.durations.encode(mean, prior.variance).items()
        }
