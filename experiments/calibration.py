"""Fit the two ready calibrations, and cross-validate them by speaker.

python -m experiments.calibration librispeech=LibriSpeech speechocean=speechocean762
"""

import logging
import pickle
from dataclasses import dataclass, replace
from pathlib import Path

from adaptkit import AcousticModel, Corpus
from adaptkit.assessment import Assessor, Calibration
from adaptkit.assessment.examples import Rated, gather, usual_phones
from adaptkit.assessment.measures import DEPTHS, MEASURES, Evidence
from adaptkit.assessment.ratings import Rating, read_ratings
from adaptkit.data import mini_librispeech, speechocean
from adaptkit.recognition.miscues import ReadingAligner
from adaptkit.training.ratings import fit_calibration
from experiments.pretrained import CHECKPOINT, remembering
from experiments.rated import RATINGS, ages, agreement, blurred
from experiments.study import Settings, Study, launch

_NATIVE_EVERY = 4


@dataclass
class CalibrationSettings(Settings):
    librispeech: str | None = None
    speechocean: str | None = None
    folds: int = 5


def full_marks(assessor: Assessor, speech: Corpus) -> dict[str, Rating]:
    """Nobody rated LibriSpeech. Its readers are taken to be faultless."""
    recognizer, ratings = assessor._knowing(u.written for u in speech), {}
    for utterance in speech:
        tokens = ReadingAligner(recognizer).tokens(utterance.written)
        phones = tuple(p for token in tokens for p in usual_phones(token, recognizer.model.lexicon))
        ratings[utterance.id] = Rating(phones, (1.0,) * len(phones), (1.0,) * len(tokens), (1.0,))
    return ratings


def gathered(study: Study[CalibrationSettings], assessor: Assessor) -> tuple[list, list]:
    """Of the learners, speaker by speaker, and of the natives. Each part is kept for reuse."""
    settings, plain = study.settings, assessor.recognizer
    ratings = read_ratings(map(study.root, RATINGS))

    def kept(name: str, speech: Corpus, model: AcousticModel) -> list[Rated]:
        if not (path := study.folder / f"{name}.pickle").exists():
            assessor.recognizer = plain.using(model)
            known = ratings if speech[0].id in ratings else full_marks(assessor, speech)
            path.write_bytes(pickle.dumps(list(gather(assessor, speech, known))))
        return pickle.loads(path.read_bytes())

    books = mini_librispeech(settings.librispeech, "dev").test[::_NATIVE_EVERY]
    voices = [*speechocean(settings.speechocean).train.by_speaker().values()]
    natives, folds = kept("natives", books, plain.model), settings.folds
    return [
        kept(f"fold-{n}-of-{folds}", sum(voices[n::folds], Corpus()), blurred(plain.model, seed=n))
        for n in range(folds)
    ], natives


def without_checkpoint(rated: Rated) -> Rated:
    def less(evidence: Evidence) -> Evidence:
        return evidence._replace(
            measures=evidence.measures[:, :MEASURES], hidden=evidence.hidden[:, :0]
        )

    return Rated(
        rated.reading,
        [(s, replace(found, evidence=less(found.evidence))) for s, found in rated.examined],
        *([each._replace(evidence=less(each.evidence)) for each in part] for part in rated[2:]),
    )


def cross_validated(study: Study, assessor: Assessor, folds: list, natives: list) -> dict:
    fingerprint, depths, results = assessor.calibration.model, assessor.calibration.depths, {}
    for held in folds:
        rest = [each for fold in folds if fold is not held for each in fold]
        assessor.calibration = fit_calibration(rest + natives, fingerprint, depths)
        results |= {r.reading.recording.utterance: assessor._scored(*r[:2]) for r in held}
    ratings = read_ratings(map(study.root, RATINGS))
    return agreement(assessor, results, ratings, ages(study.settings.speechocean))


def blank(model: AcousticModel, depths: tuple[float, ...] = ()) -> Assessor:
    return Assessor(model, Calibration.blank(model.fingerprint(), depths))


def experiment(study: Study[CalibrationSettings]) -> None:
    logging.getLogger("adaptkit").setLevel(logging.ERROR)
    settings, table = study.settings, {}
    witnessed = blank(remembering(CHECKPOINT, Path(settings.out), settings.device), DEPTHS)
    english = blank(AcousticModel.load("english", settings.device))
    folds, natives = gathered(study, witnessed)
    for name, assessor in ("wav2vec2-base-960h", witnessed), ("english", english):
        if assessor is english:
            natives, *folds = ([*map(without_checkpoint, part)] for part in (natives, *folds))
        table[name] = cross_validated(study, assessor, folds, natives)
        print(name, *table[name].items(), sep="\n", flush=True)
        known = assessor.calibration
        whole = fit_calibration(sum(folds, natives), known.model, known.depths)
        whole.save(study.folder / f"{name}.safetensors")
    study.report("cross-validation", table)


if __name__ == "__main__":
    launch("calibration", CalibrationSettings, experiment)
