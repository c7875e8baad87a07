"""Aligning recordings of any length to transcripts as people write them."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise, repeat

import numpy as np
import torch

from adaptkit.data import Corpus, Utterance
from adaptkit.data.formats.entries import some
from adaptkit.data.sound.pieces import Recording
from adaptkit.language import check_vocabulary
from adaptkit.language.lexicons.lexicon import LISTED_WORDS
from adaptkit.language.spoken.reading_aloud import Reader, Token
from adaptkit.progress import track
from adaptkit.recognition.alignment import Alignment
from adaptkit.recognition.anchors import Cut, choose_cuts, find_anchors
from adaptkit.recognition.decoder import transcript
from adaptkit.recognition.recognizer import Profiles, Recognizer
from adaptkit.recognition.refinement import refined
from adaptkit.recognition.tracing import FRAME, TRANSCRIPT, Leeway, Said, Trace, trace

logger = logging.getLogger(__name__)

# The most that one search takes on, and the pause that a cut should have.
_WINDOW_SECONDS, _WINDOW_TOKENS, _PAUSE_SECONDS = 40, 250, 0.1
# Where a window ends in the middle of the speech, only this share of it is kept.
_KEPT = 0.8
# Fewer words in a row than this can be found in any speech, if there is enough of it.
_SURE_WORDS = 3


class Aligner:
    """Finds each transcript's words, speech that it lacks, and words that were not spoken.

    Numerals and abbreviations are read aloud, and a tag such as ``<unk>`` stands for any sound.
    Labels and stage directions take time only where they are heard. Memory is bounded, and time
    grows as the recordings' length.

    Args:
        recognizer: Gives the model and its weights. Its grammar is not used.
        strict: Take every transcript as complete and right, and only judge it.
        any_word: Let a word that the lexicon lacks stand for any sound, instead of refusing it.
        refine: Move each boundary from the grid of frames to where the spectrum changes.
    """

    def __init__(
        self,
        recognizer: Recognizer,
        strict: bool = False,
        any_word: bool = False,
        refine: bool = True,
    ) -> None:
        self.recognizer, self.strict = recognizer, strict
        self.any_word, self.refine = any_word, refine
        self._read = Reader(recognizer.model.lexicon)

    def usable(self, utterances: Iterable[Utterance], skip: bool = False) -> Corpus:
        """Refuse words that the lexicon lacks, or with ``skip`` leave out their utterances."""
        corpus, lexicon = Corpus(utterances), self.recognizer.model.lexicon
        if self.any_word:
            return corpus
        kept = {u.id for u in check_vocabulary(self._read.spoken(corpus), lexicon, skip)}
        return corpus.filter(lambda u: u.id in kept)

    def align(
        self, utterances: Iterable[Utterance], profiles: Profiles | None = None
    ) -> dict[str, Alignment]:
        """Each utterance's alignment by id, using its speaker's profile if given."""
        found = self._on_frames(utterances, profiles)
        return {name: _refined(each) for name, each in found.items()} if self.refine else found

    def _on_frames(
        self, utterances: Iterable[Utterance], profiles: Profiles | None = None
    ) -> dict[str, Alignment]:
        corpus = self.usable(utterances)
        results = {
            utterance.id: self._with_verdict(recognizer, utterance, found)
            for recognizer, utterance, found in self._traces(corpus, profiles)
        }
        return {utterance.id: results[utterance.id] for utterance in corpus}

    def _traces(
        self, corpus: Corpus, profiles: Profiles | None
    ) -> Iterator[tuple[Recognizer, Utterance, Trace | None]]:
        for recognizer, speech in self.recognizer.by_speaker(corpus, profiles):
            short = speech.filter(self._is_short)
            for batch in track(recognizer.batches(short), "Aligning"):
                said = list(map(self._tokens, batch.utterances))
                traces = trace(recognizer, batch, said, self._leeway)
                yield from zip(repeat(recognizer), batch.utterances, traces)
            done = {utterance.id for utterance in short}
            for utterance in (each for each in speech if each.id not in done):
                yield recognizer, utterance, self._trace_long(recognizer, utterance)

    @property
    def _leeway(self) -> Leeway | None:
        return None if self.strict else TRANSCRIPT

    def sentences(self, utterances: Iterable[Utterance]) -> Corpus:
        """Speech to adapt on. A long utterance, or one with more than plain words, is cut up."""
        corpus = Corpus(utterances)
        plain = {
            u.id for u in corpus if u.audio.seconds <= 2 * _WINDOW_SECONDS and self._is_plain(u)
        }
        found = self._on_frames(corpus.filter(lambda u: u.id not in plain))
        for name, alignment in found.items():
            if alignment.verdict != "ok":
                logger.warning("%s: %s. What does not fit is left out.", name, alignment.reason)
        warn_of_unread(found.values(), "are left out")
        return Corpus(
            part for u in corpus for part in ([u] if u.id in plain else found[u.id].sentences())
        )

    def _is_plain(self, utterance: Utterance) -> bool:
        """Whether its words are the lexicon's, and are all to be said."""
        tokens = self._tokens(utterance)
        return len(tokens) == len(utterance.words or ()) and all(
            (token.label,) in token.readings and not token.is_optional for token in tokens
        )

    def _is_short(self, utterance: Utterance) -> bool:
        few = len(self._tokens(utterance)) <= _WINDOW_TOKENS
        return few and utterance.audio.seconds <= _WINDOW_SECONDS

    def _tokens(self, utterance: Utterance) -> list[Token]:
        transcript(utterance)
        tokens = self._read(utterance)
        return [token.insisted() for token in tokens] if self.strict else tokens

    def _with_verdict(
        self, recognizer: Recognizer, utterance: Utterance, found: Trace | None
    ) -> Alignment:
        recording, tokens = _recording(recognizer, utterance), self._tokens(utterance)
        assess = partial(Alignment.of, tokens=tokens, recording=recording, recognizer=recognizer)
        result = assess(found or _blank(recording.frames))
        if found is not None and not (
            result.verdict == "mismatch" and result.unspoken and self._is_short(utterance)
        ):
            return result
        if found is not None:
            # It may only be badly spoken, so a person should have all its words to check.
            (found,) = trace(recognizer, recognizer.batches([utterance])[0], [tokens], None)
        if found is not None:
            return replace(
                assess(found), score=result.score, verdict="mismatch", reason=result.reason
            )
        words = filter(recognizer.model.lexicon.find, self._read.spoken([utterance])[0].words or ())
        why = recognizer.misfit(tuple(words), recording.frames)
        return replace(assess(_blank(recording.frames)), score=0.0, verdict="failed", reason=why)

    @torch.no_grad()
    def _trace_long(self, recognizer: Recognizer, utterance: Utterance) -> Trace | None:
        recording, tokens = _recording(recognizer, utterance), self._tokens(utterance)
        hop = recording.hop_seconds
        most = Cut(round(_WINDOW_SECONDS / hop), _WINDOW_TOKENS, round(_PAUSE_SECONDS / hop))
        anchors = find_anchors(recognizer, recording, tokens)
        cuts = choose_cuts(anchors, Cut(recording.frames, len(tokens)), most)
        whole = _blank(recording.frames)
        for start, end in track(list(pairwise(cuts)), "Aligning"):
            frame, token, attached = start.frame, start.token, True
            while frame < end.frame:
                last = end.frame - frame <= most.frame
                places = _offered(range(token, end.token), last)
                part = recording.part(frame, min(frame + most.frame, end.frame))
                batch, offered = recognizer.batches([part])[0], [tokens[n] for n in places]
                (found,) = trace(recognizer, batch, [offered], self._leeway, open_ended=not last)
                if found is None or (self.strict and last and len(offered) < end.token - token):
                    return None
                if not last:
                    found, attached = _stable_prefix(found, attached)
                kept = found.frames[: end.frame - frame]
                whole.frames[frame : frame + len(kept)] = kept
                whole.words.extend(w._replace(token=places[w.token]) for w in found.moved(0, frame))
                token = max(token, whole.words[-1].token + 1) if whole.words else token
                frame = end.frame if last else frame + len(kept)
        return whole


def warn_of_unread(alignments: Iterable[Alignment], fate: str) -> None:
    if words := list(dict.fromkeys(word for each in alignments for word in each.unread)):
        logger.warning(
            "The lexicon lacks %d word(s), which %s: %s. Have them guessed with "
            "guess_unknown=true, or add them with extra_lexicon=FILE.",
            len(words),
            fate,
            some(words, LISTED_WORDS),
        )


def _refined(found: Alignment) -> Alignment:
    return replace(found, hypothesis=refined(found.hypothesis, found.gaps, found._recording))


def _recording(recognizer: Recognizer, utterance: Utterance) -> Recording:
    return Recording(utterance, recognizer.model.front_end.hop_seconds)


def _blank(frames: int) -> Trace:
    blank = np.zeros(frames, FRAME)
    blank["column"] = -1
    return Trace([], blank)


def _offered(places: range, last: bool) -> Sequence[int]:
    """The tokens that a window may hold. Of too many, those far from both cuts are unspoken."""
    if len(places) <= _WINDOW_TOKENS or not last:
        return places[:_WINDOW_TOKENS]
    return [*places[: _WINDOW_TOKENS // 2], *places[-_WINDOW_TOKENS // 2 :]]


def _stable_prefix(found: Trace, attached: bool) -> tuple[Trace, bool]:
    """The start of a window whose end was open, less the words that a gap may hold by chance.

    ``attached`` says that a sure word comes before it with no gap. So does the second result.
    """
    frames, gaps = found.frames, found.frames["gap"].cumsum()
    cut = round(_KEPT * len(frames))
    for token in {word.token for word in found.words if word.end > cut}:
        cut = min(cut, *(word.first for word in found.words if word.token == token))
    cut = cut or len(frames)
    rows: dict[int, list[Said]] = {}
    for word in found.words:
        rows.setdefault(int(gaps[word.first]), []).append(word)
    sure = [n for n, row in rows.items() if len(row) >= _SURE_WORDS or (attached and not n)]
    limit = max((n for n in sure if rows[n][0].first < cut), default=-1)
    for word in (word for n, row in rows.items() if n > limit for word in row):
        marks = frames[word.first : word.end]
        marks["gap"], marks["column"], marks["duration"] = True, -1, 0
    words = [word for n, row in rows.items() if n <= limit for word in row if word.end <= cut]
    return Trace(words, frames[:cut]), int(gaps[cut - 1]) in sure or (
        attached and not gaps[cut - 1]
    )
