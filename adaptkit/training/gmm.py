"""The default recipe: Gaussian mixtures by maximum likelihood, from a flat start."""

import logging
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from adaptkit.data import Corpus
from adaptkit.features import FeatureLoader, FrontEnd
from adaptkit.language.units import Units
from adaptkit.models import AcousticModel, Durations, GammaDurations, GaussianMixture
from adaptkit.training.data import Alignments
from adaptkit.training.em import EMTrainer, fit_durations
from adaptkit.training.episodes import PriorTrainer
from adaptkit.training.flat_start import flat_start, word_lengths
from adaptkit.training.recipe import Recipe
from adaptkit.training.run import TrainingRun
from adaptkit.training.tuning import tune_weights
from adaptkit.training.tying import StateTying

logger = logging.getLogger(__name__)

_HIGHEST_RATE = 16000
# The front end's few statistics are known well from this many utterances.
_FRONT_END_UTTERANCES = 2000
# A model that only aligns the speech for tying does as well with small mixtures.
_ALIGNING_GAUSSIANS = 4


@dataclass(kw_only=True)
class GMMRecipe(Recipe):
    """Train on most speakers, tune the decoding weights on the others, then take those in too.

    Args:
        front_end: Makes the front end. Unless it sets ``sample_rate``, that is the corpus's
            lowest rate, up to 16 kHz.
        states: In each unit. By default a phone has 3, and a whole word as many as suit its length.
        silences: The states in each background model. Empty means no silence.
        tying: Makes phones depend on their neighbours in the word. ``None`` keeps monophones.
        covariance: ``diagonal`` or ``full``.
        durations: Makes the duration model, given the number of states.
        em: Sets the algorithm and the mixtures' sizes.
        iterations: With one Gaussian a state. Each doubling of the mixtures adds one more.
        adaptation: Learns the prior of ``method=learned`` and ``method=auto``. ``None`` saves the
            time, and leaves them a general prior.
    """

    front_end: Callable[..., FrontEnd] = FrontEnd
    states: int | None = None
    silences: Sequence[int] = (3,)
    tying: StateTying | None = field(default_factory=StateTying)
    covariance: str = "diagonal"
    durations: Callable[[int], Durations] = GammaDurations
    em: EMTrainer = field(default_factory=EMTrainer)
    iterations: int = 5
    adaptation: PriorTrainer | None = field(default_factory=PriorTrainer)

    def fit(self, run: TrainingRun) -> AcousticModel:
        return self.learn_to_adapt(self.finish(self.develop(run), run), run)

    def develop(self, run: TrainingRun) -> AcousticModel:
        """A tuned model that has heard only ``run.rest``."""
        if self.tying is None or all(len(run.lexicon[word][0]) == 1 for word in run.words):
            model = self._grow(
                run.step("Flat start", partial(self._start, run)), run, self.iterations
            )
        else:
            model = run.step("Tying states", partial(self._tie, self._aligner(run), run))
            model = self._grow(model, run, 0)
        model = run.step("Durations", partial(self._settle, model, run, final=False))
        return run.step("Decoding weights", partial(tune_weights, model, run))

    def finish(self, model: AcousticModel, run: TrainingRun) -> AcousticModel:
        """Go on, in place, with all the speech."""
        model = run.step("All speakers", partial(self._iterate, model, run, run.corpus, True))
        return run.step("Final pass", partial(self._settle, model, run, final=True))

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
            lengths = dict.fromkeys(lexicon.units, 3 if self.states is None else self.states)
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

    def _aligner(self, run: TrainingRun) -> AcousticModel:
        """A small model with no contexts."""
        small = replace(
            self, em=replace(self.em, gaussians=min(self.em.gaussians, _ALIGNING_GAUSSIANS))
        )
        return small._grow(run.step("Flat start", partial(self._start, run)), run, self.iterations)

    def _tie(self, first: AcousticModel, run: TrainingRun) -> AcousticModel:
        """A model with one Gaussian for each tied state."""
        assert self.tying is not None
        alignments = Alignments(first, run.data(first.front_end, run.rest))
        units, size = self.tying.tie(first, alignments), first.front_end.num_features
        mixture = GaussianMixture(units.num_columns, size, 1, self.covariance)
        model = AcousticModel(first.front_end, units, first.lexicon, mixture)
        replace(self.em, updates=1).iterate(model, alignments.data, False, alignments)
        return model

    def _grow(self, model: AcousticModel, run: TrainingRun, iterations: int) -> AcousticModel:
        """Iterate on ``run.rest``, first as the model is, and then doubling its mixtures."""
        splits = [False] * iterations + [True] * self.em.doublings
        for number, split in enumerate(splits, 1):
            work = partial(self._iterate, model, run, run.rest, split)
            model = run.step(f"EM iteration {number} of {len(splits)}", work)
        return model

    def _settle(self, model: AcousticModel, run: TrainingRun, final: bool) -> AcousticModel:
        """One more iteration, whose alignments also give the durations."""
        data = run.data(model.front_end, run.corpus if final else run.rest)
        alignments = Alignments(model, data)
        run.metrics.log("em", **self.em.iterate(model, data, True, alignments))
        fit_durations(model, alignments, self.durations)
        if self.tying is not None and final:
            self.tying.back_off(model, alignments, self.em.floor(model))
        return model

    def _iterate(
        self, model: AcousticModel, run: TrainingRun, corpus: Corpus, split: bool
    ) -> AcousticModel:
        run.metrics.log("em", **self.em.iterate(model, run.data(model.front_end, corpus), split))
        return model

    def _fit_front_end(self, run: TrainingRun) -> FrontEnd:
        rate = getattr(self.front_end, "keywords", {}).get("sample_rate")
        if rate is None:
            rates = {utterance.audio.sample_rate for utterance in run.corpus}
            rate = min(*rates, _HIGHEST_RATE)
            if rate < min(max(rates), _HIGHEST_RATE):
                logger.warning("Sample rates differ, so all audio is used at %d Hz.", rate)
        front_end = self.front_end(sample_rate=rate).to(run.device)
        if len(run.rest) <= _FRONT_END_UTTERANCES:
            loader = run.data(front_end, run.rest).loaders[0]
        else:
            sample = random.Random(run.seed).sample(list(run.rest), _FRONT_END_UTTERANCES)
            loader = FeatureLoader(front_end, sample)
        return front_end.fit(loader.static_batches())
