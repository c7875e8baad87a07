"""Goodness of pronunciation: how probable each unit of a text is, beside any other in its place.

Witt and Young, "Phone-level pronunciation scoring and assessment for interactive language
learning". For CTC: Cao, Fan, Svendsen and Salvi, "A framework for phoneme-level pronunciation
assessment using CTC".
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

from adaptkit.language import Units
from adaptkit.recognition.hypothesis import Hypothesis
from adaptkit.search import Graph, log_partition

_LEAST = 1e-280
_CTC_RIVALS = 40  # Of a large alphabet, only those that score best anywhere in the word.


def unit_posteriors(found: Hypothesis, log_emissions: Tensor, scale: float) -> Tensor:
    """Log posteriors ``(N, U + 1)`` for each of the ``N`` units of a path.

    They are of each of the model's units in that place, and last of none.

    Args:
        found: An alignment.
        log_emissions: ``(T, P)``, on the CPU.
        scale: The acoustic scale.
    """
    units, spans = found._units, found._unit_spans()
    if not spans:
        return torch.zeros(0, len(units.lengths) + 1)
    if not units.is_ctc:
        return _in_segments([span[1:] for span in spans], scale * log_emissions, units)
    # A word's frames reach halfway to its neighbours.
    edges = [0, *(edge for span in found.spans for edge in span), len(log_emissions)]
    cuts = [(end + first) // 2 for end, first in zip(edges[::2], edges[1::2], strict=True)]
    tables = [
        _in_word(letters, scale * log_emissions[first:end], units)
        for (a, b), first, end in zip(found.spans, cuts, cuts[1:], strict=False)
        if (letters := [units.ctc_column(unit) for unit, start, _ in spans if a <= start < b])
    ]
    return torch.cat(tables)


def _in_segments(spans: Sequence[tuple[int, int]], emissions: Tensor, units: Units) -> Tensor:
    """Each state takes its best context. The posteriors are the log partition's gradient."""
    graph, states, firsts = _any_one(units)
    merged = emissions.new_empty(len(emissions), graph.num_states)
    merged.scatter_reduce_(1, states.expand_as(emissions), emissions, "amax", include_self=False)
    with torch.inference_mode(False), torch.enable_grad():
        segments = pad_sequence([merged[a:b] for a, b in spans], batch_first=True).double()
        lengths, free = [b - a for a, b in spans], segments.new_zeros(graph.num_states)
        total = log_partition(
            segments.requires_grad_(), graph, lengths, free[:, None], log_tails=free
        )
        (posteriors,) = torch.autograd.grad(total.sum(), segments)
    return posteriors[:, 0, firsts].clamp(min=_LEAST).log().float()


@lru_cache(maxsize=4)
def _any_one(units: Units) -> tuple[Graph, Tensor, list[int]]:
    """One unit, or one state of silence. With each column's state, and each unit's first."""
    firsts = [0, *accumulate(units.lengths.values())]
    starts = dict(zip([*units.lengths, ""], firsts, strict=True))
    pairs = zip(units.names, units.positions, strict=True)
    states = [starts[name] + position * bool(name) for name, position in pairs]
    own = np.arange(firsts[-1] + 1)
    following = np.where(np.isin(own + 1, [*firsts, len(own)]), Graph.END, own + 1)
    sources, targets = [*[Graph.START] * len(firsts), *own], [*firsts, *following]
    return Graph(own, sources, targets), torch.tensor(states), firsts


def _in_word(letters: list[int], emissions: Tensor, units: Units) -> Tensor:
    """Each letter in turn is changed or left out, and all alignments of the word are summed."""
    ctc, count = units.ctc, len(letters)
    peaks = emissions[:, : ctc.blank].amax(0).index_fill(0, torch.tensor(letters), torch.inf)
    rivals = peaks.topk(min(_CTC_RIVALS + count, ctc.blank)).indices
    idle = emissions[:, [ctc.blank, *([ctc.delimiter] if ctc.delimiter else [])]].logsumexp(1)
    heard = torch.cat([emissions[:, rivals], idle[:, None]], 1)
    size, own = len(rivals) + 1, (torch.tensor(letters)[:, None] == rivals).int().argmax(1)
    strings, sizes = own.repeat(count, size, 1), torch.full((count, size), count)
    for place in range(count):
        strings[place, :-1, place] = torch.arange(size - 1)
        strings[place, -1, place:-1] = own[place + 1 :]
    sizes[:, -1] -= 1
    losses = functional.ctc_loss(
        heard[:, None].expand(-1, count * size, -1),
        strings.flatten(0, 1),
        torch.full((count * size,), len(heard)),
        sizes.flatten(),
        blank=size - 1,
        reduction="none",
    )
    table = torch.full((count, ctc.blank + 1), -torch.inf)
    table[:, [*rivals.tolist(), ctc.blank]] = (-losses).view(count, size).log_softmax(1)
    return table.clamp(min=np.log(_LEAST))
