"""Speakers to adapt a checkpoint to, each with speech to enrol on and speech to test."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from adaptkit import Corpus, read_grammar
from adaptkit.data import FSDD_SPEAKERS, AudioArray, an4, fsdd_strings, speechocean
from adaptkit.language import Grammar
from experiments.adaptation_curve import ADAPTING, PACE, TESTING
from experiments.labelled import timit
from experiments.pretrained import CHECKPOINT
from experiments.study import Settings, Study

DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_SENTENCES = 10


@dataclass
class VoiceSettings(Settings):
    """The defaults for adaptation were chosen with ``split=dev``.

    Attributes:
        speechocean, timit: Their folders.
        corpus: ``speechocean``, ``an4``, ``an4_digits``, ``fsdd`` or ``timit``.
        every: Take one speaker in so many. By default it is 4 of speechocean762, and else 1.
    """

    model: str = CHECKPOINT
    speechocean: str | None = None
    timit: str | None = None
    corpus: str = "speechocean"
    split: str = "test"
    every: int | None = None


class Voice(NamedTuple):
    enrolment: Corpus
    test: Corpus

    @property
    def name(self) -> str:
        return self.test[0].speaker

    def first(self, seconds: float) -> Corpus:
        """The utterances of the enrolment that come nearest to this length."""
        lengths = np.array([*accumulate(utterance.audio.seconds for utterance in self.enrolment)])
        return self.enrolment[: int(np.abs(lengths - seconds).argmin()) + 1]


def voices(study: Study) -> tuple[list[Voice], Grammar]:
    settings = study.settings
    found, grammar = _CORPORA[settings.corpus](study)
    return found[:: settings.every or (4 if settings.corpus == "speechocean" else 1)], grammar


def _learners(study: Study) -> tuple[list[Voice], Grammar]:
    speech = speechocean(study.settings.speechocean, study.settings.split).test
    found = [Voice(own[:_SENTENCES], own[_SENTENCES:]) for own in speech.by_speaker().values()]
    return found, read_grammar(study.grammar("lm/speechocean-bigram.arpa.gz"))


def _an4_speakers(study: Study) -> tuple[list[Corpus], Grammar]:
    task = an4(study.root("an4"))
    speakers = [
        *(task.test if study.settings.split == "test" else task.train).by_speaker().values()
    ]
    return speakers[:: len(speakers) // 10][:10], read_grammar(task.grammar)


def _an4(study: Study) -> tuple[list[Voice], Grammar]:
    speakers, grammar = _an4_speakers(study)
    return [Voice(own[::2], own[1::2]) for own in speakers], grammar


def _an4_digits(study: Study) -> tuple[list[Voice], Grammar]:
    """Enrol on strings of digits alone, and test on the utterances that have none."""

    def digits(utterance) -> list[bool]:
        return [word.lower() in (*DIGITS, "oh") for word in utterance.words]

    speakers, grammar = _an4_speakers(study)
    found = [
        Voice(own.filter(lambda u: all(digits(u))), own.filter(lambda u: not any(digits(u))))
        for own in speakers
    ]
    return [voice for voice in found if voice.enrolment and voice.test], grammar


def _fsdd(study: Study) -> tuple[list[Voice], Grammar]:
    root = study.root("fsdd")
    found = [
        Voice(fsdd_strings(root, name, ADAPTING, 3, **PACE), fsdd_strings(root, name, TESTING, 3))
        for name in FSDD_SPEAKERS
    ]
    return found, Grammar.loop(DIGITS)


def _timit(study: Study) -> tuple[list[Voice], Grammar]:
    """Native readers, whom the checkpoint nearly gets right."""
    speakers = timit(study.settings.timit, study.settings.split)[0].by_speaker().values()
    grammar = read_grammar(study.grammar("lm/novels-large.arpa.gz"))
    return [Voice(own[::2], own[1::2]) for own in speakers], grammar


_CORPORA: dict[str, Callable[[Study], tuple[list[Voice], Grammar]]] = {
    "speechocean": _learners,
    "an4": _an4,
    "an4_digits": _an4_digits,
    "fsdd": _fsdd,
    "timit": _timit,
}


def one_word(speech: Corpus, aligned) -> Corpus:
    """The longest word of the first utterance, given that utterance's alignment."""
    word = max(aligned.word_intervals, key=lambda w: w.end_seconds - w.start_seconds)
    samples = speech[0].load(16000)[int(word.start_seconds * 16000) : int(word.end_seconds * 16000)]
    return Corpus([replace(speech[0], audio=AudioArray(samples, 16000), words=(word.label,))])


def mislabelled(speech: Corpus) -> Corpus:
    """Each utterance has the transcript of the one before."""
    return Corpus(replace(u, words=speech[n - 1].words) for n, u in enumerate(speech))


def without_speech(speech: Corpus, level: float) -> Corpus:
    """White noise of this level, under the transcripts."""
    noise = np.random.default_rng(0).standard_normal
    return Corpus(
        replace(u, audio=AudioArray(level * noise(int(16000 * u.audio.seconds), "f"), 16000))
        for u in speech
    )
