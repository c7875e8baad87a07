"""Finding how a text was read, and scoring it."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

import torch

from adaptkit.assessment.calibration import Calibration, Scores, ready_calibration, uncalibrated
from adaptkit.assessment.following import Follower
from adaptkit.assessment.measures import Heard, Measured, hear
from adaptkit.assessment.results import LOW, Assessment, ScoredPhone, ScoredWord
from adaptkit.assessment.sentences import Sentence, sentences_of
from adaptkit.data import Audio, AudioFile, Corpus, Interval, Utterance
from adaptkit.data.formats.entries import some
from adaptkit.errors import InputError
from adaptkit.language.lexicons.guessing import guess
from adaptkit.language.spoken.reading_aloud import Token
from adaptkit.models import AcousticModel, Profile
from adaptkit.progress import track
from adaptkit.recognition import Recognizer
from adaptkit.recognition.alignment import GAP_LABEL
from adaptkit.recognition.miscues import NO_TOKEN, Reading, ReadingAligner
from adaptkit.recognition.recognizer import Profiles

logger = logging.getLogger(__name__)

Examined = Iterable[tuple[Sentence, Measured | None]]

_PAUSE_SECONDS = 0.25
NO_SPEECH, OTHER_TEXT = "no speech was heard", "the speech does not seem to be this text"


class Assessor:
    """Follows readers through their texts, and scores what they said.

    Args:
        model: Or what :meth:`AcousticModel.load` takes.
        calibration: Or its file or folder. By default the model's ready one, if it has one.

    Attributes:
        recognizer: Finds the words and phones. For a calibrated checkpoint it has the model
            ``english``, and the checkpoint only helps to score.
    """

    def __init__(
        self,
        model: AcousticModel | str | Path = "english",
        calibration: Calibration | str | Path | None = None,
    ) -> None:
        model = model if isinstance(model, AcousticModel) else AcousticModel.load(model)
        fingerprint, given = model.fingerprint(), calibration
        if isinstance(calibration, str | Path):
            calibration = Calibration.load(calibration)
        self.calibration = calibration or ready_calibration(fingerprint)
        if self.calibration is None:
            logger.warning(
                "This model has no calibration, so its scores are plain posteriors, and not on "
                "people's scale. Fit one with `adaptkit train ratings=`."
            )
        elif self.calibration.model != fingerprint:
            name = given if isinstance(given, str | Path) else "The calibration"
            raise InputError(f"{name} was fitted to another model. Give the one that it is for.")
        self._witness = Recognizer(model) if self.calibration and self.calibration.depths else None
        self.recognizer = Recognizer(
            AcousticModel.load("english", model.device) if self._witness else model
        )

    def assess(
        self, utterances: Iterable[Utterance], profiles: Profiles | None = None
    ) -> dict[str, Assessment]:
        """Each utterance's assessment by id. Its ``words`` are the text that was to be read.

        A speaker's profile helps to follow them. It has no part in the scores, since it would
        forgive their habits.
        """
        readings = self._readings(utterances, profiles)
        results = {name: self._scored(each) for name, each in track(readings.items(), "Scoring")}
        for warning in NO_SPEECH, OTHER_TEXT:
            if names := [name for name, each in results.items() if each.warning == warning]:
                logger.warning("%s: %s.", some(names), warning)
        return results

    def follow(
        self, text: str, sample_rate: int | None = None, profile: Profile | None = None
    ) -> Follower:
        """Start following a reader whose sound arrives in pieces, at this rate or the model's."""
        aligner = ReadingAligner(self._knowing([text]).adapted(profile))
        return Follower(aligner, text, sample_rate, self._scored)

    def _readings(
        self, utterances: Iterable[Utterance], profiles: Profiles | None = None
    ) -> dict[str, Reading]:
        corpus = Corpus(utterances)
        aligner = ReadingAligner(self._knowing(utterance.written for utterance in corpus))
        for utterance in corpus:
            if not aligner.tokens(utterance.written):
                raise InputError(f"{utterance.origin or utterance.id}: there is no text to read.")
        return aligner.follow(corpus, profiles)

    def _heard(self, sentence: Sentence) -> tuple[Heard, Heard | None]:
        depths = self.calibration.depths if self.calibration else ()
        witness = hear(self._witness, sentence.utterance, depths) if self._witness else None
        return hear(self.recognizer, sentence.utterance), witness

    def _knowing(self, texts: Iterable[str]) -> Recognizer:
        """The recogniser, which keeps a guess for each word that its lexicon lacked."""
        aligner, model = ReadingAligner(self.recognizer), self.recognizer.model
        tokens = (token for text in texts for token in aligner.tokens(text))
        if unknown := [token.label for token in tokens if token.is_unknown_word]:
            guesses, model = guess(model.lexicon, unknown), model.adapted({})
            if guesses.entries:
                logger.info("Guessed how to say %s.", some(list(guesses.entries)))
            model.lexicon = model.lexicon.updated(guesses.entries)
            self.recognizer = self.recognizer.using(model)
        return self.recognizer

    @torch.no_grad()
    def _scored(self, reading: Reading, examined: Examined | None = None) -> Assessment:
        words = [_timed(reading, place, token) for place, token in enumerate(reading.tokens)]
        total, count = 0.0, 0
        if examined is None:
            examined = ((s, s.measured(*self._heard(s))) for s in sentences_of(reading))
        for sentence, found in examined:
            if found is None:
                continue
            scores = (self.calibration or uncalibrated)(found.evidence)
            whole = float(scores.sentences)
            total, count = total + whole * len(found.places), count + len(found.places)
            rated = dict(zip(found.places, self._rated(found, scores, sentence), strict=True))
            for number, attempt in enumerate(sentence.attempts):
                if attempt.token != NO_TOKEN and attempt == reading.last(attempt.token):
                    changes = rated.get(number, {"score": whole * attempt.is_right})
                    words[attempt.token] = replace(words[attempt.token], **changes)
        return _summed_up(reading, words, total / max(count, 1), self.calibration is not None)

    def _rated(self, found: Measured, scores: Scores, sentence: Sentence) -> Iterator[dict]:
        phones, words, _ = scores
        names, evidence = [*self.recognizer.model.units.lengths, "nothing"], found.evidence
        best, own = evidence.posteriors.argmax(1).tolist(), [list[ScoredPhone]() for _ in words]
        for row, (each, score) in enumerate(zip(found.phones, phones.tolist(), strict=True)):
            times = (
                round(sentence.start_seconds + t, 4) for t in (each.start_seconds, each.end_seconds)
            )
            rival = names[best[row]] if score < LOW and names[best[row]] != each.label else None
            own[evidence.words[row]].append(
                ScoredPhone(each.label, next(times), next(times), score, rival)
            )
        for parts, score in zip(own, words.tolist(), strict=True):
            edges = {"start_seconds": parts[0].start_seconds, "end_seconds": parts[-1].end_seconds}
            yield {"score": score, "phones": tuple(parts)} | edges


def assess(
    audio: Audio | str | Path, text: str, model: AcousticModel | str | Path = "english"
) -> Assessment:
    """Assess one recording of a text. The last model stays loaded for the next call."""
    name, sound = "the recording", audio
    if isinstance(sound, str | Path):
        name, sound = str(audio), AudioFile(Path(sound))
    return _assessor(model).assess([Utterance(name, sound, "reader", text)])[name]  # type: ignore[arg-type]


_assessor = lru_cache(maxsize=1)(Assessor)


def _timed(reading: Reading, place: int, token: Token) -> ScoredWord:
    word = ScoredWord(token.written.word, token.written.text, reading.status(place))
    if (attempt := reading.last(place)) is None:
        return word
    start, end = (round(frame * reading.recording.hop_seconds, 4) for frame in attempt[2:])
    return replace(
        word, start_seconds=start, end_seconds=end, restarted=reading.is_restarted(place)
    )


def _summed_up(
    reading: Reading, words: list[ScoredWord], score: float, calibrated: bool
) -> Assessment:
    attempts, hop = reading.attempts, reading.recording.hop_seconds

    def interval(label: str, first: int, end: int) -> Interval:
        return Interval(label, round(first * hop, 4), round(end * hop, 4))

    right = sum(word.status in ("read", "repeated") for word in words)
    tried = sum(word.status != "skipped" for word in words)
    balance = sum((each.end - each.first) * (1 if each.is_right else -1) for each in attempts)
    warning = NO_SPEECH if not attempts else OTHER_TEXT * (2 * right <= len(words) and balance < 0)
    minutes = (attempts[-1].end - attempts[0].first) * hop / 60 if attempts else 1
    between = (interval("<pause>", a.end, b.first) for a, b in pairwise(attempts))
    return Assessment(
        score * (right if warning else tried) / len(words),
        tuple(words),
        right / minutes,
        tuple(p for p in between if p.end_seconds - p.start_seconds >= _PAUSE_SECONDS),
        tuple(interval(GAP_LABEL, *each[2:]) for each in attempts if each.token == NO_TOKEN),
        calibrated,
        warning,
    )
