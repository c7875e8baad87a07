"""A network in the place of the Gaussian mixtures, trained on their alignments."""

import copy
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import nn

from adaptkit.checks import check_count
from adaptkit.data import Corpus
from adaptkit.errors import InputError
from adaptkit.features import FeatureExtractor, FrontEnd
from adaptkit.models import (
    AcousticModel,
    DecodingWeights,
    Emissions,
    HybridEmissions,
    SpeakerUnits,
    TimeDelayNetwork,
)
from adaptkit.models.hybrid import is_emissions
from adaptkit.training.descent.gradient import GradientTrainer
from adaptkit.training.discriminative.rivals import held_out_error
from adaptkit.training.discriminative.sequence import SequenceTrainer
from adaptkit.training.discriminative.tuning import tune_weights
from adaptkit.training.networks.examples import Examples
from adaptkit.training.networks.network import (
    LatticeFreeTraining,
    Objective,
    count_state_bigram,
    fit_network,
    network_trainer,
)
from adaptkit.training.recipes import sizes
from adaptkit.training.recipes.gmm import GMMRecipe
from adaptkit.training.recipes.recipe import Recipe
from adaptkit.training.recipes.sat import SATRecipe
from adaptkit.training.run import TrainingRun

logger = logging.getLogger(__name__)

# Posteriors span a far smaller range than the mixtures' likelihoods do.
_WEIGHTS = DecodingWeights(language=4.5, insertion_penalty=4.0, duration=1.2, posterior_scale=0.13)
# Where tuning starts for a network that scores every frame: before sequence training, and after it.
_FRAME_WEIGHTS = _WEIGHTS.replace(language=9.0, duration=0.8, posterior_scale=0.1)
_SEQUENCE_WEIGHTS = _WEIGHTS.replace(language=6.0, duration=0.5)
# Where no whole speaker could be held out, the language weight is tuned on voices that the network
# knows. After sequence training, new voices do better with this much more. Holding speakers out
# at any price would find that weight too, but the network would learn from fewer voices.
_LANGUAGE_FACTOR = 1.25
# A later stage has this share of the first one's epochs, and of its learning rate.
_LATER_EPOCHS, _LATER_RATE = 0.2, 0.25
# A rare state's posterior is too uncertain to be divided by its true prior.
_PRIOR_SMOOTHING = 0.1


def _aligning_recipe() -> SATRecipe:
    """Tied triphones, without the stages that only serve recognition with the mixtures."""
    return SATRecipe(em=replace(SATRecipe().em, gaussians=4), speaker_adaptive=False, sequence=None)


@dataclass(kw_only=True)
class HybridRecipe(Recipe):
    """Train a network on most speakers, tune the weights on the others, realign and take all in.

    Args:
        base: Gives the front end, the units, the durations and the first alignments.
        network: A module's class or a ``partial`` of one, as :class:`HybridEmissions` describes.
            A subclass of ``Emissions`` is trained as it is, with no speaker space.
            A ``TimeDelayNetwork`` is sized by the amount of speech, where it is not told.
        filters: The network hears this many log mel filters, or with 0 the base's features. By
            default it gets filters if it is a ``TimeDelayNetwork`` with ``channels``.
        dimensions: Of the speaker space; 0 for none. By default it grows with the speakers.
        anonymous: The share of utterances trained at the origin instead of at their speaker's
            position, which teaches the network to do without adaptation.
        speeds: The speech is also played at these speeds.
        degraded: How many more copies of it get a room, noise and a channel.
        augment: Vary the tempo, and perturb the features.
        batch_size: Excerpts in a batch. By default it follows from the amount of speech.
        trainer: Sets the optimiser. With no schedule, the learning rate rises and then falls.
        independent: End with :meth:`remove_speakers`.
        lattice_free: Sequence training where there are over 500 words, or ``None``. It is kept if
            it lowers the held-out word error.
        sequence: Goes on to train on whole sentences, by MMI or MCE.
    """

    base: GMMRecipe | SATRecipe = field(default_factory=_aligning_recipe)
    network: Callable[..., nn.Module] = TimeDelayNetwork
    filters: int | None = None
    dimensions: int | None = None
    anonymous: float = 0.2
    speeds: Sequence[float] = (0.9, 1.1)
    degraded: int = 0
    augment: bool = True
    batch_size: int | None = None
    trainer: GradientTrainer = field(default_factory=partial(network_trainer, 0.005, 24))
    independent: bool = False
    lattice_free: LatticeFreeTraining | None = field(default_factory=LatticeFreeTraining)
    sequence: SequenceTrainer | None = None

    def __post_init__(self) -> None:
        if not hasattr(self.base, "develop"):
            raise InputError(f"base must be the gmm or sat recipe, not {type(self.base).__name__}.")
        if not (isinstance(self._class, type) and issubclass(self._class, nn.Module)):
            raise InputError(
                "network must be a module's class, a partial of one, or a _target_ with "
                f"_partial_: true, not {type(self._class).__name__}."
            )
        for name in ("filters", "dimensions", "degraded"):
            check_count(name, getattr(self, name) or 0, least=0)
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)
        if not (isinstance(self.anonymous, int | float) and 0 <= self.anonymous < 1):
            raise InputError(f"anonymous must be at least 0 and below 1, not {self.anonymous!r}.")
        if not isinstance(self.speeds, Sequence) or not all(
            isinstance(speed, int | float) and 0.5 <= speed <= 2 for speed in self.speeds
        ):
            raise InputError(f"speeds must list factors from 0.5 to 2, not {self.speeds!r}.")
        self.speeds = tuple(self.speeds)

    def fit(self, run: TrainingRun) -> AcousticModel:
        model = self.develop(run)
        if self.sequence is None:
            model = self.finish(model, run)
        else:
            model = self.sequence.refine(model, run, self.finish)
        if self.independent:
            model = self.remove_speakers(model, run)
        known = set(run.held_out.speakers) & set(run.rest.speakers)
        # With one or two voices, the model is most likely for those.
        if model.state_bigram is not None and run.grammar is None and len(known) > 2:
            language = round(_LANGUAGE_FACTOR * model.weights.language, 2)
            model.weights = model.weights.replace(language=language)
        return model

    def develop(self, run: TrainingRun) -> AcousticModel:
        """A tuned model that has heard only ``run.rest``."""
        with torch.random.fork_rng([]):
            self._emissions(3, 39, run)  # A wrong setting should show now, not after the mixtures.
        base = self.base.develop(run).to(run.device)  # A user's own recipe may give it elsewhere.
        model = run.step("Network", partial(self._start, base, run))
        model = run.step("Decoding weights", partial(tune_weights, model, run))
        if self.lattice_free is None or not (
            model.emissions.gives_logits and run.has_large_vocabulary
        ):
            return model
        trial = run.step("Sequence training", partial(self._sequence_train, model, run))
        trial = run.step("Decoding weights", partial(tune_weights, trial, run))
        return run.step("Checking sequence training", partial(_better, model, trial, run))

    def finish(self, model: AcousticModel, run: TrainingRun) -> AcousticModel:
        """Realign all the speech with the network, and go on training it, in place."""
        return run.step("Network, all speakers", partial(self._widen, model, run))

    def go_on(self, model: AcousticModel, run: TrainingRun, corpus: Corpus) -> AcousticModel:
        """Train a finished model on other speech, in place. It keeps its states' priors."""
        _include(model, corpus)
        examples = self._examples(model, model.front_end, run, corpus)
        return self._train(model, examples, run, "further", later=False, recount=False)

    def remove_speakers(self, model: AcousticModel, run: TrainingRun) -> AcousticModel:
        """Ström's baseline: a copy with no speaker units, whose hidden biases are retrained."""
        return run.step("Hidden biases", partial(self._retrain_biases, copy.deepcopy(model), run))

    @property
    def _class(self) -> type:
        return getattr(self.network, "func", self.network)  # type: ignore[arg-type]

    def _network(self, run: TrainingRun, spectral: bool = True) -> Callable[..., nn.Module]:
        if self._class is not TimeDelayNetwork or getattr(self.network, "args", None):
            return self.network
        given = {k: v for k, v in getattr(self.network, "keywords", {}).items() if v is not None}
        given = given if spectral else {"channels": 0} | given
        return partial(TimeDelayNetwork, **sizes.network_settings(run.corpus.seconds) | given)

    def _emissions(
        self, num_states: int, num_features: int, run: TrainingRun, spectral: bool = True
    ) -> Emissions:
        dimensions = self.dimensions
        if dimensions is None:
            dimensions = sizes.speaker_dimensions(len(run.corpus.speakers))
        try:
            if is_emissions(self._class):
                return self.network(num_states, num_features)  # type: ignore[return-value]
            return HybridEmissions(
                num_states, num_features, self._network(run, spectral), dimensions
            )
        except TypeError as error:
            raise InputError(f"The network cannot be built: {error}.") from None

    def _front_end(self, base: FeatureExtractor, run: TrainingRun) -> FeatureExtractor:
        keywords = getattr(self._network(run), "keywords", {})
        convolves = self._class is TimeDelayNetwork and keywords.get("channels")
        if not (convolves and base.spectral if self.filters is None else self.filters):
            return base
        if not base.spectral:
            raise InputError("filters would replace the encoder. Leave out one or the other.")
        shared = ("sample_rate", "window_seconds", "hop_seconds", "low_hz", "high_hz")
        settings = {name: base.arguments[name] for name in shared}
        settings |= sizes.filter_bank_settings(base.sample_rate)
        settings |= {"num_filters": self.filters} if self.filters else {}
        return run.fit_front_end(FrontEnd(**settings))

    def _start(self, base: AcousticModel, run: TrainingRun) -> AcousticModel:
        front_end = self._front_end(base.front_end, run)
        emissions = self._emissions(
            base.units.num_columns, front_end.num_features, run, front_end.spectral
        )
        parts = front_end, base.units, base.lexicon, emissions, base.durations
        model = AcousticModel(
            *parts, _FRAME_WEIGHTS if getattr(emissions, "step", 1) > 1 else _WEIGHTS
        )
        model.silence_durations, model.usage = base.silence_durations, base.usage
        model.priors["durations"] = base.priors["durations"]
        if emissions.adaptable().get("position"):
            units = SpeakerUnits(run.rest.speakers, len(emissions.get_buffer("position")))
            model.priors["speakers"] = units.to(run.device)
        examples = self._examples(base, front_end, run, run.rest)
        return self._train(model, examples, run, "network", later=False)

    def _sequence_train(self, first: AcousticModel, run: TrainingRun) -> AcousticModel:
        """A copy, trained on the network's own alignments."""
        examples = self._examples(first, first.front_end, run, run.rest)
        model = copy.deepcopy(first, {id(first.front_end): first.front_end})
        bigram = count_state_bigram(examples, model.units.num_columns)
        model.priors["state_bigram"], model.weights = bigram.to(run.device), _SEQUENCE_WEIGHTS
        return self._train(model, examples, run, "lattice_free", later=False)

    def _widen(self, model: AcousticModel, run: TrainingRun) -> AcousticModel:
        _include(model, run.corpus)
        examples = self._examples(model, model.front_end, run, run.corpus)
        return self._train(model, examples, run, "network_final")

    def _retrain_biases(self, model: AcousticModel, run: TrainingRun) -> AcousticModel:
        parameters = dict(model.emissions.named_parameters())
        biases = [name for name in parameters if name.endswith("bias")]
        hidden = [name for name in biases if "output" not in name] or biases
        if model.speaker_units is None or not hidden:
            raise InputError("independent needs a network that has a speaker space and biases.")
        del model.priors["speakers"]
        frozen = [p for name, p in parameters.items() if p.requires_grad and name not in hidden]
        for parameter in frozen:
            parameter.requires_grad_(False)
        self._train(model, self._examples(model, model.front_end, run, run.corpus), run, "biases")
        for parameter in frozen:
            parameter.requires_grad_(True)
        return model

    def _examples(
        self, aligning: AcousticModel, front_end: FeatureExtractor, run: TrainingRun, corpus: Corpus
    ) -> Examples:
        if self.degraded and not aligning.units.silences:
            raise InputError("degraded adds pauses, so it needs a model of silence.")
        copies = run.copies(front_end, self.speeds, self.degraded)
        shape = self.batch_size, self.trainer.accumulate
        return Examples(aligning, run, corpus, self.speeds, self.augment, copies, *shape)

    def _train(
        self,
        model: AcousticModel,
        examples: Examples,
        run: TrainingRun,
        stage: str,
        later: bool = True,
        recount: bool = True,
    ) -> AcousticModel:
        counts = examples.counts
        log_priors = (counts + _PRIOR_SMOOTHING * counts.mean()).log().log_softmax(0).float()
        trainer, stage_two = self.trainer, self.lattice_free or LatticeFreeTraining()
        if model.state_bigram is not None:
            trainer, log_priors = stage_two.trainer, model.emissions.get_buffer("log_priors")
        elif recount and model.emissions.gives_logits:
            model.emissions.get_buffer("log_priors").copy_(log_priors)
        half = trainer.mixed_precision
        objective = Objective(model, log_priors, half, self.anonymous, stage_two.loss)
        epochs, rate = (_LATER_EPOCHS, _LATER_RATE) if later else (1.0, 1.0)
        fit_network(examples, objective, trainer, run, stage, epochs=epochs, rate=rate)
        return model


def _include(model: AcousticModel, corpus: Corpus) -> None:
    if (units := model.speaker_units) is not None:
        model.priors["speakers"] = units.including(corpus.speakers)


def _better(model: AcousticModel, trial: AcousticModel, run: TrainingRun) -> AcousticModel:
    if not run.held_out:
        return trial
    before, after = (100 * held_out_error(rival, run) for rival in (model, trial))
    run.metrics.log("lattice_free_kept", before=before, after=after)
    if after >= before:
        logger.warning("Sequence training did not help on held-out speech: skipped.")
    return trial if after < before else model
