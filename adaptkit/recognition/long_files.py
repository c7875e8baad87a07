"""Recognising a long recording in pieces, so that memory does not grow with its length."""

import logging
from collections.abc import Iterable, Mapping

from adaptkit.data import Corpus, Utterance
from adaptkit.data.sound.pieces import Recording
from adaptkit.recognition.decoder import Decoder
from adaptkit.recognition.hypothesis import Hypothesis, joined

logger = logging.getLogger(__name__)

_LONG_SECONDS, _PIECE_SECONDS = 60, 20


class Division:
    """Utterances of which the long ones are cut in pauses, if the grammar lets each piece stand.

    Attributes:
        pieces: What to recognise. Only an utterance that is whole keeps its id and its words.
    """

    def __init__(self, decoder: Decoder, utterances: Iterable[Utterance]) -> None:
        self._parts: dict[str, list[Utterance]] = {}
        for utterance in Corpus(utterances):
            parts = self._parts[utterance.id] = [utterance]
            if utterance.audio.seconds <= _LONG_SECONDS:
                continue
            if decoder.grammar.repeats:
                recording = Recording(utterance, decoder.model.front_end.hop_seconds)
                parts[:] = [recording.part(*span) for span in recording.spans(_PIECE_SECONDS)]
            else:
                logger.warning(
                    "%s lasts %.0f s, and is searched whole as one sentence of the grammar. For a "
                    "sentence between each two pauses, use `adaptkit listen data=FILE`.",
                    utterance.id,
                    utterance.audio.seconds,
                )
        self.pieces = Corpus(part for parts in self._parts.values() for part in parts)

    def joined(self, results: Mapping[str, Hypothesis]) -> dict[str, Hypothesis]:
        """From the pieces' results to the utterances'."""
        return {
            name: joined([results[part.id] for part in parts])
            for name, parts in self._parts.items()
        }
