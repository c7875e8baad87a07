"""What aligning one recording found, and whether to believe it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import NamedTuple, Protocol, Self

import numpy as np

from adaptkit.data import Corpus, Interval
from adaptkit.data.sound.pieces import Recording
from adaptkit.language.spoken.reading_aloud import Token
from adaptkit.recognition.decoder import Decoder
from adaptkit.recognition.fit import goodness
from adaptkit.recognition.hypothesis import Hypothesis
from adaptkit.recognition.tracing import Said, Trace, runs

GAP_LABEL = "<untranscribed>"

# A gap with less speech than this, such as a breath, passes for a pause.
_LEAST_GAP_SECONDS = 0.25
# What is not accounted for counts as this margin, a wrong word's, and a skipped token as this long.
_WRONG_MARGIN, _TOKEN_SECONDS = 3.0, 0.3
_SENTENCE_SECONDS, _EDGE_SECONDS = 10.0, 0.3


class Unspoken(NamedTuple):
    """Tokens in a row that were not found: the first one's place, and when they were due."""

    place: int
    labels: tuple[str, ...]
    seconds: float


@dataclass(frozen=True, eq=False)
class Alignment:
    """A transcript's tokens in time, and where it and the recording differ.

    Attributes:
        hypothesis: The words, numerals and tags that were found, with their confidences.
        gaps: Speech that the transcript lacks.
        unspoken: What the speech lacks.
        score: From 1 for a perfect fit towards 0. Below a half, the fit is that of a wrong text.
        verdict: ``ok``; ``partial`` with gaps or unspoken tokens; ``mismatch`` if the transcript
            seems to be another recording's; or ``failed`` if there is no alignment at all.
        reason: Why the verdict is not ``ok``.
        tokens: What each word of the ``hypothesis`` is in the transcript.
    """

    hypothesis: Hypothesis
    gaps: tuple[Interval, ...]
    unspoken: tuple[Unspoken, ...]
    score: float
    verdict: str
    reason: str
    _recording: Recording = field(repr=False)
    _trace: Trace = field(repr=False)
    tokens: tuple[Token, ...] = field(default=(), repr=False)

    @classmethod
    def of(
        cls, trace: Trace, tokens: Sequence[Token], recording: Recording, recognizer: Decoder
    ) -> Self:
        frames, hop = trace.frames, recording.hop_seconds
        hypothesis = _hypothesis(trace, tokens, recognizer)
        gaps, unspoken = _gaps(trace, hop), _unspoken(trace.words, tokens, hop)
        margins = frames["margin"][frames["speech"] & (frames["column"] >= 0)].astype(np.float64)
        uncovered = int((frames["speech"] & frames["gap"]).sum())
        skipped = sum(len(run.labels) for run in unspoken)
        count = sum(not token.is_optional for token in tokens)
        wrong = uncovered + skipped * _TOKEN_SECONDS / hop
        doubt = max(margins.sum() + wrong * _WRONG_MARGIN, 0) / max(len(margins) + wrong, 1)
        reasons = [f"{uncovered * hop:.1f} s of speech are not in the transcript"] * bool(gaps)
        reasons += [f"{skipped} of {count} words are not spoken"] * bool(skipped)
        verdict = "partial" if reasons else "ok"
        # A transcript of a small part of the speech is right, and so is a text of which little
        # is read. Only if neither accounts for the other are the few matches chance.
        strangers = uncovered > len(margins) and 2 * skipped > count
        if strangers or margins.sum() > len(margins) or skipped == count > 0:
            verdict, reasons = "mismatch", ["the transcript does not fit the speech"]
        reason = "" if verdict == "ok" else ", and ".join(reasons)
        score = float(0.5**doubt)
        found = tuple(tokens[n] for n in dict.fromkeys(word.token for word in trace.words))
        return cls(hypothesis, gaps, unspoken, score, verdict, reason, recording, trace, found)

    @property
    def word_intervals(self) -> list[Interval]:
        """The tokens and the gaps, in order."""
        intervals = [*self.hypothesis.word_intervals, *self.gaps]
        return sorted(intervals, key=lambda interval: interval.start_seconds)

    @property
    def written_intervals(self) -> list[Interval]:
        """The tokens with the transcript's own capitals and punctuation."""
        pairs = zip(self.hypothesis.word_intervals, self.tokens, strict=True)
        return [replace(word, label=token.written.text) for word, token in pairs]

    @property
    def unread(self) -> list[str]:
        """The words that were matched with any sound, since nothing tells how they are said."""
        return [token.label for token in self.tokens if token.is_unread]

    def sentences(self) -> Corpus:
        """Short parts of the recording with just the words that they hold, to train or adapt on."""
        words, frames, hop = self._trace.words, self._trace.frames, self._recording.hop_seconds
        if self.verdict in ("mismatch", "failed"):
            return Corpus()
        parts, edge = [], round(_EDGE_SECONDS / hop)
        starts = np.array([word.first for word in words])
        for first, end in runs(frames["column"] >= 0):
            left = words[slice(*starts.searchsorted([first, end]))]
            while left and frames["column"][first] >= 0:
                count = sentence_length(left, round(_SENTENCE_SECONDS / hop))
                said, left = left[:count], left[count:]
                cut = (said[-1].end + left[0].first) // 2 if left else end
                span = max(first, said[0].first - edge), min(cut, said[-1].end + edge)
                parts.append(self._recording.part(*span, tuple(word.word for word in said)))
                first = cut
        return Corpus(parts)


class Timed(Protocol):
    @property
    def first(self) -> int: ...

    @property
    def end(self) -> int: ...


def sentence_length(words: Sequence[Timed], frames: int) -> int:
    """The words up to the longest pause between one and two times ``frames`` from the start."""
    if words[-1].end - words[0].first <= 2 * frames:
        return len(words)
    counts = range(1, min(len(words), frames))
    within = [n for n in counts if frames <= words[n].first - words[0].first <= 2 * frames]
    return max(within, key=lambda n: words[n].first - words[n - 1].end, default=1)


def _hypothesis(trace: Trace, tokens: Sequence[Token], recognizer: Decoder) -> Hypothesis:
    frames, model, scale = trace.frames, recognizer.model, recognizer.weights.posterior_scale
    labels, spans = [], []
    for token, group in groupby(trace.words, lambda word: word.token):
        said = list(group)
        labels.append(tokens[token].label)
        spans.append((said[0].first, said[-1].end))
    return Hypothesis(
        tuple(labels),
        -float(frames["margin"].sum(dtype=np.float64)),
        tuple(spans),
        frames["column"],
        frames["duration"],
        model.units,
        model.front_end.hop_seconds,
        tuple(goodness(frames["shortfall"][a:b], scale) for a, b in spans),
        _overhang=model.overhang,
    )


def _gaps(trace: Trace, hop: float) -> tuple[Interval, ...]:
    """From the first speech to the last, between one word and the next."""
    gaps, marked = [], trace.frames["gap"] & trace.frames["speech"]
    edges = [0, *(edge for word in trace.words for edge in word[2:]), len(marked)]
    for first, end in zip(edges[::2], edges[1::2], strict=True):
        heard = (first + np.flatnonzero(marked[first:end])).tolist()
        if len(heard) * hop >= _LEAST_GAP_SECONDS:
            gaps.append(
                Interval(GAP_LABEL, round(heard[0] * hop, 6), round((heard[-1] + 1) * hop, 6))
            )
    return tuple(gaps)


def _unspoken(words: Sequence[Said], tokens: Sequence[Token], hop: float) -> tuple[Unspoken, ...]:
    passages, following, frame = [], 0, 0
    for token, _, _, end in [*words, Said(len(tokens), "", 0, 0)]:
        if places := [n for n in range(following, token) if not tokens[n].is_optional]:
            labels = tuple(tokens[n].label for n in places)
            passages.append(Unspoken(places[0], labels, round(frame * hop, 6)))
        following, frame = token + 1, end
    return tuple(passages)
