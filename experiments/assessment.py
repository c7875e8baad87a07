"""What the scores of ``assess`` are worth, on test speakers.

python -m experiments.assessment speechocean=speechocean762 model=english
python -m experiments.assessment librispeech=LibriSpeech timit=timit table=elsewhere
python -m experiments.assessment speechocean=speechocean762 table=profile every=10
python -m experiments.assessment librispeech=LibriSpeech table=blur every=8
"""

import logging
import random
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean

import numpy as np

from adaptkit import AcousticModel, Corpus
from adaptkit.adaptation import Auto
from adaptkit.assessment import Assessor
from adaptkit.assessment.examples import Neighbours
from adaptkit.assessment.measures import leads
from adaptkit.assessment.ratings import read_ratings
from adaptkit.assessment.sentences import sentences_of
from adaptkit.data import mini_librispeech, speechocean
from experiments import mishaps
from experiments.labelled import timit
from experiments.pretrained import remembering
from experiments.rated import BLUR, RATINGS, ages, agreement, blurred
from experiments.recordings import voiceless_noises
from experiments.study import Settings, Study, launch

_WORDS_APART, _OTHERS = 6, 20


@dataclass
class AssessmentSettings(Settings):
    """Attributes:
    every: Take one sentence in so many, or for ``profile`` one speaker.
    """

    librispeech: str | None = None
    speechocean: str | None = None
    timit: str | None = None
    model: str = "english"
    table: str = "phones"
    every: int = 1


def phones(study: Study[AssessmentSettings], assessor: Assessor) -> dict:
    root = study.settings.speechocean
    speech, ratings = speechocean(root).test, read_ratings([study.root(RATINGS[0])])
    results = assessor.assess(speech := speech[:: study.settings.every])
    return agreement(assessor, {u: results[u.id] for u in speech}, ratings, ages(root))


def elsewhere(study: Study[AssessmentSettings], assessor: Assessor) -> dict:
    """Native readers, the same with a phone changed in one word of six, and no reading."""
    settings, draw, table = study.settings, random.Random(0), {}
    books = mini_librispeech(settings.librispeech).test[:: settings.every]
    model = assessor.recognizer.model
    neighbours = Neighbours(model.lexicon, [*model.units.lengths])
    for name, speech in ("LibriSpeech", books), ("TIMIT", timit(settings.timit, "test")[0]):
        right, changed, places = assessor.assess(speech), [], []
        for utterance in speech:
            words = right[utterance.id].words
            text = [word.word for word in words]
            for place in range(draw.randrange(_WORDS_APART), len(text), _WORDS_APART):
                own = [each.phone for each in words[place].phones]
                if other := neighbours.draw(own, range(len(own)), draw):
                    text[place] = other
                    places.append((utterance.id, place))
            changed.append(replace(utterance, words=tuple(text)))
        wrong = assessor.assess(changed)
        lower = fmean(wrong[u].words[n].score < right[u].words[n].score for u, n in places)
        table[name] = f"{fmean(r.score for r in right.values()):.3f} over {len(speech)}"
        table[f"{name}, lower when changed"] = f"{lower:.1%} of {len(places)}"
    clips = mishaps.only_noise(voiceless_noises(study.root("noise")), 5, 16000)
    for name, spoilt in {
        "silence and noise": Corpus(replace(u, words=speech[n].words) for n, u in enumerate(clips)),
        "another sentence": mishaps.with_wrong_transcripts(speech[3:])[:_OTHERS]
        + mishaps.with_wrong_transcripts(books)[:_OTHERS],
    }.items():
        results = assessor.assess(spoilt).values()
        scores, warned = [each.score for each in results], sum(bool(r.warning) for r in results)
        table[name] = (
            f"{fmean(scores):.3f}, at most {max(scores):.3f}; {warned} of {len(scores)} warned"
        )
    return table


def profile(study: Study[AssessmentSettings], assessor: Assessor) -> dict:
    """Ten sentences make a speaker's profile, and the other ten are scored."""
    root, ratings = study.settings.speechocean, read_ratings([study.root(RATINGS[0])])
    voices = [*speechocean(root).test.by_speaker().values()][:: study.settings.every]
    plain = assessor._knowing(u.written for own in voices for u in own)
    results: dict[str, dict] = {"no profile": {}, "to follow": {}, "to score as well": {}}
    for own in voices:
        profiles, test = Auto().adapt(plain, own[:10]), own[10:]
        for table, scorer, given in zip(
            results.values(),
            (plain, plain, plain.adapted(*profiles.values())),
            (None, profiles, None),
            strict=True,
        ):
            assessor.recognizer = scorer
            table |= dict(zip(test, assessor.assess(test, given).values(), strict=True))
    assessor.recognizer, figures = plain, {}
    for name, table in results.items():
        faults = []
        for utterance, result in table.items():
            said = [each for word in result.words for each in word.phones]
            marks = ratings[utterance.id].of_phones([each.phone for each in said])
            faults += [each.score for each, mark in zip(said, marks, strict=True) if mark <= 0.5]
        found = agreement(assessor, table, ratings, ages(root))["phones, all"]
        figures[name] = (
            f"correlation {found}; {len(faults)} faulty phones score {fmean(faults):.3f}"
        )
    return figures


def blur(study: Study[AssessmentSettings], assessor: Assessor) -> dict:
    """The share of phones that a rival beats, among strangers and among training speakers."""
    task, every = mini_librispeech(study.settings.librispeech, "dev"), study.settings.every
    known, plain, table = task.train[:: 8 * every], assessor.recognizer, {}
    for name, speech, share in (
        ("strangers", task.test[::every], 0.0),
        ("known", known, 0.0),
        ("known, blurred", known, BLUR),
    ):
        assessor.recognizer = plain.using(blurred(plain.model, share))
        said = (s for reading in assessor._readings(speech).values() for s in sentences_of(reading))
        found = (sentence.measured(*assessor._heard(sentence)).evidence for sentence in said)
        table[name] = np.mean(np.concatenate([leads(e.posteriors, e.units) < 0 for e in found]))
    return table


def experiment(study: Study[AssessmentSettings]) -> None:
    logging.getLogger("adaptkit").setLevel(logging.ERROR)
    settings = study.settings
    if settings.model == "english":
        model = AcousticModel.load("english", settings.device)
    else:
        model = remembering(settings.model, Path(settings.out), settings.device)
    work = {"phones": phones, "elsewhere": elsewhere, "profile": profile, "blur": blur}
    table = work[settings.table](study, Assessor(model))
    print(*(f"{key}: {value}" for key, value in table.items()), sep="\n")
    study.report(f"{settings.table}-{Path(settings.model).name}", table)


if __name__ == "__main__":
    launch("assessment", AssessmentSettings, experiment)
