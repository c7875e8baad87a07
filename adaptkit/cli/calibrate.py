"""``adaptkit train ratings=``."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from adaptkit import processes
from adaptkit.assessment import Assessor, Calibration
from adaptkit.assessment.calibration import FILE, ready_calibration
from adaptkit.assessment.examples import Example, Rated, gather
from adaptkit.assessment.ratings import read_ratings
from adaptkit.cli.console import show
from adaptkit.cli.loading import ModelSettings, WordSettings
from adaptkit.cli.timed_files import guesses_beside
from adaptkit.data import Corpus
from adaptkit.data.formats.entries import some
from adaptkit.errors import InputError
from adaptkit.training.ratings import fit_calibration

logger = logging.getLogger(__name__)

_HELD_SHARE, _LEAST_FOR_HOLDING = 0.2, 20


def calibrate(
    model: ModelSettings,
    words: WordSettings,
    corpus: Corpus,
    tables: Sequence[Path],
    out: Path,
    seed: int,
) -> dict[str, float]:
    if model.model is None:
        raise InputError("ratings= fits the scores of a model. Give one, such as model=english.")
    if (out / FILE).exists():
        raise InputError(f"{out} already holds a calibration. Remove it, or name another folder.")
    ratings, opened = read_ratings(tables, words.encoding), model.open()
    if processes.count() > 1:
        raise InputError("ratings= takes one process. Run it without torchrun.")
    if unrated := [utterance.id for utterance in corpus if utterance.id not in ratings]:
        if len(unrated) == len(corpus):
            raise InputError(f"{some(tables)} has none of the data's ids, such as {some(unrated)}.")
        logger.warning(
            "Leaving out %d utterance(s) with no rating: %s.", len(unrated), some(unrated)
        )
    if absent := sorted(ratings.keys() - {utterance.id for utterance in corpus}):
        logger.warning("The data lacks %d rated utterance(s): %s.", len(absent), some(absent))
    corpus, fingerprint = corpus.filter(lambda u: u.id in ratings), opened.fingerprint()
    start = ready_calibration(fingerprint)
    assessor = Assessor(opened, start or Calibration.blank(fingerprint))
    assessor.recognizer = words.recognizer(assessor.recognizer.model, guesses_beside(out), corpus)
    rated = dict(zip((u.id for u in corpus), gather(assessor, corpus, ratings, seed), strict=True))

    def fitted(speech: Corpus) -> Calibration:
        return fit_calibration([rated[u.id] for u in speech], fingerprint, start=start, seed=seed)

    figures = {}
    if len(corpus) >= _LEAST_FOR_HOLDING:
        rest, held = corpus.hold_out(_HELD_SHARE, seed)
        figures = _correlations(fitted(rest), [rated[utterance.id] for utterance in held])
    fitted(corpus).save(out / FILE)
    show(f"Saved {out}. Give it to `adaptkit assess` as calibration={out}.")
    if figures:
        listing = ", ".join(f"{level} {value:.2f}" for level, value in figures.items())
        show(f"Correlation with ratings that were held out: {listing}.")
    return figures


def _correlations(calibration: Calibration, rated: Sequence[Rated]) -> dict[str, float]:
    if not (examples := [example for each in rated for example in each.real]):
        return {}
    evidence, *targets = Example.joined(examples)
    figures = {}
    for (level, own), theirs in zip(calibration(evidence)._asdict().items(), targets, strict=True):
        if len((known := theirs[theirs.isfinite()]).unique()) > 1:
            figures[level] = float(np.corrcoef(own.detach()[theirs.isfinite()], known)[0, 1])
    return figures
