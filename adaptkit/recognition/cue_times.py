"""When the cues of subtitles are really said."""

from collections.abc import Sequence

import numpy as np

from adaptkit.data.formats.subtitles import BETWEEN_CUES, Cue
from adaptkit.recognition.alignment import Alignment

_LEAST_SECONDS = 0.001


def cue_times(cues: Sequence[Cue], text: str, alignment: Alignment) -> list[tuple[float, float]]:
    """From each one's first word to its last. ``text`` is from ``read_subtitles``.

    A cue in which nothing was found, such as ``[music]``, moves as those around it do.
    """
    edges = np.cumsum([len(part + BETWEEN_CUES) for part in text.split(BETWEEN_CUES)])
    heard: dict[int, tuple[float, float]] = {}
    for token, word in zip(alignment.tokens, alignment.hypothesis.word_intervals, strict=True):
        number = int(edges.searchsorted(token.written.start, "right"))
        heard[number] = heard.get(number, (word.start_seconds,))[0], word.end_seconds
    given = np.array([cue[:2] for cue in cues], float).reshape(-1, 2)
    if heard:
        old, new = given[list(heard)].ravel(), np.array(list(heard.values())).ravel()
        order = old.argsort(kind="stable")
        given += np.interp(given, old[order], (new - old)[order])
    times = ((max(start, 0.0), end) for start, end in given.tolist())
    return [heard.get(n, (a, max(b, a + _LEAST_SECONDS))) for n, (a, b) in enumerate(times)]
