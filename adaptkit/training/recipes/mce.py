"""Maximum likelihood, and then minimum classification error."""

from dataclasses import dataclass, field

from adaptkit.errors import InputError
from adaptkit.models import AcousticModel
from adaptkit.training.discriminative.sequence import SequenceTrainer
from adaptkit.training.recipes.gmm import GMMRecipe
from adaptkit.training.recipes.recipe import Recipe
from adaptkit.training.run import TrainingRun


@dataclass(kw_only=True)
class MCERecipe(Recipe):
    """Gaussian mixtures, trained discriminatively after their maximum-likelihood training.

    Args:
        base: Trains the first model, whose units, priors and size the result keeps.
        sequence: Sets the loss and the optimiser.
    """

    base: GMMRecipe = field(default_factory=GMMRecipe)
    sequence: SequenceTrainer = field(default_factory=SequenceTrainer)

    def __post_init__(self) -> None:
        if not isinstance(self.base, GMMRecipe):
            raise InputError(
                f"base must be the gmm recipe, not {type(self.base).__name__}. The sat and hybrid "
                "recipes take the same stage as their own setting, sequence."
            )

    def fit(self, run: TrainingRun) -> AcousticModel:
        model = self.sequence.refine(self.base.develop(run), run, self.base.finish)
        return self.base.learn_to_adapt(model, run)
