"""Cutting a long recording and its transcript where they surely agree.

After Moreno, Joerg, Van Thong and Glickman, "A recursive algorithm for the forced alignment of very
long audio segments": the speech is recognised under a trigram of its own transcript.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from rapidfuzz.distance import LCSseq

from adaptkit.data.sound.pieces import Recording
from adaptkit.language.ngrams.estimation import estimate_ngram
from adaptkit.language.spoken.reading_aloud import Token
from adaptkit.progress import track
from adaptkit.recognition.recognizer import Recognizer

_PIECE_SECONDS, _SENTENCE_WORDS = 30, 40
# An anchor has at least this many words, and enough to be one of this many possible strings.
_LEAST_WORDS, _LEAST_STRINGS = 4, 1e7
# The trigram hears its own text in any speech, but such words trail the filler by far.
_MOST_COSTS = 1.5


class Cut(NamedTuple):
    """The frames before ``frame`` hold the tokens before ``token``. ``pause`` is in frames."""

    frame: int
    token: int
    pause: int = 0


def find_anchors(
    recognizer: Recognizer, recording: Recording, tokens: Sequence[Token]
) -> list[Cut]:
    """A cut in the middle of each run of words that was heard as it is written, in order."""
    written = [
        (word, n)
        for n, token in enumerate(tokens)
        if token.readings and not token.is_optional
        for word in token.readings[0]
    ]
    words = [word for word, _ in written]
    vocabulary = sorted(set(words))
    size = max(math.ceil(math.log(_LEAST_STRINGS, max(len(vocabulary), 2))), _LEAST_WORDS)
    if len(words) < size:
        return []
    sentences = [words[n : n + _SENTENCE_WORDS] for n in range(0, len(words), _SENTENCE_WORDS)]
    trigram = estimate_ngram(sentences, vocabulary, 3)
    heard = _hear(Recognizer(recognizer.model, trigram, weights=recognizer.weights), recording)

    # Whole runs are the symbols, since common single words would match by chance.
    numbers: dict[tuple[str, ...], int] = {}
    runs = [
        [
            numbers.setdefault(tuple(text[n : n + size]), len(numbers))
            for n in range(len(text) - size + 1)
        ]
        for text in (words, [word for word, _, _ in heard])
    ]
    cuts = []
    for match in LCSseq.opcodes(*runs).as_matching_blocks():
        for step in range(size // 2, size // 2 + match.size):
            (_, before), (_, token) = written[match.a + step - 1 : match.a + step + 1]
            (_, _, end), (_, start, _) = heard[match.b + step - 1 : match.b + step + 1]
            if token == before + 1:
                cuts.append(Cut((end + start) // 2, token, start - end))
    return cuts


def choose_cuts(anchors: Sequence[Cut], end: Cut, most: Cut) -> list[Cut]:
    """The ends, and enough anchors to keep spans within ``most``; where it can, those in pauses."""
    chosen = [Cut(0, 0)]
    for cut, following in pairwise([*anchors, end]):
        last = chosen[-1]
        needed = (
            following.frame - last.frame > most.frame or following.token - last.token > most.token
        )
        if needed or (cut.pause >= most.pause and cut.frame - last.frame >= most.frame // 3):
            chosen.append(cut)
    return [*chosen, end]


def _hear(recognizer: Recognizer, recording: Recording) -> list[tuple[str, int, int]]:
    """Each word with its first frame and its end. A doubtful one is left blank."""
    heard = []
    for first, end in track(list(recording.spans(_PIECE_SECONDS)), "Finding anchors"):
        batch = recognizer.batches([recording.part(first, end)])[0]
        emissions = recognizer.model(batch.features, batch.lengths)
        lattices = recognizer.lattices(emissions, batch.lengths)
        paths = recognizer.best_paths(emissions, batch.lengths, lattices)
        (found,) = recognizer.read(paths, batch.sizes, lattices)
        margins = recognizer.fit(emissions, paths.columns, paths.durations).margin[0].cpu().numpy()
        heard += [
            (word if margins[a:b].mean() <= _MOST_COSTS else "", first + a, first + b)
            for word, (a, b) in zip(found, found.spans, strict=True)
        ]
    return heard
