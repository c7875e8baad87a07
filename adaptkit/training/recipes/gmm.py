"""The default recipe: Gaussian mixtures by maximum likelihood, from a flat start."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

from adaptkit.checks import check_count
from adaptkit.data import Corpus
from adaptkit.features import FeatureExtractor, FrontEnd
from adaptkit.language.units import Units
from adaptkit.models import (
    AcousticModel,
    DecodingWeights,
    Durations,
    GammaDurations,
    GaussianMixture,
    Projection,
)
from adaptkit.training.data import Alignments
from adaptkit.training.discriminative.tuning import tune_weights
from adaptkit.training.episodes import PriorTrainer
from adaptkit.training.likelihood.contexts import count_usage
from adaptkit.training.likelihood.em import EMTrainer, fit_durations
from adaptkit.training.likelihood.feature_space import decorrelate, fit_discriminants
from adaptkit.training.likelihood.flat_start import flat_start, word_lengths
from adaptkit.training.likelihood.speaker_adaptive import forget_speakers, normalize_speakers
from adaptkit.training.likelihood.tying import StateTying
from adaptkit.training.recipes import sizes
from adaptkit.training.recipes.recipe import Recipe
from adaptkit.training.run import TrainingRun

logger = logging.getLogger(__name__)

_HIGHEST_RATE = 16000
# A model that only aligns the speech for tying does as well with small mixtures.
_ALIGNING_GAUSSIANS = 4
# The models before the last need only this much of the speech.
_MONOPHONE_SECONDS, _TIED_SECONDS = 3600, 7200
# With their squares and a constant, these fill six vectors of 16.
_MOST_DISCRIMINANTS = 47
# Projected features have unit variance within a state, where the others have it over the corpus.
_PROJECTED_FLOOR = 0.45
# Where tuning starts for such features.
_PROJECTED_WEIGHTS = DecodingWeights(language=14.0, posterior_scale=0.055)


@dataclass(kw_only=True)
class GMMRecipe(Recipe):
    """Train on most speakers, tune the decoding weights on the others, then take those in too.

    Args:
        front_end: Makes the front end. Unless it sets ``sample_rate``, that is the corpus's
            lowest rate, up to 16 kHz.
        states: In each unit. By default a phone has 3, or fewer if frames are further apart than
            15 ms, and a whole word has as many as suit its length.
        silences: The states in each background model. Empty means no silence.
        tying: Makes phones depend on their neighbours. ``None`` keeps monophones.
        covariance: ``diagonal`` or ``full``.
        durations: Makes the duration model, given the number of states.
        em: Sets the algorithm and the mixtures' sizes.
        iterations: With one Gaussian a state. Each doubling of the mixtures adds one more.
        adaptation: Learns the prior of ``method=learned`` and ``method=auto``. ``None`` saves the
            time, and leaves them a general prior.
        context: Frames on each side that LDA sees, for tied phones. With 0 the deltas are used
            instead. By default it is 4 from an hour of speech on, and 0 below that.
    """

    front_end: Callable[..., FeatureExtractor] = FrontEnd
    states: int | None = None
    silences: Sequence[int] = (3,)
    tying: StateTying | None = field(default_factory=partial(StateTying, backoff=None))
    covariance: str = "diagonal"
    durations: Callable[[int], Durations] = GammaDurations
    em: EMTrainer = field(
        default_factory=partial(EMTrainer, frames_per_gaussian=None, variance_floor=None)
    )
    iterations: int = 5
    adaptation: PriorTrainer | None = field(default_factory=PriorTrainer)
    context: int | None = None

    def __post_init__(self) -> None:
        check_count("context", self.context or 0, least=0)

    def fit(self, run: TrainingRun) -> AcousticModel:
        return self.learn_to_adapt(self.finish(self.develop(run), run), run)

    def sized(self, run: TrainingRun) -> Self:
        """This recipe with the settings that were left to the amount of speech filled in."""
        seconds = run.corpus.seconds
        ample, tying = sizes.is_ample(seconds), self.tying
        if tying is not None:
            tying = sizes.filled(tying, backoff=0.0 if ample else 0.25, cross_word=ample)
        if all(len(run.lexicon[word][0]) == 1 for word in run.words):
            ample = False  # Whole words are never tied.
        sized = sizes.filled(self, context=4 if ample and tying else 0)
        floor = _PROJECTED_FLOOR if sized.context else 0.1
        frames = sizes.frames_per_gaussian(seconds)
        em = sizes.filled(self.em, frames_per_gaussian=frames, variance_floor=floor)
        return replace(sized, tying=tying, em=em)

    def develop(self, run: TrainingRun) -> AcousticModel:
        """A tuned model that has heard only ``run.rest``."""
        sized = self.sized(run)
        if sized.tying is None or all(len(run.lexicon[word][0]) == 1 for word in run.words):
            model = sized._grow(
                run.step("Flat start", partial(sized._start, run)), run, sized.iterations
            )
        elif sizes.is_ample(run.corpus.seconds):
            work = partial(sized._rebuild, sized.tied_aligner(run), run)
            model = run.step("Tying states again", work)
        else:
            work = partial(sized.tie, sized.aligner(run), run, sized.context or None)
            model = sized._grow(run.step("Tying states", work), run, 0)
        model = run.step("Durations", partial(sized._fit_durations, model, run, final=False))
        return run.step("Decoding weights", partial(tune_weights, model, run))

    def finish(self, model: AcousticModel, run: TrainingRun) -> AcousticModel:
        """Go on, in place, with all the speech."""
        sized = self.sized(run)
        model = run.step("All speakers", partial(sized._iterate, model, run, run.corpus, True))
        return run.step("Final pass", partial(sized._fit_durations, model, run, final=True))

    def learn_to_adapt(self, model: AcousticModel, run: TrainingRun) -> AcousticModel:
        """The last step of any recipe for mixtures. It adds a prior, and changes nothing else."""
        if self.adaptation is None:
            return model
        return run.step("Learning to adapt", partial(self.adaptation.fit, model, run))

    def _start(self, run: TrainingRun) -> AcousticModel:
        """A model with one Gaussian a state, from evenly divided speech."""
        self.durations(1)  # A wrong setting should show now, not when the rest is done.
        front_end, lexicon = self._fit_front_end(run), run.lexicon
        if self.states is None and all(lexicon[word] == ((word,),) for word in lexicon):
            lengths = word_lengths(front_end, lexicon, run.data(front_end, run.corpus))
        else:
            usual = sizes.phone_states(front_end.hop_seconds)
            lengths = dict.fromkeys(lexicon.units, usual if self.states is None else self.states)
        units = Units(lengths, self.silences)
        mixture = GaussianMixture(units.num_columns, front_end.num_features, 1, self.covariance)
        model = AcousticModel(front_end, units, lexicon, mixture)
        flat_start(model, run.data(front_end, run.rest), self.em.floor(model))
        heard = {unit for word in run.words for spelling in lexicon[word] for unit in spelling}
        if unheard := sorted(set(lexicon.units) - heard):
            logger.warning(
                "No training word has these units, so they stay untrained: %s.", ", ".join(unheard)
            )
        return model

    def aligner(self, run: TrainingRun, seconds: float = math.inf) -> AcousticModel:
        """A small model with no contexts, from about so many ``seconds`` of the speech."""
        small = self._small()
        model = run.step("Flat start", partial(small._start, run))
        return small._grow(model, run, self.iterations, seconds)

    def tied_aligner(self, run: TrainingRun) -> AcousticModel:
        """A small model of tied states, whose alignments are good enough to build the last on."""
        small, first = self._small(), self.aligner(run, _MONOPHONE_SECONDS)
        model = run.step("Tying states", partial(small.tie, first, run, None, _TIED_SECONDS))
        return small._grow(model, run, 1, _TIED_SECONDS)

    def _small(self) -> Self:
        em = replace(self.em, gaussians=min(self.em.gaussians, _ALIGNING_GAUSSIANS))
        # With a context, the floor is meant for projected features.
        return replace(self, em=replace(em, variance_floor=None) if self.context else em)

    def tie(
        self, first: AcousticModel, run: TrainingRun, context: int | None, seconds: float = math.inf
    ) -> AcousticModel:
        """A model with one Gaussian for each tied state. See :meth:`project` for ``context``."""
        alignments = Alignments(first, run.data(first.front_end, run.rest, seconds))
        units = first.units if self.tying is None else self.tying.tie(first, alignments)
        return self.project(first, units, alignments, context)

    def project(
        self, first: AcousticModel, units: Units, alignments: Alignments, context: int | None
    ) -> AcousticModel:
        """A model of ``units`` with one Gaussian a state, on ``first``'s front end.

        Unless ``context`` is ``None`` its features are decorrelated, after LDA if that is above 0.
        """
        front_end, size = first.front_end, first.front_end.num_features
        projection = None if context is None else Projection(size, 0, size).to(first.device)
        statics = size // first.feature_blocks
        # LDA finds no more directions than there are states, and the last of them are poor.
        if context and units.num_columns >= 2 * size:
            outputs = min(size + 1, _MOST_DISCRIMINANTS, statics * (2 * context + 1))
            projection = Projection(statics, context, outputs).to(first.device)
            fit_discriminants(projection, alignments, units.num_speech_columns)
        size = size if projection is None else len(projection.matrix)
        mixture = GaussianMixture(units.num_columns, size, 1, self.covariance)
        model = AcousticModel(front_end, units, first.lexicon, mixture, projection=projection)
        once = replace(self.em, updates=1)
        ample = sizes.is_ample(float(alignments.durations.frames.sum()) * front_end.hop_seconds)
        for _ in range(0 if projection is None else 4 if ample else 2):
            once.iterate(model, alignments.data, False, alignments)
            decorrelate(model, alignments)
        once.iterate(model, alignments.data, False, alignments)
        return model

    def retie(
        self, model: AcousticModel, run: TrainingRun, context: int | None, normalized: bool = True
    ) -> tuple[AcousticModel, Alignments]:
        """Full mixtures on new trees, and the alignments that they were grown on.

        If ``normalized``, both see the speech after each speaker's transform, which the model
        keeps. No split is then spent on telling the training speakers apart.
        """
        alignments = Alignments(model, run.data(model.front_end, run.rest))
        model = self.project(model, model.units, alignments, context)
        for _ in range(2 if normalized else 0):
            normalize_speakers(model, alignments)
            replace(self.em, updates=1).iterate(model, alignments.data, False, alignments)
        units = model.units if self.tying is None else self.tying.tie(model, alignments)
        mixture = GaussianMixture(units.num_columns, model.mixture.num_features, 1, self.covariance)
        parts = model.front_end, units, model.lexicon, mixture
        weights = _PROJECTED_WEIGHTS if context else None
        tied = AcousticModel(*parts, weights=weights, projection=model.projection)
        tied.priors = model.priors
        self.em.grow(tied, alignments)
        return tied, alignments

    def _rebuild(self, model: AcousticModel, run: TrainingRun) -> AcousticModel:
        model, alignments = self.retie(model, run, self.context or None)
        forget_speakers(model)
        self.em.iterate(model, alignments.data, False, alignments)
        return model

    def _grow(
        self, model: AcousticModel, run: TrainingRun, iterations: int, seconds: float = math.inf
    ) -> AcousticModel:
        """Iterate on ``run.rest``, first as the model is, and then doubling its mixtures."""
        splits = [False] * iterations + [True] * self.em.doublings
        for number, split in enumerate(splits, 1):
            work = partial(self._iterate, model, run, run.rest, split, seconds)
            model = run.step(f"EM iteration {number} of {len(splits)}", work)
        return model

    def _fit_durations(self, model: AcousticModel, run: TrainingRun, final: bool) -> AcousticModel:
        """One more iteration, whose alignments also give the durations."""
        data = run.data(model.front_end, run.corpus if final else run.rest)
        alignments = Alignments(model, data)
        run.metrics.log("em", **self.em.iterate(model, data, True, alignments))
        fit_durations(model, alignments, self.durations)
        if model.units.cross_word:
            model.usage = count_usage(model, alignments)
        if self.tying is not None and final:
            self.tying.back_off(model, alignments, self.em.floor(model))
        return model

    def _iterate(
        self,
        model: AcousticModel,
        run: TrainingRun,
        corpus: Corpus,
        split: bool,
        seconds: float = math.inf,
    ) -> AcousticModel:
        data = run.data(model.front_end, corpus, seconds)
        run.metrics.log("em", **self.em.iterate(model, data, split))
        return model

    def _fit_front_end(self, run: TrainingRun) -> FeatureExtractor:
        if not getattr(getattr(self.front_end, "func", self.front_end), "spectral", True):
            return run.fit_front_end(self.front_end())  # It has a rate of its own.
        given = {k: v for k, v in getattr(self.front_end, "keywords", {}).items() if v is not None}
        rate = given.get("sample_rate")
        if rate is None:
            rates = {utterance.audio.sample_rate for utterance in run.corpus}
            rate = min(*rates, _HIGHEST_RATE)
            if rate < min(max(rates), _HIGHEST_RATE):
                logger.warning("Sample rates differ, so all audio is used at %d Hz.", rate)
        make, settings = self.front_end, dict[str, Any]()
        if getattr(make, "func", make) is FrontEnd and not getattr(make, "args", ()):
            make, settings = FrontEnd, sizes.front_end_settings(run.corpus.seconds, rate, given)
        return run.fit_front_end(make(**settings | {"sample_rate": rate}))
