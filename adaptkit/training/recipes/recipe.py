"""The interface of every way to train a model."""

from abc import ABC, abstractmethod

from adaptkit.models import AcousticModel
from adaptkit.training.run import TrainingRun


class Recipe(ABC):
    """A way to train a model. Its attributes are its settings."""

    @abstractmethod
    def fit(self, run: TrainingRun) -> AcousticModel:
        """Train on ``run.corpus``, doing each costly part as a ``run.step``."""
