"""Fitting a finished model to a new group of speakers."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import torch

from adaptkit.checks import check_count, check_number
from adaptkit.data import Corpus
from adaptkit.errors import InputError
from adaptkit.models import AcousticModel, GaussianMixture, GaussianStats
from adaptkit.models.estimation import map_covariances, map_means, map_weights
from adaptkit.training.data import Alignments, accumulate, aligned_frames
from adaptkit.training.descent.gradient import GradientTrainer
from adaptkit.training.discriminative.tuning import tune_weights
from adaptkit.training.likelihood.speaker_adaptive import canonical_space
from adaptkit.training.networks.network import LatticeFreeTraining, network_trainer
from adaptkit.training.recipes.hybrid import HybridRecipe
from adaptkit.training.recipes.recipe import Recipe
from adaptkit.training.run import TrainingRun

# A variance needs far more frames than a mean does.
_COVARIANCE_SHARE = 5.0


@dataclass(kw_only=True)
class FurtherRecipe(Recipe):
    """Start from ``run.model``, and keep its front end, units, durations and size.

    Its decoding weights stay too, unless the run has a grammar to tune them for.

    Args:
        weight: For mixtures, which move by MAP: how many frames each old mean is worth.
        iterations: How often the mixtures realign the speech.
        trainer: For a network, which goes on under the loss that it was last trained with.
        speeds: The network also hears the speech at these speeds.
        degraded: How many more copies of it get a room, noise and a channel.
    """

    weight: float = 10.0
    iterations: int = 3
    trainer: GradientTrainer = field(default_factory=partial(network_trainer, 0.0005, 6))
    speeds: Sequence[float] = (0.9, 1.1)
    degraded: int = 0

    def __post_init__(self) -> None:
        check_number("weight", self.weight)
        check_count("iterations", self.iterations)
        self._hybrid()  # It checks the other settings.

    def fit(self, run: TrainingRun) -> AcousticModel:
        if run.model is None:
            raise InputError("The further recipe needs a model to start from. Give model=FOLDER.")
        model, work = run.model, partial(self._fitted, run.model, run)
        weights = model.weights
        if run.grammar is not None:
            model = run.step("Further training", partial(work, run.rest))
            weights = run.step("Decoding weights", partial(tune_weights, model, run)).weights
        model = run.step("Further training, all speakers", partial(work, run.corpus))
        model.weights = weights
        return model

    def _hybrid(self) -> HybridRecipe:
        return HybridRecipe(
            speeds=self.speeds,
            degraded=self.degraded,
            trainer=self.trainer,
            lattice_free=LatticeFreeTraining(trainer=self.trainer),
        )

    def _fitted(self, first: AcousticModel, run: TrainingRun, corpus: Corpus) -> AcousticModel:
        shared = {id(part): part for part in (first.front_end, first.units, first.lexicon)}
        model = copy.deepcopy(first, shared)
        if GaussianStats not in first.emissions.gathers:
            return self._hybrid().go_on(model, run, corpus)
        for _ in range(self.iterations):
            alignments = Alignments(model, run.data(model.front_end, corpus))
            run.metrics.log("further", log_likelihood=alignments.log_likelihood)
            self._move(model, first.mixture, alignments)
        if model.canonical is not None:
            with canonical_space(model, alignments):
                self._move(model, model.mixture, alignments)
        return model

    @torch.no_grad()
    def _move(self, model: AcousticModel, prior: GaussianMixture, alignments: Alignments) -> None:
        """One MAP update of the model's mixtures, in place."""
        mixture, weight = model.mixture, self.weight
        stats = accumulate(mixture, aligned_frames(model, alignments))
        values = mixture.encode(
            map_means(prior.means, stats, weight),
            map_covariances(
                prior.means, prior.covariances, stats, weight, _COVARIANCE_SHARE * weight
            ),
            map_weights(prior, stats, _COVARIANCE_SHARE * weight),
        )
        for name, value in values.items():
            mixture.get_parameter(name).copy_(value)
