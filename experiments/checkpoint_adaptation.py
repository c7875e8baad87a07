"""Adapting a checkpoint, beside its controls and its peers, with bad input, and by ablation.

python -m experiments.checkpoint_adaptation speechocean=speechocean762 table=transcribed

Each speaker's words are kept under ``out``, so a run resumes. Delete them after changing a method.
"""

import json
import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from adaptkit import AcousticModel, Corpus, Profile, Recognizer, compare, score
from adaptkit.adaptation import Adaptation, AdapterTuning, Auto
from adaptkit.adaptation.placing import average_speaker
from adaptkit.evaluation import Score, confidence_interval
from adaptkit.losses import MCELoss
from experiments import voices
from experiments.adaptation_peers import plain_lora, suta
from experiments.study import Study, launch
from experiments.voices import Voice, VoiceSettings

Words = Mapping[str, Sequence[str]]

# SUTA takes six seconds for each of speech, so it hears only so many sentences of each speaker.
_SUTA_SENTENCES = 3
_BLANK_BIASES = (-3.0, -2.0, -1.0, 0.0, 1.0, 2.0)


@dataclass
class AdaptationSettings(VoiceSettings):
    """Attributes:
    table: One of ``TABLES``, or the names of systems with ``+`` between them.
    """

    table: str = "transcribed"


class Trial:
    """One corpus's speakers under one recogniser."""

    def __init__(self, study: Study) -> None:
        settings, self._study = study.settings, study
        self.voices, self._grammar = voices.voices(study)
        self.folder = Path(settings.out, "voices", f"{settings.corpus}-{settings.split}")
        self.folder.mkdir(parents=True, exist_ok=True)

    @cached_property
    def recognizer(self) -> Recognizer:
        settings = self._study.settings
        return Recognizer(AcousticModel.load(settings.model, settings.device), self._grammar)

    def own(self, voice: Voice) -> Profile:
        if not (path := self.folder / f"{voice.name}.safetensors").exists():
            start = time.process_time()
            Auto().adapt(self.recognizer, voice.enrolment)[voice.name].save(path)
            print(f"{time.process_time() - start:.0f} CPU s for {voice.enrolment.seconds:.0f} s;")
            print(Profile.load(path), flush=True)
        return Profile.load(path)

    def under(self, voice: Voice, model: AcousticModel) -> Words:
        return self.recognizer.using(model).recognize(voice.test)

    def enrolled(self, voice: Voice, method: Adaptation, speech: Corpus | None = None) -> Words:
        profiles = method.adapt(self.recognizer, speech or voice.enrolment)
        return self.recognizer.recognize(voice.test, profiles)

    def score(self, name: str, system: Callable[["Trial", Voice], Words]) -> Score:
        found: dict[str, Sequence[str]] = {}
        for voice in self.voices:
            if not (path := self.folder / f"{voice.name}-{name}.json").exists():
                path.write_text(json.dumps({k: list(w) for k, w in system(self, voice).items()}))
            found |= json.loads(path.read_text())
        return score(Corpus(u for voice in self.voices for u in voice.test if u.id in found), found)


def _prior(at: Trial, voice: Voice) -> Words:
    model = at.recognizer.model
    return at.under(voice, model.adapted(average_speaker(model)))


def _another(at: Trial, voice: Voice) -> Words:
    other = at.voices[[each.name for each in at.voices].index(voice.name) - 1]
    return at.under(voice, at.own(other).apply(at.recognizer.model))


def _suta(at: Trial, voice: Voice) -> Words:
    model = at.recognizer.model
    return {
        u.id: at.recognizer.using(suta(model, u)).recognize([u])[u.id]
        for u in voice.test[:_SUTA_SENTENCES]
    }


def _on_line(at: Trial, voice: Voice) -> Words:
    stream = Auto().stream(at.recognizer, voice.name)
    return {utterance.id: stream.feed(utterance) for utterance in voice.test}


def _one_word(at: Trial, voice: Voice) -> Words:
    (aligned,) = at.recognizer.align(voice.enrolment[:1]).values()
    return at.enrolled(voice, Auto(), voices.one_word(voice.enrolment, aligned))


def _in_turn(at: Trial, voice: Voice) -> Words:
    """The profile is continued with two sentences at a time, which are never heard again."""
    profiles = None
    for first in range(0, len(voice.enrolment), 2):
        profiles = AdapterTuning().adapt(at.recognizer, voice.enrolment[first:][:2], profiles)
    return at.recognizer.recognize(voice.test, profiles)


def _blank(at: Trial, voice: Voice) -> Words:
    """CTC has no durations but the blank's weight, which here best explains the enrolment."""
    model = at.recognizer.model.for_descent(repeats=True)
    model = model.adapted(average_speaker(model))
    ctc, plain = model.units.ctc, type(model).forward

    def biased(bias: float) -> Recognizer:
        def forward(self: AcousticModel, *given):
            scores = plain(self, *given)
            scores[..., [ctc.blank, ctc.pause]] += bias
            tokens = scores[..., [*range(ctc.blank + 1), ctc.delimiter]]
            return scores - tokens.logsumexp(2, keepdim=True)

        twin = model.adapted({})
        twin.__class__ = type("Biased", (AcousticModel,), {"forward": forward})
        return at.recognizer.using(twin)

    def fit(recognizer: Recognizer) -> float:
        return sum(found.score for found in recognizer.align(voice.enrolment).values())

    return max(map(biased, _BLANK_BIASES), key=fit).recognize(voice.test)


def _by(method: Adaptation) -> Callable[[Trial, Voice], Words]:
    return lambda at, voice: at.enrolled(voice, method)


def _on(spoil: Callable[[Corpus], Corpus]) -> Callable[[Trial, Voice], Words]:
    return lambda at, voice: at.enrolled(voice, Auto(), spoil(voice.enrolment))


SYSTEMS: dict[str, Callable[[Trial, Voice], Words]] = {
    "unadapted": lambda at, voice: at.recognizer.recognize(voice.test),
    "prior": _prior,
    "another": _another,
    "own": lambda at, voice: at.under(voice, at.own(voice).apply(at.recognizer.model)),
    "lora": lambda at, voice: at.under(voice, plain_lora(at.recognizer.model, voice.enrolment)),
    "suta": _suta,
    "untranscribed": lambda at, voice: Auto().recognize(at.recognizer, voice.test),
    "on_line": _on_line,
    "one_word": _one_word,
    "wrong": _on(voices.mislabelled),
    "silence": _on(lambda speech: voices.without_speech(speech, 1e-4)),
    "noise": _on(lambda speech: voices.without_speech(speech, 0.1)),
    "no_prior": _by(AdapterTuning(shared=False)),
    "space_alone": _by(AdapterTuning(rank=0)),
    "no_space": _by(AdapterTuning(prior=math.inf)),
    "blank": _blank,
    "mce": _by(AdapterTuning(loss=MCELoss())),
    "in_turn": _in_turn,
}
# Each system is compared with all that stand before it.
TABLES = {
    "main": "unadapted+prior+another+own",
    "transcribed": "unadapted+prior+another+lora+own",
    "untranscribed": "unadapted+suta+prior+untranscribed+on_line",
    "harm": "unadapted+one_word+wrong+silence+noise",
    "ablation": "unadapted+prior+own+no_prior+space_alone+no_space+blank+mce+in_turn",
}


def _shared(first: Score, second: Score) -> tuple[Score, Score]:
    names = {u.id for u in first.utterances} & {u.id for u in second.utterances}
    return tuple(Score(tuple(u for u in s.utterances if u.id in names)) for s in (first, second))


def experiment(study: Study[AdaptationSettings]) -> None:
    logging.getLogger("adaptkit").setLevel(logging.ERROR)
    settings, trial, scores, table = study.settings, Trial(study), {}, {}
    for name in TABLES.get(settings.table, settings.table).split("+"):
        own = trial.score(name, SYSTEMS[name])
        removed = {k: compare(*_shared(s, own)).errors_removed for k, s in scores.items()}
        scores[name], table[name] = own, {"wer": confidence_interval(own), "removed": removed}
        shares = (f"{share:.0f}% fewer than {other}" for other, share in removed.items())
        print(f"{name}: {own.wer:.1f}% of {own.words} words", *shares, sep="; ", flush=True)
    study.report(f"{settings.corpus}-{settings.split}-{settings.table}", table)


if __name__ == "__main__":
    launch("checkpoint_adaptation", AdaptationSettings, experiment)
