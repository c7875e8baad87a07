"""Cutting a reading into sentences, each with just what was said in it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from adaptkit.assessment.measures import ANY_SOUND, Heard, Measured, measure
from adaptkit.data import Utterance
from adaptkit.language.spoken.reading_aloud import Token
from adaptkit.recognition.alignment import sentence_length
from adaptkit.recognition.miscues import NO_TOKEN, Attempt, Reading

_SENTENCE_SECONDS, _EDGE_SECONDS, _SILENCE_SECONDS = 8.0, 0.25, 5.0


class Sentence(NamedTuple):
    """A part of a recording, when it starts, and a token to align for each attempt in it."""

    utterance: Utterance
    start_seconds: float
    attempts: list[Attempt]
    tokens: list[Token]

    def measured(self, heard: Heard, witness: Heard | None) -> Measured | None:
        """A replaced word is held against the text's, unless that has no room there."""
        pairs = zip(self.attempts, self.tokens, strict=True)
        plain = [token if attempt.is_right else ANY_SOUND for attempt, token in pairs]
        found = measure(heard, self.tokens, witness) or measure(heard, plain, witness)
        return found if found and found.phones else None


def sentences_of(reading: Reading) -> Iterator[Sentence]:
    recording, hop = reading.recording, reading.recording.hop_seconds
    size, edge, silence = (
        round(seconds / hop) for seconds in (_SENTENCE_SECONDS, _EDGE_SECONDS, _SILENCE_SECONDS)
    )
    # Long talk that the text lacks is left out, and so parts its neighbours as a silence does.
    left = [a for a in reading.attempts if a.token != NO_TOKEN or a.end - a.first < silence]
    first = 0
    while left:
        count = sentence_length(left, size)
        count = next(
            (n for n in range(1, count) if left[n].first - left[n - 1].end >= silence), count
        )
        said, left = left[:count], left[count:]
        cut = (said[-1].end + left[0].first) // 2 if left else recording.frames
        first, end = max(first, said[0].first - edge), min(cut, said[-1].end + edge)
        tokens = [_token(reading, attempt) for attempt in said]
        yield Sentence(recording.part(first, end), first * hop, said, tokens)
        first = cut


def _token(reading: Reading, attempt: Attempt) -> Token:
    if attempt.token == NO_TOKEN:
        return ANY_SOUND
    token = reading.tokens[attempt.token]
    if attempt.is_right and token.readings:
        return replace(token, readings=(attempt.words,))
    return token if attempt == reading.last(attempt.token) else ANY_SOUND
