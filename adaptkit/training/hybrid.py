"""A network in the place of the Gaussian mixtures, trained on their alignments."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from adaptkit.checks import check_count
from adaptkit.data import Corpus
from adaptkit.errors import InputError
from adaptkit.models import (
    AcousticModel,
    DecodingWeights,
    Emissions,
    HybridEmissions,
    SpeakerUnits,
    TimeDelayNetwork,
)
from adaptkit.models.hybrid import SPEAKERS
from adaptkit.training.examples import Example, Examples
from adaptkit.training.gmm import GMMRecipe
from adaptkit.training.gradient import GradientTrainer
from adaptkit.training.recipe import Recipe
from adaptkit.training.run import TrainingRun
from adaptkit.training.sat import SATRecipe
from adaptkit.training.sequence import SequenceTrainer
from adaptkit.training.tuning import tune_weights

# Posteriors span a far smaller range than the mixtures' likelihoods do.
_WEIGHTS = DecodingWeights(language=4.5, insertion_penalty=4.0, duration=1.2, posterior_scale=0.13)
# A later stage has this share of the first one's epochs, and of its learning rate.
_LATER_EPOCHS, _LATER_RATE = 0.2, 0.25
# A rare state's posterior is too uncertain to be divided by its true prior.
_PRIOR_SMOOTHING = 0.1
# A new speaker's position is known only roughly. This is in standard deviations of the speakers.
_POSITION_NOISE = 0.3


def _aligning_recipe() -> SATRecipe:
    """Tied triphones, without the stages that only serve recognition with the mixtures."""
    return SATRecipe(em=replace(SATRecipe().em, gaussians=4), speaker_adaptive=False, sequence=None)


def _network_trainer() -> GradientTrainer:
    optimizer = partial(torch.optim.AdamW, lr=0.005, weight_decay=0.1, fused=True)
    return GradientTrainer(optimizer=optimizer, epochs=24, patience=None, clip=1.0)


@dataclass(kw_only=True)
class HybridRecipe(Recipe):
    """Train a network on most speakers, tune the weights on the others, realign and take all in.

    Args:
        base: Gives the front end, the units, the durations and the first alignments.
        network: A module's class or a ``partial`` of one, as :class:`HybridEmissions` describes.
            A subclass of ``Emissions`` is trained as it is, with no speaker space.
        dimensions: Of the speaker space; 0 for none.
        anonymous: The share of utterances trained at the origin instead of at their speaker's
            position, which teaches the network to do without adaptation.
        speeds: The speech is also played at these speeds.
        augment: Vary the tempo, and blank random bands and moments.
        trainer: Sets the optimiser. With no schedule, the learning rate rises and then falls.
        independent: End with :meth:`remove_speakers`.
        sequence: Goes on to train through the search, by MMI or MCE.
    """

    base: GMMRecipe | SATRecipe = field(default_factory=_aligning_recipe)
    network: Callable[..., nn.Module] = TimeDelayNetwork
    dimensions: int = 32
    anonymous: float = 0.2
    speeds: Sequence[float] = (0.9, 1.1)
    augment: bool = True
    trainer: GradientTrainer = field(default_factory=_network_trainer)
    independent: bool = False
    sequence: SequenceTrainer | None = None

    def __post_init__(self) -> None:
        if not hasattr(self.base, "develop"):
            raise InputError(f"base must be the gmm or sat recipe, not {type(self.base).__name__}.")
        if not (isinstance(self._class, type) and issubclass(self._class, nn.Module)):
            raise InputError(
                "network must be a module's class, a partial of one, or a _target_ with "
                f"_partial_: true, not {type(self._class).__name__}."
            )
        check_count("dimensions", self.dimensions, least=0)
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
        return self.remove_speakers(model, run) if self.independent else model

    def develop(self, run: TrainingRun) -> AcousticModel:
        """A tuned model that has heard only ``run.rest``."""
        with torch.random.fork_rng([]):
            self._emissions(3, 39)  # A wrong setting should show now, not after the mixtures.
        model = run.step("Network", partial(self._start, self.base.develop(run), run))
        return run.step("Decoding weights", partial(tune_weights, model, run))

    def finish(self, model: AcousticModel, run: TrainingRun) -> AcousticModel:
        """Realign all the speech with the network, and go on training it, in place."""
        return run.step("Network, all speakers", partial(self._widen, model, run))

    def remove_speakers(self, model: AcousticModel, run: TrainingRun) -> AcousticModel:
        """Ström's baseline: a copy with no speaker units, whose hidden biases are retrained."""
        return run.step("Hidden biases", partial(self._retrain_biases, copy.deepcopy(model), run))

    @property
    def _class(self) -> type:
        return getattr(self.network, "func", self.network)  # type: ignore[arg-type]

    def _emissions(self, num_states: int, num_features: int) -> Emissions:
        try:
            if issubclass(self._class, Emissions):
                return self.network(num_states, num_features)  # type: ignore[return-value]
            return HybridEmissions(num_states, num_features, self.network, self.dimensions)
        except TypeError as error:
            raise InputError(f"The network cannot be built: {error}.") from None

    def _start(self, base: AcousticModel, run: TrainingRun) -> AcousticModel:
        emissions = self._emissions(base.units.num_columns, base.front_end.num_features)
        parts = base.front_end, base.units, base.lexicon, emissions, base.durations
        model = AcousticModel(*parts, _WEIGHTS)
        model.silence_durations, model.usage = base.silence_durations, base.usage
        model.priors["durations"] = base.priors["durations"]
        if isinstance(emissions, HybridEmissions) and len(emissions.position):
            units = SpeakerUnits(run.rest.speakers, len(emissions.position))
            model.priors[SPEAKERS] = units.to(run.device)
        return self._train(model, self._examples(base, run, run.rest), run, "network", later=False)

    def _widen(self, model: AcousticModel, run: TrainingRun) -> AcousticModel:
        if (units := SpeakerUnits.of(model)) is not None:
            model.priors[SPEAKERS] = units.including(run.corpus.speakers)
        return self._train(model, self._examples(model, run, run.corpus), run, "network_final")

    def _retrain_biases(self, model: AcousticModel, run: TrainingRun) -> AcousticModel:
        parameters = dict(model.emissions.named_parameters())
        biases = [name for name in parameters if name.endswith("bias")]
        hidden = [name for name in biases if "output" not in name] or biases
        if SPEAKERS not in model.priors or not hidden:
            raise InputError("independent needs a network that has a speaker space and biases.")
        del model.priors[SPEAKERS]
        frozen = [p for name, p in parameters.items() if p.requires_grad and name not in hidden]
        for parameter in frozen:
            parameter.requires_grad_(False)
        self._train(model, self._examples(model, run, run.corpus), run, "biases")
        for parameter in frozen:
            parameter.requires_grad_(True)
        return model

    def _examples(self, aligning: AcousticModel, run: TrainingRun, corpus: Corpus) -> Examples:
        return Examples(aligning, run, corpus, self.speeds, self.augment)

    def _train(
        self,
        model: AcousticModel,
        examples: Examples,
        run: TrainingRun,
        stage: str,
        later: bool = True,
    ) -> AcousticModel:
        counts = examples.counts
        log_priors = (counts + _PRIOR_SMOOTHING * counts.mean()).log().log_softmax(0).float()
        if isinstance(model.emissions, HybridEmissions):
            model.emissions.log_priors.copy_(log_priors)
        trainer, peak = self.trainer, 1.0
        if later:
            trainer = replace(trainer, epochs=math.ceil(_LATER_EPOCHS * trainer.epochs))
            peak = _LATER_RATE
        if trainer.schedule is None:
            rates = partial(_one_cycle, epochs=trainer.epochs, peak=peak)
            trainer = replace(trainer, schedule=partial(LambdaLR, lr_lambda=rates))
        parts = nn.ModuleList(filter(None, [model.emissions, SpeakerUnits.of(model)]))
        trainer.fit(parts, examples, partial(self._losses, model, log_priors), run, stage=stage)
        return model

    def _losses(self, model: AcousticModel, log_priors: Tensor, example: Example) -> Tensor:
        """The cross-entropy of each aligned frame."""
        features, columns, lengths, *_ = example
        emissions = model.emissions
        if not isinstance(emissions, HybridEmissions):
            logits = emissions(features, lengths) + log_priors
            return nn.functional.cross_entropy(
                logits[columns >= 0], columns[columns >= 0], reduction="none"
            )
        positions = self._positions(SpeakerUnits.of(model), example)
        # The trainer lowers the precision only on a GPU, but some CPUs gain as much.
        half = self.trainer.mixed_precision and features.is_cpu and _cpu_has_bfloat16()
        with torch.autocast("cpu", torch.bfloat16, enabled=half):
            return -emissions.log_posteriors(features, lengths, columns, positions)[columns >= 0]

    def _positions(self, units: SpeakerUnits | None, example: Example) -> Tensor | None:
        if units is None:
            return None
        positions = units(example.speakers, example.speeds)
        spread = units.positions.detach().square().mean().sqrt()
        positions = positions + _POSITION_NOISE * spread * torch.randn_like(positions)
        return positions * (torch.rand_like(positions[:, :1]) >= self.anonymous)


def _one_cycle(epoch: int, epochs: int, peak: float) -> float:
    """Rise for an eighth of the epochs, and then fall in a straight line."""
    middle = (epoch + 0.5) / max(epochs, 1)
    return peak * max(min(8 * middle, 8 * (1 - middle) / 7), 0)


def _cpu_has_bfloat16() -> bool:
    # Older versions of torch cannot tell.
    known: dict = getattr(torch.cpu, "get_capabilities", dict)()
    return bool(known.get("avx512_bf16") or known.get("amx_bf16"))
