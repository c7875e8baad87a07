"""One exact search of a short stretch of speech through a transcript's graph."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaptkit.errors import InputError
from adaptkit.features import Batch
from adaptkit.language.graphs.detours import GAP, OTHER, TURN
from adaptkit.language.graphs.transcripts import Costs, compile_transcript
from adaptkit.language.spoken.reading_aloud import Token
from adaptkit.recognition.decoder import Decoder
from adaptkit.recognition.filler import Table, filler_cost, free_paths
from adaptkit.recognition.fit import PathFit
from adaptkit.search import viterbi

_LEAST_FILLER_SECONDS, _OPTIONAL_SECONDS = 0.08, 0.06
# Past so many times its least length another word pays in full, or it would swallow a repeat.
_OTHER_WORD_FRAMES = 6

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


class Leeway(NamedTuple):
    """How readily a path leaves its text.

    Attributes:
        seconds: The costs, in seconds of the filler.
        other_word: The share of its cost that the filler pays in a token's place.
    """

    seconds: Costs
    other_word: float = 1.0


# A word that is said badly, or hardly at all, should still be aligned.
TRANSCRIPT = Leeway(Costs(gap=0.15, skip=0.4, skipped=0.0075))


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
    leeway: Leeway | None,
    open_ended: bool = False,
    emissions: Tensor | None = None,
) -> list[Trace | None]:
    """``None`` where no path fits. Give the batch's ``emissions`` if they are at hand."""
    model, lengths, hop = (
        recognizer.model,
        batch.lengths.cpu(),
        recognizer.model.front_end.hop_seconds,
    )
    # Skips make the graph too deep for a GPU.
    emissions = (model(batch.features, batch.lengths) if emissions is None else emissions).cpu()
    table, tails = (part.cpu() for part in recognizer.log_durations())
    free, cost = free_paths(emissions, lengths, model.units, (table, tails)), filler_cost(model)
    shares = torch.tensor([1.0, (leeway or TRANSCRIPT).other_word, 1.0])
    fillers = free.scores[..., None] - cost * shares * free.speech[..., None]
    emissions = torch.cat([emissions, fillers], 2)
    table, tails = _with_fillers(table, tails, cost * (1 - float(shares[OTHER])))
    costs = Costs(*(cost * seconds / hop for seconds in leeway.seconds)) if leeway else None
    parts = model.lexicon, model.units, model.usage, recognizer.weights.language, costs, open_ended
    least, optional = model.front_end.frames(_LEAST_FILLER_SECONDS), cost * _OPTIONAL_SECONDS / hop
    compiled = [compile_transcript(tokens, *parts, least, optional) for tokens in transcripts]
    paths = viterbi(
        emissions, [words.graph for words, _ in compiled], lengths, table, log_tails=tails
    )

    columns = paths.columns
    filled = columns >= model.units.num_columns
    frames = np.zeros(columns.shape, FRAME)
    frames["column"], frames["duration"] = columns.where(~filled, -1), paths.durations * ~filled
    fit = PathFit(emissions, columns, paths.durations, model, (table, tails))
    fit.filler = free
    frames["speech"], frames["margin"], frames["shortfall"] = fit.speech, fit.margin, fit.shortfall
    traces: list[Trace | None] = []
    for row, (graph, owners) in enumerate(compiled):
        if paths.score[row].isnan():
            name = batch.utterances[row].id
            raise InputError(f"The model scores utterance {name} as NaN. Retrain it.")
        if paths.score[row] == -torch.inf:
            traces.append(None)
            continue
        marks = frames[row, : batch.sizes[row]]
        words = graph.state_words[paths.states[row, : len(marks)].numpy()]
        marks["gap"] = words == GAP
        found = [(words[a], a, b) for a, b in runs(words) if words[a] >= 0]
        traces.append(Trace([Said(owners[n], graph.words[n], a, b) for n, a, b in found], marks))
    return traces


def _with_fillers(table: Tensor, tails: Tensor, overlong: float) -> Table:
    """The durations of the units' columns, and then of the filler's three."""
    further = torch.arange(1, max(_OTHER_WORD_FRAMES - table.shape[1], 0) + 1)
    table = torch.cat([table, table[:, -1:] + further * tails[:, None]], 1)
    rows, slopes = table.new_zeros(3, table.shape[1]), tails.new_zeros(3)
    slopes[OTHER], slopes[TURN] = -overlong, -torch.inf
    rows[OTHER, _OTHER_WORD_FRAMES:] = slopes[OTHER]
    rows[TURN, 1:] = -torch.inf
    return torch.cat([table, rows.cumsum(1)]), torch.cat([tails, slopes])


def runs(values: np.ndarray) -> list[tuple[int, int]]:
    """The first index and the end of each run of equal values."""
    edges = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist(), len(values)]
    return list(pairwise(edges))[: len(values)]
