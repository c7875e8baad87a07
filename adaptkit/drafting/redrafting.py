"""Finding the sound that Whisper should hear again."""

from collections.abc import Iterator, Sequence
from functools import partial

from adaptkit.data import Interval
from adaptkit.drafting.checking import is_sure
from adaptkit.drafting.whisper import SAMPLE_RATE, Word
from adaptkit.drafting.windows import Piece
from adaptkit.features.vad import vowel_seconds

Part = tuple[Piece, list[Word]]

# Less speech than this, or less of vowels, is a hesitation, which Whisper leaves out on purpose.
_SKIPPED_SECONDS, _VOWEL_SECONDS = 1.0, 0.9
_FEW_WORDS = 3


def skipped_pieces(
    piece: Piece, words: Sequence[Interval], gaps: Sequence[Interval]
) -> Iterator[Piece]:
    """The long gaps, and pauses full of vowels: a model may take a quiet voice for silence."""
    edges = [0, *(t for w in words for t in (w.start_seconds, w.end_seconds)), piece.seconds]
    vowels = partial(vowel_seconds, piece.samples(), SAMPLE_RATE)
    for start, end in zip(edges[::2], edges[1::2], strict=True):
        if end - start >= _SKIPPED_SECONDS:
            spans = ((gap.start_seconds, gap.end_seconds) for gap in gaps)
            own = [(a, b) for a, b in spans if start < (a + b) / 2 < end]
            heard = {(a, b): vowels(a, b) for a, b in own if b - a >= _SKIPPED_SECONDS}
            if vowels(start, end) - sum(heard.values()) >= _VOWEL_SECONDS:
                yield piece.within(start, end)
            else:
                yield from (piece.within(*span) for span, seconds in heard.items() if seconds)


def doubted_pieces(windows: Sequence[list[Part]]) -> dict[Piece, list[Word]]:
    """Those with a few unsure words. Beside speech, Whisper cannot say that they are noise."""
    return {
        piece: words
        for parts in windows
        if any(len(words) > _FEW_WORDS and is_sure(words) for _, words in parts)
        for piece, words in parts
        if 0 < len(words) <= _FEW_WORDS and not is_sure(words)
    }
