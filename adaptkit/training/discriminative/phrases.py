"""Cutting long sentences at their pauses, since their best strings differ in only a few words."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from adaptkit.features import Batch
from adaptkit.language import NGram
from adaptkit.recognition import Recognizer
from adaptkit.recognition.decoder import transcripts_of

_LONG_WORDS, _FEWEST_WORDS, _PAUSE_SECONDS = 20, 4, 0.1


class Phrase(NamedTuple):
    """Some frames of one row of a batch, and the words that are said in them."""

    row: int
    first: int
    end: int
    first_word: int
    words: tuple[str, ...]


@torch.no_grad()
def cut_into_phrases(recognizer: Recognizer, batch: Batch, log_emissions: Tensor) -> list[Phrase]:
    """An utterance stays whole if it is short, or if only whole sentences fit the grammar."""
    transcripts = list(map(recognizer.spell, transcripts_of(batch)))
    spans: list[tuple[tuple[int, int], ...]] = [()] * len(transcripts)
    if isinstance(recognizer.grammar, NGram) and max(map(len, transcripts)) > _LONG_WORDS:
        aligner = recognizer.using(weights=recognizer.model.weights)
        paths = aligner.best_paths(log_emissions, batch.lengths, transcripts)
        spans = [found.spans for found in aligner.read(paths, batch.sizes, transcripts)]
    pause, phrases = _PAUSE_SECONDS / recognizer.model.front_end.hop_seconds, []
    for row, (size, words, own) in enumerate(zip(batch.sizes, transcripts, spans, strict=True)):
        cuts = [(0, 0)]
        for word in range(1, len(own) - _FEWEST_WORDS + 1 if len(own) > _LONG_WORDS else 0):
            before, after = own[word - 1][1], own[word][0]
            if after - before >= pause and word - cuts[-1][0] >= _FEWEST_WORDS:
                cuts.append((word, (before + after) // 2))
        for (word, first), (last, end) in pairwise([*cuts, (len(words), size)]):
            phrases.append(Phrase(row, first, end, word, words[word:last]))
    return phrases


def gather_phrases(phrases: list[Phrase], log_emissions: Tensor) -> tuple[Tensor, Tensor]:
    """The phrases' emissions as a batch of their own, and its lengths."""
    rows = [log_emissions[phrase.row, phrase.first : phrase.end] for phrase in phrases]
    lengths = torch.tensor(list(map(len, rows)), device=log_emissions.device)
    return pad_sequence(rows, batch_first=True), lengths
