"""Utterances, and ordered collections of them."""

import random
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, overload

import numpy as np

from adaptkit.data.sound.audio import Audio, resample
from adaptkit.errors import InputError
from adaptkit.text import fold, split_words

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Interval:
    """A labelled stretch of an utterance, timed from the utterance's start.

    Attributes:
        label: A word or a phone, or ``<untranscribed>`` for speech that a transcript lacks.
        start_seconds, end_seconds: Where it begins and ends.
        confidence: From 0 to 1, for a word that was rated.
    """

    label: str
    start_seconds: float
    end_seconds: float
    confidence: float | None = None


@dataclass(frozen=True)
class Utterance:
    """One stretch of one speaker's speech.

    Attributes:
        words: What was said: ``None`` if that is unknown, and ``()`` if nothing was.
        origin: Where the utterance was listed, as ``file, line N``, for messages.
        text: What ``words`` were taken from, with its punctuation.
        recording: The name of the recording, if a TextGrid divided that into utterances.
    """

    id: str
    audio: Audio
    speaker: str
    words: tuple[str, ...] | None = None
    origin: str = field(default="", compare=False)
    text: str | None = field(default=None, compare=False, repr=False)
    recording: str | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.words is not None:
            # A sentence given as one string would otherwise be taken letter by letter.
            if isinstance(self.words, str):
                object.__setattr__(self, "text", self.words)
            words = split_words(self.words) if isinstance(self.words, str) else tuple(self.words)
            object.__setattr__(self, "words", words)

    @property
    def written(self) -> str:
        """The transcript as it was given, unless ``words`` have been replaced since."""
        given = self.text is not None and split_words(self.text) == self.words
        return self.text if given and self.text else " ".join(self.words or ())

    def spelled(self, is_entry: Callable[[str], object]) -> "Utterance":
        """With the punctuation of words such as ``'em``, where that is a dictionary's entry."""
        plain = not self.text or self.text.replace(" ", "").isalnum()
        if plain or self.text is None or split_words(self.text) != self.words:
            return self
        return replace(self, words=split_words(self.text, is_entry))

    def load(self, sample_rate: int) -> "Tensor":
        """The waveform at ``sample_rate``: ``(samples,)`` float32, on the CPU."""
        import torch  # Late, so that scoring transcripts does not wait for it.

        name = f"{self.origin}: utterance {self.id}" if self.origin else f"Utterance {self.id}"
        try:
            samples = self.audio.read()
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        source = getattr(self.audio, "path", "its audio")
        if not len(samples):
            raise InputError(f"{name}: {source} is empty: it holds no samples.")
        if not np.isfinite(samples).all():
            raise InputError(f"{name}: {source} holds NaN or infinite samples. Export it again.")
        return torch.from_numpy(resample(samples, self.audio.sample_rate, sample_rate))


class Corpus(Sequence[Utterance]):
    """An immutable sequence of utterances with distinct ids."""

    def __init__(self, utterances: Iterable[Utterance] = ()) -> None:
        by_id: dict[str, Utterance] = {}
        for utterance in utterances:
            if utterance.id in by_id:
                raise duplicate_id(utterance.id, utterance.origin, by_id[utterance.id].origin)
            by_id[utterance.id] = utterance
        self._utterances = tuple(by_id.values())

    @overload
    def __getitem__(self, index: int) -> Utterance: ...
    @overload
    def __getitem__(self, index: slice) -> "Corpus": ...
    def __getitem__(self, index: int | slice) -> "Utterance | Corpus":
        if isinstance(index, slice):
            return Corpus(self._utterances[index])
        return self._utterances[index]

    def __iter__(self) -> Iterator[Utterance]:
        return iter(self._utterances)

    def __len__(self) -> int:
        return len(self._utterances)

    def __add__(self, other: Iterable[Utterance]) -> "Corpus":
        return Corpus((*self, *other))

    def __repr__(self) -> str:
        return f"Corpus({len(self)} utterances, {len(self.speakers)} speakers)"

    @property
    def speakers(self) -> tuple[str, ...]:
        """The speakers, in order of first appearance."""
        return tuple(dict.fromkeys(utterance.speaker for utterance in self))

    @property
    def seconds(self) -> float:
        """The total duration."""
        return sum(utterance.audio.seconds for utterance in self)

    def by_speaker(self) -> dict[str, "Corpus"]:
        """Each speaker's utterances, in their present order."""
        groups: dict[str, list[Utterance]] = {}
        for utterance in self:
            groups.setdefault(utterance.speaker, []).append(utterance)
        return {speaker: Corpus(group) for speaker, group in groups.items()}

    def filter(self, predicate: Callable[[Utterance], object]) -> "Corpus":
        """The utterances for which ``predicate`` is true."""
        return Corpus(utterance for utterance in self if predicate(utterance))

    def hold_out(self, fraction: float = 0.1, seed: int = 0) -> tuple["Corpus", "Corpus"]:
        """Split into ``(rest, held_out)``, so that every word still occurs in ``rest``.

        About ``fraction`` of the speakers are held out whole. Single utterances are held out
        instead when there are fewer than three speakers, or when nearly every speaker has a word
        that nobody else says. ``held_out`` is empty if nothing can be spared.
        """
        if not 0 <= fraction < 1:
            raise InputError(f"The fraction to hold out must be in [0, 1), not {fraction}.")
        if fraction == 0:
            return self, Corpus()
        generator = random.Random(seed)
        speakers = [list(group) for group in self.by_speaker().values()]
        generator.shuffle(speakers)
        wanted = max(1, round(fraction * len(speakers)))
        chosen = self._spare(speakers, wanted) if len(speakers) >= 3 else []
        if 2 * len(chosen) < wanted:
            # Going speaker by speaker keeps the held-out voices as unfamiliar as they can be.
            singles = [[utterance] for group in speakers for utterance in group]
            if len(speakers) < 3:
                generator.shuffle(singles)
            chosen = self._spare(singles, round(fraction * len(self)))
        held = {utterance.id for group in chosen for utterance in group}
        return self.filter(lambda u: u.id not in held), self.filter(lambda u: u.id in held)

    def _spare(self, groups: list[list[Utterance]], wanted: int) -> list[list[Utterance]]:
        """The first ``wanted`` groups that can leave without taking a word's last example."""
        remaining = _count_words(self)
        chosen: list[list[Utterance]] = []
        for group in groups:
            if len(chosen) == min(wanted, len(groups) - 1):
                break
            counts = _count_words(group)
            if all(remaining[word] > count for word, count in counts.items()):
                remaining.subtract(counts)
                chosen.append(group)
        return chosen

    def speaker_folds(self, count: int) -> list[tuple["Corpus", "Corpus"]]:
        """``count`` pairs ``(train, test)`` that test every speaker exactly once."""
        speakers = self.speakers
        if not 2 <= count <= len(speakers):
            raise InputError(
                f"{len(speakers)} speaker(s) cannot make {count} folds. Cross-validation needs at "
                "least 2 folds, and a speaker for each."
            )
        fold_of = {speaker: index % count for index, speaker in enumerate(speakers)}
        return [
            (
                Corpus(u for u in self if fold_of[u.speaker] != index),
                Corpus(u for u in self if fold_of[u.speaker] == index),
            )
            for index in range(count)
        ]


@dataclass(frozen=True)
class Task:
    """A corpus divided for an adaptation experiment.

    Attributes:
        adapt: Transcribed speech of the test speakers, or ``None`` to adapt on ``test`` without
            its transcripts.
        synthetic: Whether the speech is synthesised, in which case results must say so.
        open_vocabulary: Whether the speech is ordinary language, for which a loop of words would
            not do. Without a ``grammar``, an n-gram model is then to be made from ``train``.
    """

    name: str
    train: Corpus
    adapt: Corpus | None
    test: Corpus
    lexicon: Path | None = None
    grammar: Path | None = None
    synthetic: bool = False
    open_vocabulary: bool = False


def duplicate_id(name: str, origin: str, first_origin: str) -> InputError:
    """The error for an id that was seen before."""
    where = f"{origin}: " if origin else ""
    first = f" (first in {first_origin})" if first_origin else ""
    return InputError(f"{where}duplicate id '{name}'{first}. Give each utterance its own id.")


def _count_words(utterances: Iterable[Utterance]) -> Counter[str]:
    return Counter(fold(word) for utterance in utterances for word in utterance.words or ())
