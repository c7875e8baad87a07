"""Keeping some transcribed speech from a network, to stop its training and to judge the result."""

import math
from collections.abc import Iterable
from dataclasses import replace

from rapidfuzz.distance import Levenshtein

from adaptkit.adaptation.evidence import Evidence
from adaptkit.models import AcousticModel

# One utterance in so many is held out, up to so many seconds. Fewer words than this tell nothing.
_EVERY, _MOST_SECONDS, _LEAST_WORDS = 8, 120, 25


def divided(evidence: Evidence) -> Evidence:
    """With some utterances moved to ``held_out``, if there are enough to tell anything."""
    if not evidence.supervised or evidence.held_out:
        return evidence
    speech = evidence.trusted(wholly=False)  # A misheard word must not spare an utterance.
    every = max(_EVERY, math.ceil(speech.seconds / _MOST_SECONDS))
    held_out = speech[every - 1 :: every]
    if sum(len(utterance.words or ()) for utterance in held_out) < _LEAST_WORDS:
        return evidence
    names = {utterance.id for utterance in held_out}
    weights = {name: w for name, w in evidence.weights.items() if name not in names}
    return replace(evidence, weights=weights, held_out=held_out)


def report(evidence: Evidence, before: AcousticModel, after: AcousticModel) -> None:
    """Note the word errors of both models on the held-out speech."""
    if not (speech := evidence.held_out):
        return
    said = {utterance.id: _folded(utterance.words or ()) for utterance in speech}

    def errors(model: AcousticModel) -> int:
        # Neither model may search only the lattices that the other has left.
        found = evidence.recognizer.rescoring().using(model).recognize(speech)
        return sum(Levenshtein.distance(said[name], _folded(found[name])) for name in said)

    evidence.notes.append(
        f"on {len(speech)} held-out utterance(s) of {sum(map(len, said.values()))} words, errors "
        f"went from {errors(before)} to {errors(after)}"
    )


def _folded(words: Iterable[str]) -> list[str]:
    return [word.casefold() for word in words]
