"""Methods one after another."""

from adaptkit.adaptation.base import Adaptation
from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.state import Tensors
from adaptkit.errors import InputError
from adaptkit.models import AcousticModel
from adaptkit.models.profile import section


class Chain(Adaptation):
    """Each step adapts the result of those before it, all from the same labels.

    Args:
        steps: In order. The chain labels the speech, so their own labelling settings are unused.
        named: Further steps, in order, as a config gives them.

    The other arguments are those of :class:`Adaptation`.
    """

    def __init__(
        self,
        *steps: Adaptation,
        passes: int = 1,
        min_confidence: float = 0.0,
        confidence_power: float = 0.0,
        **named: Adaptation,
    ) -> None:
        super().__init__(
            passes=passes, min_confidence=min_confidence, confidence_power=confidence_power
        )
        self.steps = [*steps, *named.values()]
        if not self.steps or not all(isinstance(step, Adaptation) for step in self.steps):
            raise InputError(f"A chain needs adaptation methods as its steps, not {self.steps}.")

    @property
    def name(self) -> str:
        return "+".join(step.name for step in self.steps)

    def update(self, model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
        changes: Tensors = {}
        for number, step in enumerate(self.steps):
            own = section(state, str(number))
            changes |= step.update(model.adapted(changes), evidence, own)
            state.update({f"{number}/{name}": value for name, value in own.items()})
        return changes
