"""Discriminative training of a finished model, as a stage that any recipe can add."""

import copy
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from adaptkit import processes
from adaptkit.checks import check_count
from adaptkit.data import Corpus, Utterance
from adaptkit.data.formats.entries import some
from adaptkit.errors import InputError
from adaptkit.features import Batch
from adaptkit.language import Arc, Grammar
from adaptkit.losses import MCELoss, SequenceLoss, WordMCELoss
from adaptkit.models import AcousticModel, GaussianStats
from adaptkit.recognition import Recognizer
from adaptkit.recognition.decoder import transcripts_of
from adaptkit.training.data import Alignments, CompiledTranscripts, observe
from adaptkit.training.descent.gradient import GradientTrainer, Outcome
from adaptkit.training.descent.gradient_step import MaskedLosses
from adaptkit.training.discriminative.rivals import HeldOutErrors, RivalFinder
from adaptkit.training.discriminative.tuning import tune_weights
from adaptkit.training.likelihood.speaker_adaptive import canonical_space
from adaptkit.training.run import TrainingRun

logger = logging.getLogger(__name__)

Finish = Callable[[AcousticModel, TrainingRun], AcousticModel]

# The search is exact, so its cost grows with both of these.
_MOST_WORDS, _LONGEST_SECONDS = 500, 60
_TRANSFORM_SECONDS = 180


def _mixture_trainer() -> GradientTrainer:
    return GradientTrainer(
        optimizer=partial(torch.optim.AdamW, lr=0.06, weight_decay=0.1),
        schedule=partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.85),
        epochs=8,
        patience=2,
    )


def _word_trainer() -> GradientTrainer:
    optimizer = partial(torch.optim.AdamW, lr=0.03, weight_decay=1.0)
    return replace(_mixture_trainer(), optimizer=optimizer, epochs=5)


@dataclass(kw_only=True)
class WordTraining:
    """The settings of a :class:`SequenceTrainer` for ordinary speech.

    Its rivals are found only once, so the steps are held back more, and the variances stay.
    """

    loss: WordMCELoss = field(default_factory=WordMCELoss)
    trainer: GradientTrainer = field(default_factory=_word_trainer)
    parameters: Sequence[str] = ("emissions.means", "emissions.logits")


@dataclass(kw_only=True)
class SequenceTrainer:
    """Trains a model to prefer each transcript to any other string of the training words.

    Args:
        loss: What to minimise.
        trainer: How. The default suits Gaussian mixtures; a network needs far smaller steps.
        parameters: What moves: parts of the model such as ``emissions`` and ``durations``, or
            single tensors such as ``emissions.means``.
        steps: About the most steps in an epoch. A larger corpus gets larger batches instead, so
            that one learning rate suits any amount of speech. ``None`` sets no limit.
        by_word: Takes the place of the first three for mixtures under an ``MCELoss``, where there
            are over 500 words. With ``None``, the rivals are a loop of some of the words.
    """

    loss: SequenceLoss = field(default_factory=MCELoss)
    trainer: GradientTrainer = field(default_factory=_mixture_trainer)
    parameters: Sequence[str] = ("emissions",)
    steps: int | None = 50
    by_word: WordTraining | None = field(default_factory=WordTraining)

    def __post_init__(self) -> None:
        if isinstance(self.parameters, str) or not self.parameters:
            raise InputError(
                f"parameters must be a list such as [emissions], not {self.parameters!r}."
            )
        if self.steps is not None:
            check_count("steps", self.steps)
        self.parameters = tuple(self.parameters)

    def refine(
        self,
        model: AcousticModel,
        run: TrainingRun,
        finish: Finish | None = None,
        *,
        retune: bool = True,
    ) -> AcousticModel:
        """Train on ``run.rest``, while ``run.held_out`` chooses the epoch and the decoding weights.

        This takes several ``run.step``, so call it from outside any.

        Args:
            model: Has tuned weights, and has not heard ``run.held_out``.
            run: The speech.
            finish: Takes ``model`` on to all the speech, as ``GMMRecipe.finish`` does. Its result
                is then trained on all the speech, for the chosen number of epochs.
            retune: Set the decoding weights anew.
        """
        mixtures = GaussianStats in model.emissions.gathers and isinstance(self.loss, MCELoss)
        if not (self.by_word and mixtures and run.has_large_vocabulary):
            return self._refine(model, run, finish, retune, None)
        logger.info("The vocabulary is large, so the settings under by_word are used.")
        by_word = replace(self, trainer=self.by_word.trainer, parameters=self.by_word.parameters)
        rivals = RivalFinder(copy.deepcopy(model), run, self.by_word.loss)
        return by_word._refine(model, run, finish, retune, rivals)

    def _refine(
        self,
        model: AcousticModel,
        run: TrainingRun,
        finish: Finish | None,
        retune: bool,
        rivals: RivalFinder | None,
    ) -> AcousticModel:
        trial, epochs = model, self.trainer.epochs
        if run.held_out:
            work = partial(self._rehearse, copy.deepcopy(model), run, rivals)
            trial = run.step("Discriminative training", work)
            # A step that is not run again after a resume leaves only its model and its metrics.
            epochs = int(run.metrics.rows[-1]["epoch"])
            if not epochs:
                logger.warning("Discriminative training did not help on held-out speech: skipped.")
                return model if finish is None else finish(model, run)
            if retune:
                trial = run.step("Decoding weights", partial(tune_weights, trial, run))
        corpus, weights = run.rest if finish is None else run.corpus, trial.weights
        if finish is None and run.held_out:
            # The loss depends on the weights, and was validated under the earlier ones.
            trial.weights, model = model.weights, trial
        else:
            model = model if finish is None else finish(model, run)
            work = partial(self._repeat, model, run, rivals, corpus, epochs)
            model = run.step("Discriminative training, all speakers", work)
        if model.canonical is not None:
            work = partial(self._canonical, model, run, rivals, corpus, epochs)
            model = run.step("Discriminative training, canonical mixtures", work)
        model.weights = weights
        return model

    def _rehearse(
        self, model: AcousticModel, run: TrainingRun, rivals: RivalFinder | None
    ) -> AcousticModel:
        outcome = self._fit(model, run, rivals, run.rest, self.trainer, "sequence", run.held_out)
        run.metrics.log("sequence_kept", **outcome._asdict())
        return model

    def _repeat(
        self,
        model: AcousticModel,
        run: TrainingRun,
        rivals: RivalFinder | None,
        corpus: Corpus,
        epochs: int,
    ) -> AcousticModel:
        self._fit(
            model, run, rivals, corpus, replace(self.trainer, epochs=epochs), "sequence_final"
        )
        return model

    def _canonical(
        self,
        model: AcousticModel,
        run: TrainingRun,
        rivals: RivalFinder | None,
        corpus: Corpus,
        epochs: int,
    ) -> AcousticModel:
        """Adaptation changes to these mixtures, and would otherwise give up what was gained."""
        alignments = Alignments(model, run.data(model.front_end, _beginnings(corpus)))
        trainer, moving = replace(self.trainer, epochs=epochs), self._moving("emissions")
        if moving:
            with canonical_space(model, alignments):
                stage = replace(self, parameters=moving)
                stage._fit(model, run, rivals, corpus, trainer, "sequence_canonical")
        return model

    def _moving(self, part: str) -> list[str]:
        return [name for name in self.parameters if name.split(".")[0] == part]

    def _fit(
        self,
        model: AcousticModel,
        run: TrainingRun,
        rivals: RivalFinder | None,
        corpus: Corpus,
        trainer: GradientTrainer,
        stage: str,
        held_out: Corpus | None = None,
    ) -> Outcome:
        data = run.data(model.front_end, _searchable(corpus))
        validation = run.data(model.front_end, _searchable(held_out)) if held_out else None
        if self.steps is not None:
            share = sum(map(len, data.loaders)) / processes.count()
            accumulate = max(trainer.accumulate, math.ceil(share / self.steps))
            trainer = replace(trainer, accumulate=accumulate)
        errors = HeldOutErrors(model, run) if held_out and run.has_large_vocabulary else None
        fit = partial(trainer.fit, run=run, validation=validation, criterion=errors, stage=stage)
        with _training_only(model, self.parameters):
            if rivals is not None:
                rivals.prepare(data)
                return fit(model, data, partial(rivals.losses, model))
            objective = _Objective(model, self.loss, sorted(run.words), data.aligner)
            try:
                return fit(model, data, objective)
            finally:
                data.aligner.report(objective.unusable())


class _Objective:
    """A batch's losses against a word loop.

    A stronger grammar would do the emissions' work on the very sentences that they learn from.
    """

    def __init__(
        self,
        model: AcousticModel,
        loss: SequenceLoss,
        words: list[str],
        aligner: CompiledTranscripts,
    ) -> None:
        self.model, self.loss, self.words = model, loss, words
        plain = Recognizer(model) if model.usage else aligner.recognizer(model)
        self.recognizer = plain.under(_loop(words[:_MOST_WORDS]))
        self._marks: dict[str, tuple[Sequence[Utterance], Sequence[int], Tensor]] = {}

    def __call__(self, batch: Batch) -> MaskedLosses:
        model, recognizer, transcripts = self.model, self.recognizer, transcripts_of(batch)
        if len(self.words) > _MOST_WORDS:
            drawn = torch.randperm(len(self.words))[:_MOST_WORDS].tolist()
            spelled = (word for words in transcripts for word in recognizer.spell(words))
            recognizer = recognizer.under(
                _loop(sorted({*spelled, *(self.words[i] for i in drawn)}))
            )
        emissions = model.emissions(observe(model, batch), batch.lengths)
        losses = self.loss(recognizer, emissions, batch.lengths, transcripts)
        usable = losses != torch.inf
        self._marks[batch.utterances[0].id] = batch.utterances, batch.sizes, usable
        return MaskedLosses(losses, usable)

    def unusable(self) -> dict[str, str]:
        """Why each utterance that was left out was so. Reading this waits for a GPU."""
        return {
            utterance.id: self.recognizer.misfit(utterance.words or (), size)
            for utterances, sizes, marks in self._marks.values()
            for utterance, size, usable in zip(utterances, sizes, marks.tolist(), strict=True)
            if not usable
        }


def _loop(words: list[str]) -> Grammar:
    """Any words, or none. With one node each string has one path, as its transcript does."""
    return Grammar(1, 0, tuple(Arc(0, 0, word, -math.log(len(words))) for word in words), {0: 0.0})


def _beginnings(corpus: Corpus) -> Corpus:
    """As much of each speaker's speech as their transform needs."""
    heard, kept = dict.fromkeys(corpus.speakers, 0.0), []
    for utterance in corpus:
        if heard[utterance.speaker] < _TRANSFORM_SECONDS:
            kept.append(utterance)
        heard[utterance.speaker] += utterance.audio.seconds
    return corpus if len(kept) == len(corpus) else Corpus(kept)


def _searchable(corpus: Corpus) -> Corpus:
    long = [utterance.id for utterance in corpus if utterance.audio.seconds > _LONGEST_SECONDS]
    if not long:
        return corpus
    logger.warning(
        "Discriminative training leaves out utterances of over %d s: %s. Cut them into sentences.",
        _LONGEST_SECONDS,
        some(long),
    )
    return corpus.filter(lambda utterance: utterance.audio.seconds <= _LONGEST_SECONDS)


@contextmanager
def _training_only(model: AcousticModel, parts: Sequence[str]) -> Iterator[None]:
    parameters = dict(model.named_parameters())
    chosen = set()
    for part in parts:
        if not (names := [name for name in parameters if f"{name}.".startswith(f"{part}.")]):
            raise InputError(
                f"The model has no parameters in {part!r}. It has {some([*parameters], 8)}."
            )
        chosen.update(names)
    frozen = [p for name, p in parameters.items() if p.requires_grad and name not in chosen]
    for parameter in frozen:
        parameter.requires_grad_(False)
    try:
        yield
    finally:
        for parameter in frozen:
            parameter.requires_grad_(True)
