"""The method that needs no choices."""

from dataclasses import dataclass

from adaptkit.adaptation.base import Adaptation, Tensors
from adaptkit.adaptation.chain import Chain
from adaptkit.adaptation.evidence import Evidence
from adaptkit.adaptation.fmllr import FMLLR
from adaptkit.adaptation.map import MAP
from adaptkit.models import AcousticModel, GaussianMixture


@dataclass(kw_only=True)
class Auto(Adaptation):
    """Choose the steps by the model and by the amount of speech."""

    passes: int = 2

    def update(self, model: AcousticModel, evidence: Evidence, state: Tensors) -> Tensors:
        if not isinstance(model.emissions, GaussianMixture):
            evidence.notes.append(f"auto: cannot adapt {type(model.emissions).__name__}")
            return {}
        steps = [FMLLR(), MAP()] if evidence.supervised else [FMLLR()]
        evidence.notes.append("auto: chose " + ", ".join(step.name for step in steps))
        return Chain(*steps).update(model, evidence, state)
