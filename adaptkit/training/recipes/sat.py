"""Tied triphones on transformed features, trained speaker-adaptively."""

import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

from adaptkit.data import Corpus
from adaptkit.errors import InputError
from adaptkit.losses import WordMCELoss
from adaptkit.models import AcousticModel
from adaptkit.training.data import Alignments
from adaptkit.training.discriminative.sequence import SequenceTrainer, WordTraining
from adaptkit.training.discriminative.tuning import tune_weights
from adaptkit.training.likelihood.contexts import count_usage
from adaptkit.training.likelihood.em import EMTrainer, fit_durations
from adaptkit.training.likelihood.feature_space import decorrelate
from adaptkit.training.likelihood.speaker_adaptive import (
    enter_canonical_space,
    leave_canonical_space,
    normalize_speakers,
)
from adaptkit.training.recipes import sizes
from adaptkit.training.recipes.gmm import GMMRecipe
from adaptkit.training.recipes.recipe import Recipe
from adaptkit.training.run import TrainingRun


def _mce() -> SequenceTrainer:
    """A large vocabulary's rivals are costly to find, so it gets fewer, and fewer epochs."""
    words = WordTraining(loss=WordMCELoss(competitors=12))
    words.trainer.epochs = 3
    return SequenceTrainer(by_word=words)


@dataclass(kw_only=True)
class SATRecipe(Recipe):
    """Speaker-adaptive training (Anastasakos, McDonough, Schwartz and Makhoul, 1996).

    The model holds two sets of mixtures. One suits any speaker as they are. The other, the
    canonical one, suits speech after fMLLR, and adaptation changes to it.

    Args:
        base: Gives the front end, the units, their tying, the durations and the first alignments.
        context: Frames on each side that LDA sees. With 0 the deltas are used instead. By
            default it is 4 from an hour of speech on, and 3 below that.
        em: Sets the tied states' mixtures.
        speaker_adaptive: Without it there is one set of mixtures.
        sequence: Discriminative training at the end, which takes about half the time, or ``None``.
    """

    base: GMMRecipe = field(default_factory=GMMRecipe)
    context: int | None = None
    em: EMTrainer = field(
        default_factory=partial(
            EMTrainer, gaussians=8, frames_per_gaussian=None, variance_floor=None
        )
    )
    speaker_adaptive: bool = True
    sequence: SequenceTrainer | None = field(default_factory=_mce)

    def __post_init__(self) -> None:
        if self.context is not None and self.context < 0:
            raise InputError(f"context must be at least 0 frames, not {self.context}.")

    def fit(self, run: TrainingRun) -> AcousticModel:
        model = self.develop(run)
        if self.sequence is None:
            model = self.finish(model, run)
        else:
            # Tuning sees only the first pass, and done twice drifts from what suits the second.
            model = self.sequence.refine(model, run, self.finish, retune=False)
        return self.base.learn_to_adapt(model, run)

    def sized(self, run: TrainingRun) -> Self:
        """This recipe with the settings that were left to the amount of speech filled in."""
        floor, context = (0.3, 4) if sizes.is_ample(run.corpus.seconds) else (0.6, 3)
        em = sizes.filled(self.em, frames_per_gaussian=50.0, variance_floor=floor)
        return replace(sizes.filled(self, context=context), base=self.base.sized(run), em=em)

    def develop(self, run: TrainingRun) -> AcousticModel:
        """A tuned model that has heard only ``run.rest``."""
        own = self.sized(run)
        tied = replace(own.base, em=own.em)
        if sizes.is_ample(run.corpus.seconds):
            work = partial(own._retie, tied, own.base.tied_aligner(run), run)
            model = run.step("Tying states again", work)
        else:
            work = partial(tied.tie, own.base.aligner(run), run, own.context)
            model = run.step("Tying states", work)
            count = max(own.em.doublings, 1) + 2
            for number in range(1, count + 1):
                work = partial(own._iterate, model, run, run.rest, adaptive=number > 2)
                model = run.step(f"Tied states, iteration {number} of {count}", work)
        model = run.step("Unadapted mixtures", partial(own._separate, model, run, final=False))
        return run.step("Decoding weights", partial(tune_weights, model, run))

    def finish(self, model: AcousticModel, run: TrainingRun) -> AcousticModel:
        """Go on, in place, with all the speech."""
        own = self.sized(run)
        model = run.step("All speakers", partial(own._widen, model, run))
        return run.step("Final pass", partial(own._separate, model, run, final=True))

    def _retie(self, tied: GMMRecipe, model: AcousticModel, run: TrainingRun) -> AcousticModel:
        model, alignments = tied.retie(model, run, self.context, self.speaker_adaptive)
        if self.speaker_adaptive:
            normalize_speakers(model, alignments)
        run.metrics.log("tied", **self.em.iterate(model, alignments.data, False, alignments))
        return model

    def _iterate(
        self, model: AcousticModel, run: TrainingRun, corpus: Corpus, adaptive: bool
    ) -> AcousticModel:
        alignments = Alignments(model, run.data(model.front_end, corpus))
        if not adaptive:
            decorrelate(model, alignments)
        elif self.speaker_adaptive:
            normalize_speakers(model, alignments)
        run.metrics.log("tied", **self.em.iterate(model, alignments.data, True, alignments))
        return model

    def _widen(self, model: AcousticModel, run: TrainingRun) -> AcousticModel:
        """Take in the held-out speakers, whom only the unadapted mixtures can align at first."""
        alignments = Alignments(model, run.data(model.front_end, run.corpus))
        if self.speaker_adaptive:
            enter_canonical_space(model, alignments)
        run.metrics.log("tied", **self.em.iterate(model, alignments.data, True, alignments))
        return model

    def _separate(self, model: AcousticModel, run: TrainingRun, final: bool) -> AcousticModel:
        """Finish the canonical mixtures, and fit a copy of them to the speech as it is."""
        corpus = run.corpus if final else run.rest
        alignments = Alignments(model, run.data(model.front_end, corpus))
        run.metrics.log("tied", **self.em.iterate(model, alignments.data, False, alignments))
        fit_durations(model, alignments, self.base.durations)
        if model.units.cross_word:
            model.usage = count_usage(model, alignments)

        def back_off() -> None:
            if self.base.tying is not None and final:
                self.base.tying.back_off(model, alignments, self.em.floor(model))

        unblended = copy.deepcopy(model.emissions)
        back_off()
        if self.speaker_adaptive:
            leave_canonical_space(model, unblended)
            self.em.iterate(model, alignments.data, False, alignments)
            back_off()
        return model
