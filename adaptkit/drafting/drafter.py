"""From bare recordings to timed words."""

import logging
from bisect import bisect
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

from adaptkit.component import shallow_copy
from adaptkit.data import AudioArray, Corpus, Interval, Utterance
from adaptkit.data.sound.pieces import Recording
from adaptkit.drafting.checking import checked, middles, saying, spoken
from adaptkit.drafting.redrafting import Part, doubted_pieces, skipped_pieces
from adaptkit.drafting.whisper import SAMPLE_RATE, Whisper, Word
from adaptkit.drafting.windows import Piece, Window, language_of, packed, pieces_of, written
from adaptkit.language.lexicons.guessing import guess
from adaptkit.language.spoken.reading_aloud import Reader
from adaptkit.progress import track
from adaptkit.recognition import Aligner, Alignment, Recognizer
from adaptkit.recognition.alignment import GAP_LABEL
from adaptkit.recognition.recognizer import Profiles

logger = logging.getLogger(__name__)

_ROUNDS = 3
# The shares of unknown words, and of words that do not fit, which suggest another language.
_MOST_UNKNOWN, _MOST_MISFITS, _LEAST_WORDS = 0.3, 0.5, 8


@dataclass
class Draft(Sequence[str]):
    """What Whisper wrote for one utterance, as far as the sound supports it.

    It is also a sequence of its words, with their capitals and punctuation.

    Attributes:
        word_intervals: A word that the model could not follow is timed by its neighbours, and
            has confidence 0.
        dropped: The words that were not said.
        gaps: Speech that still has no words.
        sentences: The parts that fit well, with their words as spoken, to train or adapt on.
    """

    word_intervals: list[Interval] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    gaps: list[Interval] = field(default_factory=list)
    sentences: list[Utterance] = field(default_factory=list, repr=False)

    def __getitem__(self, index: Any) -> Any:
        found = self.word_intervals[index]
        return [each.label for each in found] if isinstance(index, slice) else found.label

    def __len__(self) -> int:
        return len(self.word_intervals)

    def __str__(self) -> str:
        return " ".join(self)


class Drafter:
    """Whisper writes down the speech, and a recogniser times the words and checks them.

    Args:
        whisper: Writes.
        recognizer: Gives the model and ``vad``. Its grammar is not used.
        language: A code such as ``fr``, or an English name. By default it is detected, once for
            each call.
        refine: As for an :class:`Aligner`. Drafts that only serve as transcripts need none.

    Attributes:
        recognizer: Its lexicon gains guesses for the drafts' unknown words. The one that was given
            stays as it is.
    """

    def __init__(
        self,
        whisper: Whisper,
        recognizer: Recognizer,
        language: str | None = None,
        refine: bool = True,
    ) -> None:
        self.whisper, self.recognizer, self._refine = whisper, recognizer, refine
        self._read = Reader(recognizer.model.lexicon)
        self.language = language and whisper.code(language)

    def draft(
        self, utterances: Iterable[Utterance], profiles: Profiles | None = None
    ) -> dict[str, Draft]:
        """Each utterance's draft by id, timed with its speaker's profile if given."""
        corpus, model, size = Corpus(utterances), self.recognizer.model, self.whisper.window_seconds
        drafts = {utterance.id: Draft() for utterance in corpus}
        pieces = [
            piece
            for u in track(corpus, "Finding speech")
            for piece in pieces_of(
                Recording(u, model.front_end.hop_seconds), size, self.recognizer.vad
            )
        ]
        windows, expected = packed(pieces, size), "en" if model.grammar == "english" else None
        language = self.language or language_of(self.whisper, windows, expected)
        if windows and not self.language:
            logger.info("The language seems to be %s. If it is not, give language=.", language)
        doubted = dict[Piece, list[Word]]()
        for number in range(_ROUNDS):
            texts = list(map(spoken, written(self.whisper, windows, language)))
            unknown = self._pronounce(texts)
            parts = self._divided(windows, texts)
            for piece, words in chain(*parts):
                if piece in doubted and not words:
                    drafts[piece.recording.utterance.id].dropped += [w.text for w in doubted[piece]]
            doubted = doubted_pieces(parts) if number < _ROUNDS - 1 else {}
            kept = [part for part in chain(*parts) if part[0] not in doubted]
            found = self._aligned(kept, profiles)
            if not number:
                _check_language(language, expected, unknown, found)
            skipped = [gap for each in found for gap in self._add(drafts, *each, first=not number)]
            # Whisper passes over less in a short window, which costs as much as a full one.
            tried, windows = windows, packed([*skipped, *doubted], size / 3 if number else size)
            # What has just given no words would only give none again.
            if windows in ([], tried) or (number and not any(texts)):
                break
        for gap in (piece for window in windows for piece in window):
            times = gap.start_seconds, gap.start_seconds + gap.seconds
            drafts[gap.recording.utterance.id].gaps.append(_moved(Interval(GAP_LABEL, *times), 0))
        for draft in drafts.values():
            draft.word_intervals.sort(key=lambda word: word.start_seconds)
        return drafts

    def _pronounce(self, texts: Sequence[Sequence[Word]]) -> float:
        """Gives the share of the words that the lexicon lacked."""
        model = self.recognizer.model
        tokens = [token for words in texts for token in self._read(saying(_NOTHING, words))]
        if unknown := [
            t.label for t in tokens if t.is_unread and not any(map(str.isnumeric, t.label))
        ]:
            model = shallow_copy(model)
            model.lexicon = model.lexicon.updated(guess(model.lexicon, unknown).entries)
            self.recognizer, self._read = self.recognizer.using(model), Reader(model.lexicon)
        return len(unknown) / max(len(tokens), _LEAST_WORDS)

    def _divided(self, windows: Sequence[Window], texts: Sequence[list[Word]]) -> list[list[Part]]:
        rough = Aligner(self.recognizer, any_word=True, refine=False)
        return [
            list(zip(window, _own_words(rough, window, words), strict=True))
            for window, words in track(list(zip(windows, texts, strict=True)), "Dividing")
        ]

    def _aligned(
        self, parts: Sequence[Part], profiles: Profiles | None
    ) -> list[tuple[Piece, list[Word], Alignment]]:
        aligner = Aligner(self.recognizer, any_word=True, refine=self._refine)
        found = aligner.align((saying(piece.utterance, words) for piece, words in parts), profiles)
        return [(*part, each) for part, each in zip(parts, found.values(), strict=True)]

    def _add(
        self,
        drafts: dict[str, Draft],
        piece: Piece,
        words: list[Word],
        alignment: Alignment,
        first: bool,
    ) -> Iterator[Piece]:
        """Gives the speech that was skipped."""
        draft, said = drafts[piece.recording.utterance.id], saying(piece.utterance, words)
        # What Whisper has once passed over is more likely to be noise.
        if not first and alignment.verdict in ("mismatch", "failed"):
            draft.dropped += [word.text for word in words]
            yield piece
            return
        intervals, gaps = checked(words, said, alignment)
        draft.word_intervals += [_moved(each, piece.start_seconds) for each in intervals if each]
        draft.dropped += [w.text for w, each in zip(words, intervals, strict=True) if not each]
        draft.sentences += alignment.sentences() if any(intervals) else []
        if gaps and not words:
            yield piece
        else:
            yield from skipped_pieces(piece, [each for each in intervals if each], gaps)


_NOTHING = Utterance("", AudioArray([0.0], SAMPLE_RATE), "")


def _own_words(aligner: Aligner, window: Window, words: list[Word]) -> list[list[Word]]:
    """Of each piece."""
    if len(window) == 1 or not words:
        return [words] * len(window)
    said = saying(replace(_NOTHING, audio=AudioArray(window.samples(), SAMPLE_RATE)), words)
    (alignment,) = aligner.align([said]).values()
    certain = [Word(word.text, 0.0) for word in words]
    found = checked(certain, said, alignment)
    parts: list[list[Word]] = [[] for _ in window]
    for word, seconds in zip(words, middles(words, found, said.audio.seconds), strict=True):
        parts[bisect(window.cuts, seconds)].append(word)
    return parts


def _moved(interval: Interval, seconds: float) -> Interval:
    start, end = (round(t + seconds, 6) for t in (interval.start_seconds, interval.end_seconds))
    return replace(interval, start_seconds=start, end_seconds=end)


def _check_language(
    language: str,
    expected: str | None,
    unknown: float,
    found: Sequence[tuple[Piece, list[Word], Alignment]],
) -> None:
    count = sum(len(words) for _, words, _ in found)
    misfits = sum(len(words) for _, words, each in found if each.verdict == "mismatch")
    if count and expected and language != expected:
        why = f"the model is of {expected}"
    elif unknown > _MOST_UNKNOWN:
        why = f"the model's lexicon lacks {unknown:.0%} of its words"
    elif misfits > _MOST_MISFITS * max(count, _LEAST_WORDS):
        why = f"the model cannot follow {misfits / count:.0%} of its words"
    else:
        return
    logger.warning(
        "The draft is in the language %s, and %s. Its times will be poor. Give a model of that "
        "language, or correct it with language=.",
        language,
        why,
    )
