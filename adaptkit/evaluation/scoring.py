"""Word and sentence error rates."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rapidfuzz.distance import Levenshtein

from adaptkit.data import Corpus
from adaptkit.data.formats.alternatives import nearest_reading
from adaptkit.data.formats.entries import some
from adaptkit.errors import InputError
from adaptkit.text import fold, split_words

logger = logging.getLogger(__name__)

Edit = tuple[str | None, str | None]
ALL_SPEAKERS = "all"


@dataclass(frozen=True)
class UtteranceScore:
    """The errors in one utterance.

    Attributes:
        edits: Each error as ``(said, recognised)``, folded. ``said`` is ``None`` for an
            insertion, and ``recognised`` is ``None`` for a deletion.
        chosen: Whether ``reference`` is the nearest of several readings.
    """

    id: str
    speaker: str
    reference: tuple[str, ...]
    hypothesis: tuple[str, ...]
    edits: tuple[Edit, ...]
    chosen: bool = False

    @property
    def words(self) -> int:
        return len(self.reference)

    @property
    def errors(self) -> int:
        return len(self.edits)

    @property
    def deletions(self) -> int:
        return sum(recognized is None for _, recognized in self.edits)

    @property
    def insertions(self) -> int:
        return sum(said is None for said, _ in self.edits)

    @property
    def substitutions(self) -> int:
        return self.errors - self.deletions - self.insertions


@dataclass(frozen=True, repr=False)
class Score:
    """The errors in a set of utterances. Rates are in percent."""

    utterances: tuple[UtteranceScore, ...]

    @property
    def words(self) -> int:
        """The number of reference words."""
        return sum(utterance.words for utterance in self.utterances)

    @property
    def errors(self) -> int:
        return sum(utterance.errors for utterance in self.utterances)

    @property
    def substitutions(self) -> int:
        return sum(utterance.substitutions for utterance in self.utterances)

    @property
    def deletions(self) -> int:
        return sum(utterance.deletions for utterance in self.utterances)

    @property
    def insertions(self) -> int:
        return sum(utterance.insertions for utterance in self.utterances)

    @property
    def sentences(self) -> int:
        return len(self.utterances)

    @property
    def sentence_errors(self) -> int:
        return sum(utterance.errors > 0 for utterance in self.utterances)

    @property
    def wer(self) -> float:
        """The word error rate. With no reference words, each insertion counts as 100%."""
        return 100 * self.errors / max(self.words, 1)

    @property
    def ser(self) -> float:
        """The share of utterances that have an error."""
        return 100 * self.sentence_errors / max(self.sentences, 1)

    @property
    def confusions(self) -> Counter[Edit]:
        """How often each ``(said, recognised)`` error occurs."""
        return Counter(edit for utterance in self.utterances for edit in utterance.edits)

    def by_speaker(self) -> dict[str, "Score"]:
        """Each speaker's score, in order of first appearance."""
        groups: dict[str, list[UtteranceScore]] = {}
        for utterance in self.utterances:
            groups.setdefault(utterance.speaker, []).append(utterance)
        return {speaker: Score(tuple(group)) for speaker, group in groups.items()}

    def to_dict(self) -> dict[str, Any]:
        """The rates and counts, overall and under ``speakers``, ready for JSON."""
        speakers = {name: score._totals() for name, score in self.by_speaker().items()}
        return self._totals() | {"speakers": speakers}

    def _totals(self) -> dict[str, Any]:
        names = "wer ser words errors substitutions deletions insertions sentences sentence_errors"
        return {name: getattr(self, name) for name in names.split()}

    def __repr__(self) -> str:
        return (
            f"WER {self.wer:.2f}% ({self.errors}/{self.words}: {self.substitutions} substituted, "
            f"{self.deletions} deleted, {self.insertions} inserted), SER {self.ser:.2f}%"
        )


def score(
    reference: Corpus | Mapping[str, Sequence[str]], hypotheses: Mapping[str, Sequence[str]]
) -> Score:
    """Count the fewest word edits that turn each reference into its hypothesis.

    Args:
        reference: A transcribed corpus, or the words of each id. Speakers come from the corpus,
            or from the result of ``read_transcripts``, which also has sclite's alternatives.
        hypotheses: The recognised words of each id. An id that is missing counts as deleted.
    """
    if isinstance(reference, Mapping):
        said, speakers = reference, getattr(reference, "speakers", {})
    else:
        if lacking := [utterance.id for utterance in reference if utterance.words is None]:
            raise InputError(f"The reference has no transcript for {some(lacking)}. Add the text.")
        # A recogniser gives the lexicon's spelling, which may have the marks of "'em".
        said = {
            each.id: each.spelled(_is_among(hypotheses.get(each.id, ()))).words or ()
            for each in reference
        }
        speakers = {utterance.id: utterance.speaker for utterance in reference}
    if not said:
        raise InputError("The reference is empty, so there is nothing to score.")
    if unknown := [name for name in hypotheses if name not in said]:
        raise InputError(
            f"The reference lacks the id of {len(unknown)} hypotheses: {some(unknown)}. Its own "
            f"ids look like '{next(iter(said))}'. Score against the data that was recognised."
        )
    if missing := [name for name in said if name not in hypotheses]:
        logger.warning(
            "%d utterance(s) have no hypothesis and count as deleted: %s.",
            len(missing),
            some(missing),
        )
    results = []
    for name in said:
        truth, guess = _words(said[name]), _words(hypotheses.get(name, ()))
        speaker = speakers.get(name, ALL_SPEAKERS)
        spoken, choices = truth, getattr(reference, "alternatives", {}).get(name)
        if choices is not None:
            reading = nearest_reading(choices, guess)
            truth = tuple(word for word, _ in reading)
            spoken = tuple(word for word, left_out in reading if not left_out)
        edits = _edits(spoken, guess)
        results.append(UtteranceScore(name, speaker, truth, guess, edits, choices is not None))
    return Score(tuple(results))


def pool(scores: Iterable[Score]) -> Score:
    """One score over the utterances of several, such as the folds of a cross-validation."""
    return Score(tuple(utterance for part in scores for utterance in part.utterances))


def _words(words: Sequence[str]) -> tuple[str, ...]:
    return split_words(words) if isinstance(words, str) else tuple(words)


def _is_among(words: Sequence[str]) -> Callable[[str], bool]:
    folded = set(map(fold, _words(words)))
    return lambda word: fold(word) in folded


def _edits(reference: Sequence[str], hypothesis: Sequence[str]) -> tuple[Edit, ...]:
    said, recognized = [fold(word) for word in reference], [fold(word) for word in hypothesis]
    return tuple(
        (
            None if edit.tag == "insert" else said[edit.src_pos],
            None if edit.tag == "delete" else recognized[edit.dest_pos],
        )
        for edit in Levenshtein.editops(said, recognized)
    )
