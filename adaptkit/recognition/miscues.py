"""Following a reader through a text: what was read, skipped, repeated or replaced."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import median
from typing import Literal, NamedTuple

import numpy as np

from adaptkit.data import Corpus, Utterance
from adaptkit.data.sound.pieces import Recording
from adaptkit.features.vad import has_voice
from adaptkit.language.graphs.transcripts import OTHER_WORD, PART_WORD, Costs
from adaptkit.language.spoken.reading_aloud import Token
from adaptkit.recognition.aligner import Aligner
from adaptkit.recognition.decoder import transcript
from adaptkit.recognition.recognizer import Profiles, Recognizer
from adaptkit.recognition.tracing import Leeway, Trace, trace

Status = Literal["read", "skipped", "repeated", "replaced"]

# Chosen on dev speakers, with ``python -m experiments.miscues split=dev``.
READING = Leeway(
    Costs(gap=0.2, skip=0.028, skipped=0.015, replace=0.09, back=0.02, restart=0.1), 0.56
)
# Less speech than the first is no word, and it takes the second for each of several. They are
# shares of the reader's usual word, which is taken to last this long before any is heard.
_WORD_SHARES, _USUAL_SECONDS = (0.33, 0.5), 0.3
NO_TOKEN = -1


class Attempt(NamedTuple):
    """A stretch of speech, in frames, and the token that it was meant for.

    Attributes:
        token: Its place, or ``NO_TOKEN`` for speech that the text lacks.
        words: One of its readings; or ``OTHER_WORD``, ``PART_WORD`` or an empty word, alone.
    """

    token: int
    words: tuple[str, ...]
    first: int
    end: int

    @property
    def is_right(self) -> bool:
        return self.token != NO_TOKEN and self.words[0] not in (OTHER_WORD, PART_WORD)


@dataclass(frozen=True)
class Reading:
    """A text's tokens, and the reader's attempts at them in order of time."""

    tokens: Sequence[Token]
    attempts: Sequence[Attempt]
    recording: Recording

    def status(self, place: int) -> Status:
        """A word that is wrong at first, and then put right, is ``read``."""
        if right := sum(attempt.is_right for attempt in self._by_token[place]):
            return "repeated" if right > 1 else "read"
        return "replaced" if self.last(place) else "skipped"

    def last(self, place: int) -> Attempt | None:
        """The attempt that counts: the last right one, or else the last whole one."""
        whole = [each for each in self._by_token[place] if each.words != (PART_WORD,)]
        return max(whole, key=lambda each: (each.is_right, each.first), default=None)

    def is_restarted(self, place: int) -> bool:
        own = self._by_token[place]
        return any(each.is_right for each in own) and not all(each.is_right for each in own)

    @cached_property
    def _by_token(self) -> dict[int, list[Attempt]]:
        table = defaultdict(list)
        for attempt in self.attempts:
            table[attempt.token].append(attempt)
        return table


class ReadingAligner(Aligner):
    """An aligner whose graph has a reader's miscues. Every word of a text is to be said."""

    def __init__(self, recognizer: Recognizer, leeway: Leeway = READING) -> None:
        super().__init__(recognizer, any_word=True, refine=False)
        self._allowed = leeway

    def follow(
        self, utterances: Iterable[Utterance], profiles: Profiles | None = None
    ) -> dict[str, Reading]:
        """Sound with no voice in it has no attempts."""
        corpus, results = Corpus(utterances), {}
        for _, utterance, found in self._traces(corpus, profiles):
            results[utterance.id] = self._reading(utterance, self._tokens(utterance), found)
        return {utterance.id: results[utterance.id] for utterance in corpus}

    def follow_start(self, utterance: Utterance, tokens: Sequence[Token]) -> Reading:
        """For a short sound that may end anywhere among these tokens."""
        batch = self.recognizer.batches([utterance])[0]
        (found,) = trace(self.recognizer, batch, [tokens], self._leeway, open_ended=True)
        return self._reading(utterance, tokens, found)

    def tokens(self, text: str) -> list[Token]:
        """Tags and marks are no words, and a parenthesis or a heading is read like the rest."""
        tokens = (
            replace(token, written=token.written._replace(kind="word"))
            for token in self._read.tokens(text)
            if token.written.kind in ("word", "aside")
        )
        return [token for token in tokens if not token.is_optional]

    def _tokens(self, utterance: Utterance) -> list[Token]:
        transcript(utterance)
        return self.tokens(utterance.written)

    @property
    def _leeway(self) -> Leeway:
        return self._allowed

    def _reading(self, said: Utterance, tokens: Sequence[Token], found: Trace | None) -> Reading:
        recording = Recording(said, self.recognizer.model.front_end.hop_seconds)
        if found is None or (self.recognizer.vad and not _is_voiced(recording)):
            return Reading(tokens, (), recording)
        sizes = [w.end - w.first for w in found.words if w.word not in (OTHER_WORD, PART_WORD)]
        size = median([*sizes, *[_USUAL_SECONDS / recording.hop_seconds] * 2])
        least, usual = (math.ceil(share * size) for share in _WORD_SHARES)
        attempts = _shared(
            _in_order(list(_attempts(found, least)), len(tokens)), len(tokens), usual
        )
        for number, attempt in enumerate(attempts):
            if attempt.token != NO_TOKEN and not tokens[attempt.token].readings:
                attempts[number] = attempt._replace(words=("",))  # No sound is wrong for it.
        return Reading(tokens, attempts, recording)


def _is_voiced(recording: Recording) -> bool:
    parts = (recording.part(*span).audio for span in recording.spans(30))
    return any(has_voice(part.read(), part.sample_rate, 0, part.seconds) for part in parts)


def _attempts(found: Trace, least: int) -> Iterator[Attempt]:
    """The words of one reading of a numeral are joined. The filler keeps only its speech."""
    gap, speech = found.frames["gap"], found.frames["speech"]

    def spoken(token: int, first: int, end: int, heard: np.ndarray) -> Iterator[Attempt]:
        if len(frames := (first + np.flatnonzero(heard[first:end])).tolist()) >= least:
            yield Attempt(token, (OTHER_WORD,), frames[0], frames[-1] + 1)

    joined, extra = list[Attempt](), gap & speech
    for token, word, first, end in found.words:
        new = Attempt(token, (word,), first, end)
        old = joined[-1] if joined and joined[-1].token == token else None
        if old and old.is_right and new.is_right and not gap[old.end : first].any():
            joined[-1] = old._replace(words=(*old.words, word), end=end)
        else:
            joined.append(new)
    frame = 0
    for attempt in joined:
        yield from spoken(NO_TOKEN, frame, attempt.first, extra)
        if attempt.words == (OTHER_WORD,):
            yield from spoken(attempt.token, attempt.first, attempt.end, speech)
        else:
            yield attempt
        frame = attempt.end
    yield from spoken(NO_TOKEN, frame, len(gap), extra)


def _in_order(attempts: list[Attempt], count: int) -> list[Attempt]:
    """A wrong word may sound like another of the text's, but nobody leaps to one word and back."""
    places, result = [-1, *(a.token for a in attempts if a.token != NO_TOKEN), count], []
    tried, number = Counter(places), 0
    for attempt in attempts:
        if attempt.token != NO_TOKEN:
            before, own, after = places[number : number + 3]
            passed = any(not tried[place] for place in range(before + 1, after))
            is_stray = not before <= own <= after or (passed and own in (before, after))
            if before < after and is_stray and tried[own] > 1:
                attempt = attempt._replace(token=NO_TOKEN, words=(OTHER_WORD,))
                tried[own] -= 1
                del places[number + 1]
            else:
                number += 1
        result.append(attempt)
    return result


def _shared(attempts: list[Attempt], count: int, least: int) -> list[Attempt]:
    """A path passes several wrong words more cheaply by one of them and a skip. They share it."""
    places = [-1, *(attempt.token for attempt in attempts), count]
    tried, result = Counter(places), list[Attempt]()
    for before, attempt, after in zip(places, attempts, places[2:], strict=False):
        passed = [n for n in range(before + 1, after) if tried[n] == (n == attempt.token)]
        size = (attempt.end - attempt.first) // max(len(passed), 1)
        if attempt.words == (OTHER_WORD,) and passed and size >= least:
            starts = range(attempt.first, attempt.end, size)
            result += [
                Attempt(place, attempt.words, first, first + size)
                for place, first in zip(passed, starts, strict=False)
            ]
            tried.update(passed)
        else:
            result.append(attempt)
    return result
