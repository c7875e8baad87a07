"""One exact search of a short stretch of speech through a transcript's graph."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from adaptkit.errors import InputError
from adaptkit.features import Batch
from adaptkit.language.graphs.transcripts import GAP, Costs, compile_transcript
from adaptkit.language.lexicons.reading_aloud import Token
from adaptkit.recognition.decoder import Decoder
from adaptkit.recognition.filler import filler_cost, frame_scores, free_paths
from adaptkit.search import viterbi

# In frames of the filler. A word that is said badly, or hardly at all, should still be aligned.
_COSTS = Costs(gap=15.0, skip=40.0, skipped=0.75)

FRAME = np.dtype(
    [
        ("column", np.int32),  # -1 in the filler
        ("duration", np.int32),  # as in Paths
        ("gap", bool),
        ("speech", bool),  # by this path or by the filler's own
        ("margin", np.float32),  # how far this path trails the filler's own, over its cost
        ("shortfall", np.float32),  # and how far its state trails the best one
    ]
)


class Said(NamedTuple):
    """One word of a token's reading, or no word for a token that has none, and its frames."""

    token: int
    word: str
    first: int
    end: int


class Trace(NamedTuple):
    """What was found in a stretch of speech: the words, and a ``FRAME`` for each frame."""

    words: list[Said]
    frames: np.ndarray

    def moved(self, tokens: int, frames: int) -> list[Said]:
        return [Said(n + tokens, word, a + frames, b + frames) for n, word, a, b in self.words]


@torch.no_grad()
def trace(
    recognizer: Decoder,
    batch: Batch,
    transcripts: Sequence[Sequence[Token]],
    strict: bool,
    open_ended: bool = False,
) -> list[Trace | None]:
    """``None`` where no path fits. A ``strict`` one has neither gaps nor skips."""
    model, lengths = recognizer.model, batch.lengths.cpu()
    # Skips make the graph too deep for a GPU.
    emissions = model(batch.features, batch.lengths).cpu()
    table, tails = (part.cpu() for part in recognizer.log_durations())
    free, best = free_paths(emissions, lengths, model.units, (table, tails)), emissions.amax(2)
    cost = filler_cost(model)
    filler = free.scores - cost * free.speech
    emissions = torch.cat([emissions, filler[..., None]], 2)
    table, tails = functional.pad(table, (0, 0, 0, 1)), functional.pad(tails, (0, 1))
    costs = None if strict else Costs(*(cost * frames for frames in _COSTS))
    parts = model.lexicon, model.units, model.usage, recognizer.weights.language, costs, open_ended
    compiled = [compile_transcript(tokens, *parts) for tokens in transcripts]
    paths = viterbi(
        emissions, [each.graph for each, _ in compiled], lengths, table, log_tails=tails
    )

    columns = paths.columns
    filled = columns == model.units.num_columns
    frames = np.zeros(columns.shape, FRAME)
    frames["column"], frames["duration"] = columns.where(~filled, -1), paths.durations * ~filled
    frames["speech"] = free.speech | (columns < model.units.num_speech_columns)
    scores = frame_scores(emissions, columns, paths.durations, (table, tails))
    frames["margin"] = (free.scores - scores) / cost
    frames["shortfall"] = best - emissions.gather(2, columns.clamp(min=0)[..., None])[..., 0]
    traces: list[Trace | None] = []
    for row, (graph, owners) in enumerate(compiled):
        if paths.score[row].isnan():
            name = batch.utterances[row].id
            raise InputError(f"The model scores utterance {name} as NaN. Retrain it.")
        if paths.score[row] == -torch.inf:
            traces.append(None)
            continue
        own = frames[row, : batch.sizes[row]]
        words = graph.state_words[paths.states[row, : len(own)].numpy()]
        own["gap"] = words == GAP
        found = [(words[a], a, b) for a, b in runs(words) if words[a] >= 0]
        traces.append(Trace([Said(owners[n], graph.words[n], a, b) for n, a, b in found], own))
    return traces


def runs(values: np.ndarray) -> list[tuple[int, int]]:
    """The first index and the end of each run of equal values."""
    edges = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist(), len(values)]
    return list(pairwise(edges))[: len(values)]
