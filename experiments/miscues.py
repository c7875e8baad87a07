"""How many miscues ``assess`` finds. They are made, by changing the text or splicing the sound.

python -m experiments.miscues librispeech=LibriSpeech speechocean=speechocean762
"""

import logging
import random
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import NamedTuple

import numpy as np

from adaptkit import AcousticModel, Corpus, Utterance
from adaptkit.assessment import Assessor
from adaptkit.assessment.ratings import read_ratings
from adaptkit.data import mini_librispeech, speechocean
from adaptkit.data.formats.entries import numbered_lines
from adaptkit.recognition import Aligner
from adaptkit.recognition.miscues import Reading
from experiments.mishaps import with_samples
from experiments.rated import RATINGS, blurred
from experiments.study import Settings, Study, launch

KINDS, _WORDS_APART = ("skipped", "repeated", "replaced"), 7


@dataclass
class MiscueSettings(Settings):
    """Attributes:
    every: Take one of speechocean762's sentences in so many.
    """

    librispeech: str | None = None
    speechocean: str | None = None
    split: str = "test"
    every: int = 3


class Made(NamedTuple):
    """A reading with miscues, and the kind at each of their places in its text."""

    utterance: Utterance
    kinds: dict[int, str]


def with_miscues(speech: Corpus, assessor: Assessor) -> list[Made]:
    """One in every seven words. New words are drawn from the other texts, as often as they occur.

    A repeated word is spliced in again, by turns straight away and after 0.2 s of the background.
    """
    recognizer = assessor._knowing(utterance.written for utterance in speech)
    found, lexicon = Aligner(recognizer, strict=True).align(speech), recognizer.model.lexicon
    pool, kinds = [word for u in speech for word in u.words], cycle(KINDS)
    draw, pauses, made = random.Random(0), cycle((0.0, 0.2)), []

    def other(*near: str) -> str:
        taken = {spelling for word in near for spelling in lexicon[lexicon.find(word)]}
        while not taken.isdisjoint(lexicon[lexicon.find(word := draw.choice(pool))]):
            pass
        return word

    for utterance in speech:
        times, said = found[utterance.id].word_intervals, utterance.words
        samples, rate = utterance.audio.read(), utterance.audio.sample_rate
        blocks = np.array_split(np.arange(len(said)), max(len(said) // _WORDS_APART, 1))
        chosen = {int(draw.choice(block[:-1] if len(blocks) > 1 else block)) for block in blocks}
        text, places, parts, done = [], {}, [], 0
        for number, word in enumerate(said):
            kind = next(kinds) if number in chosen else None
            places |= {len(text): kind} if kind else {}
            if kind == "skipped":
                text.append(other(*said[max(number - 1, 0) : number + 1]))
            elif kind == "repeated":
                edges = times[number].start_seconds, times[number].end_seconds
                first, end = (round(seconds * rate) for seconds in edges)
                parts += [samples[done:end], _background(samples, round(next(pauses) * rate))]
                done = first
            text.append(other(word) if kind == "replaced" else word)
        spliced = with_samples(utterance, *parts, samples[done:])
        made.append(Made(replace(spliced, words=tuple(text)), places))
    return made


def _background(samples: np.ndarray, size: int) -> np.ndarray:
    sums = np.concatenate([[0], np.abs(samples).cumsum()])
    return samples[(sums[size:] - sums[: len(sums) - size]).argmin() :][:size]


def rightly_read(study: Study[MiscueSettings], speech: Corpus) -> dict[str, list[int]]:
    """The places of the learners' words whose phones all have full marks."""
    ratings, sizes = read_ratings([study.root(RATINGS[0])]), {}
    for _, line in numbered_lines(speech[0].audio.path.parents[2] / "resource/text-phone", None):
        name, *phones = line.split()
        sizes.setdefault(name.partition(".")[0], []).append(len(phones))
    marks = {
        u.id: np.split(ratings[u.id].phone_scores, np.cumsum(sizes[u.id])[:-1]) for u in speech
    }
    return {name: [n for n, own in enumerate(row) if own.min() == 1] for name, row in marks.items()}


def figures(
    made: Sequence[Made],
    spoilt: Mapping[str, Reading],
    clean: Mapping[str, Reading],
    right: Mapping[str, Sequence[int]],
) -> dict[str, str]:
    """A miscue counts as found only if its own word gets its own status."""
    counts, hits = Counter[str](), Counter[str]()
    for utterance, kinds in made:
        counts.update(kinds.values())
        hits.update(k for place, k in kinds.items() if spoilt[utterance.id].status(place) == k)
    statuses = [clean[name].status(place) for name, places in right.items() for place in places]
    counts["flagged"], hits["flagged"] = len(statuses), len(statuses) - statuses.count("read")
    return {k: f"{100 * hits[k] / counts[k]:.1f}% of {counts[k]}" for k in (*KINDS, "flagged")}


def tasks(study: Study[MiscueSettings]) -> dict[str, tuple[Assessor, Corpus, dict]]:
    settings, model = study.settings, AcousticModel.load("english", study.settings.device)
    books = mini_librispeech(settings.librispeech, settings.split).test
    learners = speechocean(settings.speechocean, settings.split).test[:: settings.every]
    strict = Assessor(model)
    if settings.split == "dev":  # It trained on those learners.
        strict.recognizer = strict.recognizer.using(blurred(model))
    return {
        "LibriSpeech": (Assessor(model), books, {u.id: range(len(u.words)) for u in books}),
        "speechocean762": (strict, learners, rightly_read(study, learners)),
    }


def experiment(study: Study[MiscueSettings]) -> None:
    logging.getLogger("adaptkit").setLevel(logging.ERROR)
    table = {}
    for name, (assessor, speech, right) in tasks(study).items():
        made = with_miscues(speech, assessor)
        spoilt = assessor._readings(each.utterance for each in made)
        table[name] = figures(made, spoilt, assessor._readings(speech), right)
        print(f"{name}: {table[name]}", flush=True)
    study.report(study.settings.split, table)


if __name__ == "__main__":
    launch("miscues", MiscueSettings, experiment)
