"""Rated readings as examples for a calibration, with mistakes made by changing their texts."""

import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaptkit.assessment.assessor import Assessor
from adaptkit.assessment.measures import Evidence, Measured
from adaptkit.assessment.ratings import Rating
from adaptkit.assessment.sentences import Sentence, sentences_of
from adaptkit.data import Corpus
from adaptkit.errors import InputError
from adaptkit.language import Letters, Lexicon
from adaptkit.language.spoken.reading_aloud import Token
from adaptkit.progress import track
from adaptkit.recognition.miscues import Reading

_WORDS_FOR_A_CHANGE, _GOOD = 4, 0.9


class Example(NamedTuple):
    """Evidence, and its targets as in ``Scores``. One that is not known is NaN."""

    evidence: Evidence
    phones: Tensor
    words: Tensor
    sentences: Tensor

    @classmethod
    def joined(cls, parts: Sequence["Example"]) -> "Example":
        evidence, *targets = zip(*parts, strict=True)
        return cls(Evidence.joined(evidence), *map(torch.cat, targets))


class Rated(NamedTuple):
    """One reading, its sentences as examples, and the same with some words ``changed``."""

    reading: Reading
    examined: list[tuple[Sentence, Measured]]
    real: list[Example]
    changed: list[Example]


class Neighbours:
    """The words that differ from a given pronunciation by one unit."""

    def __init__(self, lexicon: Lexicon, units: Sequence[str]) -> None:
        self._units, self._spells = units, isinstance(lexicon, Letters)
        self._words = {own[0]: word for word, own in lexicon.items() if len(own) == 1}

    def draw(self, spelling: Sequence[str], places: Sequence[int], draw: random.Random) -> str:
        """One with another unit at one of these places, or an empty string."""
        changed = (
            (*spelling[:n], unit, *spelling[n + 1 :])
            for n in places
            for unit in self._units
            if unit != spelling[n] and (unit.isalpha() or not self._spells)
        )
        words = ["".join(own) if self._spells else self._words.get(own) for own in changed]
        return draw.choice([*filter(None, words)] or [""])


def usual_phones(token: Token, lexicon: Lexicon) -> list[str]:
    return [unit for words in token.readings[:1] for word in words for unit in lexicon[word][0]]


def gather(
    assessor: Assessor, corpus: Corpus, ratings: Mapping[str, Rating], seed: int = 0
) -> Iterator[Rated]:
    readings, model = assessor._readings(corpus), assessor.recognizer.model
    neighbours = Neighbours(model.lexicon, [*model.units.lengths])
    for name, reading in track(readings.items(), "Measuring"):
        rating, draw = ratings[name], random.Random(f"{seed} {name}")
        if len(rating.words) not in (0, len(reading.tokens)):
            raise InputError(
                f"{rating.origin}: {name} has {len(reading.tokens)} words, and "
                f"{len(rating.words)} are rated."
            )
        heard = [(sentence, assessor._heard(sentence)) for sentence in sentences_of(reading)]
        kept = [(s, own, found) for s, own in heard if (found := s.measured(*own))]
        examined = [(sentence, found) for sentence, _, found in kept]
        real, changed = list(_real(reading, examined, rating, model.lexicon)), []
        for (sentence, own, found), example in zip(kept, real, strict=True):
            tokens = _changed(sentence, found, example, neighbours, draw)
            if (other := sentence._replace(tokens=tokens).measured(*own)) is not None:
                changed.append(_wrong(other, found, tokens, sentence))
        yield Rated(reading, examined, real, changed)


def _spellings(found: Measured) -> dict[int, list[str]]:
    """By the place of each attempt in its sentence."""
    pairs = groupby(zip(found.evidence.words.tolist(), found.phones, strict=True), lambda p: p[0])
    return {found.places[word]: [phone.label for _, phone in own] for word, own in pairs}


def _real(
    reading: Reading, examined: list[tuple[Sentence, Measured]], rating: Rating, lexicon: Lexicon
) -> Iterator[Example]:
    """The ratings are of the attempts that count."""
    said = {s.attempts[n]: own for s, found in examined for n, own in _spellings(found).items()}
    last = [reading.last(place) for place in range(len(reading.tokens))]
    text = [
        said[attempt] if attempt in said else usual_phones(token, lexicon)
        for attempt, token in zip(last, reading.tokens, strict=True)
    ]
    scores = rating.of_phones([phone for own in text for phone in own])
    by_attempt = dict(zip(last, np.split(scores, np.cumsum([*map(len, text)])), strict=False))
    for sentence, found in examined:
        attempts = [sentence.attempts[n] for n in found.places]
        phones = np.concatenate(
            [by_attempt.get(a, np.full(len(said[a]), np.nan)) for a in attempts]
        )
        words = [rating.words[a.token] if rating.words and a in last else np.nan for a in attempts]
        targets = phones, words, rating.sentence or [np.nan]
        yield Example(found.evidence, *(torch.tensor(t, dtype=torch.float32) for t in targets))


def _changed(
    sentence: Sentence, found: Measured, real: Example, neighbours: Neighbours, draw: random.Random
) -> list[Token]:
    """Only a phone that was said well is changed, so the new one is surely wrong."""
    tokens, spellings = list(sentence.tokens), _spellings(found)
    count = -(-len(spellings) // _WORDS_FOR_A_CHANGE)
    for word in draw.sample(range(len(found.places)), count):
        place, marks = found.places[word], real.phones[found.evidence.words == word]
        good = [n for n, mark in enumerate(marks.tolist()) if not mark < _GOOD]
        is_read = sentence.attempts[place].is_right
        if is_read and (other := neighbours.draw(spellings[place], good, draw)):
            tokens[place] = replace(tokens[place], readings=((other,),))
    return tokens


def _wrong(other: Measured, found: Measured, tokens: list[Token], sentence: Sentence) -> Example:
    """All that is known is that the changed phones deserve nothing."""
    before, phones = _spellings(found), []
    for place, own in _spellings(other).items():
        is_new = tokens[place] != sentence.tokens[place] and len(own) == len(before.get(place, ()))
        phones += [0.0 if is_new and u != before[place][n] else np.nan for n, u in enumerate(own)]
    unknown = torch.full((len(other.places),), torch.nan)
    return Example(other.evidence, torch.tensor(phones), unknown, unknown[:1])
