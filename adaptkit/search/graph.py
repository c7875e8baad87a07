"""The one kind of graph that every search runs on."""

import copy
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from adaptkit.errors import InputError
from adaptkit.search import layout

Integers = Tensor | np.ndarray | Sequence[int]

MAX_ARCS = 50_000_000
# CTC topologies up to this length are kept, which takes at most 40 MB.
_CACHED_LABELS = 512


class Graph:
    """Emitting states and non-emitting junctions, joined by weighted, labelled arcs.

    A path leaves ``Graph.START`` before the first frame and reaches ``Graph.END`` after the
    last. Each arc into a state starts a new visit, so a self-loop is not the same as a longer
    visit. The search is quickest when states are numbered along chains, so that the usual
    predecessor of ``s`` is ``s - 1``.

    Args:
        columns: ``(S,)``, the column of the emissions and durations that each state uses.
        sources: ``(A,)``. States are ``0 .. S - 1`` and junctions follow from ``S``.
        targets: ``(A,)``. Arcs between junctions must form no cycle.
        weights: ``(A,)`` log weights, zero by default. Gradients reach them.
        labels: ``(A,)`` word numbers, ``-1`` for none.
        num_junctions: How many junctions follow the states.

    The arguments are kept as tensors under the same names. Do not change the integer ones.
    """

    START = layout.START
    END = layout.END

    def __init__(
        self,
        columns: Integers,
        sources: Integers,
        targets: Integers,
        weights: Tensor | Sequence[float] | None = None,
        labels: Integers | None = None,
        num_junctions: int = 0,
    ) -> None:
        if len(sources) > MAX_ARCS:
            raise InputError(f"The graph has {len(sources):,} arcs; the limit is {MAX_ARCS:,}.")
        if labels is None:
            labels = np.full(len(sources), -1)
        columns, sources, targets, labels = map(_integers, (columns, sources, targets, labels))
        _check_topology(columns, sources, targets, labels, num_junctions)
        self.columns, self.sources, self.targets, self.labels = map(
            torch.from_numpy, (columns, sources, targets, labels)
        )
        self.num_states, self.num_junctions = len(columns), num_junctions
        self.num_arcs = len(sources)
        self.weights = self._checked(torch.zeros(self.num_arcs) if weights is None else weights)

        vector = layout.pack(columns, sources, targets, labels, num_junctions)
        self._layout = torch.from_numpy(vector)
        self._depth = int(vector[3]) - 1
        self._num_columns = int(columns.max(initial=-1)) + 1
        self._holds: Tensor | None = None  # (A,) the self-loops that a duration table replaces

    @classmethod
    def from_dense(cls, log_initial: Tensor, log_transitions: Tensor, log_final: Tensor) -> Self:
        """A plain HMM in which state ``i`` emits column ``i``. ``-inf`` means no arc.

        Args:
            log_initial: ``(S,)``.
            log_transitions: ``(S, S)``, from the row's state to the column's.
            log_final: ``(S,)``.
        """
        parts = [torch.as_tensor(part) for part in (log_initial, log_transitions, log_final)]
        shapes, count = [tuple(part.shape) for part in parts], parts[0].numel()
        if shapes != [(count,), (count, count), (count,)]:
            raise InputError(f"from_dense needs shapes (S,), (S, S) and (S,), not {shapes}.")
        states = np.arange(count)
        sources = np.concatenate([np.full(count, cls.START), states.repeat(count), states])
        targets = np.concatenate([states, np.tile(states, count), np.full(count, cls.END)])
        weights = torch.cat([part.flatten() for part in parts])
        present = weights != -torch.inf
        kept = present.cpu().numpy()
        return cls(states, sources[kept], targets[kept], weights[present])

    @classmethod
    def ctc(cls, labels: Integers, blank: int = 0) -> Self:
        """One item's CTC graph. Label ``i`` is state ``2 i + 1``, whose column it is.

        The arcs that enter that state carry the number ``i``. Without ``log_durations``, the
        partition is minus ``ctc_loss``. With them the self-loops are closed, so that each label
        and each run of blanks is one visit, and the table's limits hold.
        """
        labels = _integers(labels)
        used = set(labels.tolist())
        if blank in used or min(used | {blank}) < 0:
            raise InputError(
                f"CTC labels cannot be negative or the blank, {blank}. Cut off any padding."
            )
        size = len(labels)
        graph = cls.__new__(cls)
        vars(graph).update(vars((_cached_ctc if size <= _CACHED_LABELS else _ctc)(size)))
        columns, vector = np.full(2 * size + 1, blank), graph._layout.numpy().copy()
        columns[1::2] = labels
        vector[layout.HEADER : layout.HEADER + len(columns)] = columns
        weights = np.zeros(graph.num_arcs, np.float32)
        weights[: max(size - 1, 0)][labels[1:] == labels[:-1]] = -np.inf
        graph.columns, graph.weights, graph._layout = map(
            torch.from_numpy, (columns, weights, vector)
        )
        graph._num_columns = max(used | {blank}) + 1
        return graph

    @classmethod
    def union(cls, graphs: Sequence["Graph"], column_offsets: Sequence[int] | None = None) -> Self:
        """The graphs side by side, so that one search and one beam cover them all.

        States and arcs keep their order. ``column_offsets`` are added to each graph's columns.
        """
        total = sum(graph.num_states for graph in graphs)
        states, junctions = 0, 0
        columns, sources, targets = [], [], []
        for graph, offset in zip(graphs, column_offsets or [0] * len(graphs), strict=True):
            number = torch.cat(
                [
                    torch.arange(graph.num_states) + states,
                    torch.arange(graph.num_junctions) + total + junctions,
                    torch.tensor([cls.END, cls.START]),
                ]
            )
            columns.append(graph.columns + offset)
            sources.append(number[graph.sources])
            targets.append(number[graph.targets])
            states += graph.num_states
            junctions += graph.num_junctions
        weights = torch.cat([graph.weights for graph in graphs])
        labels = torch.cat([graph.labels for graph in graphs])
        ends = torch.cat(sources), torch.cat(targets)
        union = cls(torch.cat(columns), *ends, weights, labels, junctions)
        union._holds = held_arcs(graphs)
        return union

    def with_weights(self, weights: Tensor) -> Self:
        """The same topology with other arc weights, ``(A,)``. Nothing is rebuilt."""
        graph = copy.copy(self)
        graph.weights = self._checked(weights)
        return graph

    def to(self, device: torch.device | str) -> Self:
        """A copy whose weights and layout are on ``device``, which saves a transfer per search."""
        graph = self.with_weights(self.weights.to(device))
        graph._layout = self._layout.to(device)
        return graph

    def __repr__(self) -> str:
        return (
            f"Graph({self.num_states} states, {self.num_junctions} junctions, {self.num_arcs} arcs)"
        )

    def _checked(self, weights: Tensor | Sequence[float]) -> Tensor:
        weights = torch.as_tensor(weights)
        if weights.shape != (self.num_arcs,):
            raise InputError(f"{self.num_arcs} arcs, but weights of shape {tuple(weights.shape)}.")
        return weights


def held_arcs(graphs: Sequence[Graph]) -> Tensor | None:
    """Of the graphs' arcs end to end, those that a duration table closes, if there are any."""
    if all(each._holds is None for each in graphs):
        return None
    blank = partial(torch.zeros, dtype=torch.bool)
    return torch.cat([blank(g.num_arcs) if g._holds is None else g._holds for g in graphs])


def _ctc(size: int) -> Graph:
    """The topology for so many labels. Its first arcs skip a blank, as a repeat may not."""
    states = np.arange(2 * size + 1)
    first, last, odd = states[:2], states[-2:], states[1::2]
    sources = np.concatenate([odd[:-1], states[:-1], 0 * first + Graph.START, last, states])
    targets = np.concatenate([odd[1:], states[1:], first, 0 * last + Graph.END, states])
    enters = (targets >= 0) & (targets % 2 == 1) & (sources != targets)
    graph = Graph(0 * states, sources, targets, labels=np.where(enters, targets // 2, -1))
    graph._holds = torch.from_numpy(sources == targets)
    return graph


_cached_ctc = lru_cache(_CACHED_LABELS)(_ctc)


def _integers(values: Integers) -> np.ndarray:
    array = values.cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise InputError("A graph's columns, sources, targets and labels are vectors of integers.")
    return array.astype(np.int64)


def _check_topology(
    columns: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    labels: np.ndarray,
    num_junctions: int,
) -> None:
    if not len(sources) == len(targets) == len(labels):
        raise InputError(
            f"{len(sources)} sources, {len(targets)} targets and {len(labels)} labels: "
            "each arc needs one of each."
        )
    if num_junctions < 0 or (columns < 0).any():
        raise InputError("A graph's columns and num_junctions cannot be negative.")
    count = len(columns) + num_junctions
    for name, nodes, special in (("source", sources, Graph.START), ("target", targets, Graph.END)):
        wrong = np.flatnonzero(((nodes < 0) & (nodes != special)) | (nodes >= count))
        if len(wrong):
            raise InputError(
                f"Arc {wrong[0]} has {name} {nodes[wrong[0]]}, but the graph has "
                f"{len(columns)} states and {num_junctions} junctions."
            )
