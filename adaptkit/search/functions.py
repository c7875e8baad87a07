"""The searches: best path, N best word strings, and the sum over all paths."""

from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from adaptkit.devices import upload
from adaptkit.errors import InputError
from adaptkit.search import ops, reference
from adaptkit.search.graph import Graph, held_arcs
from adaptkit.search.layout import Problem
from adaptkit.search.paths import Paths

Graphs = Graph | Sequence[Graph]
Lengths = Tensor | Sequence[int] | None

BACKENDS = ("auto", "reference", "numba", "triton")


def viterbi(
    log_emissions: Tensor,
    graph: Graphs,
    lengths: Lengths = None,
    log_durations: Tensor | None = None,
    backend: str = "auto",
    *,
    log_tails: Tensor | None = None,
    beam: float | None = None,
) -> Paths:
    """Find each item's best path, in time ``O(T (S D + A))`` and memory ``O(T S)``.

    A visit of ``d`` frames to a state of column ``p`` scores its emissions plus
    ``log_durations[p, d - 1]``. The gradient of the score is the path's count of each emission,
    duration and arc. An item with no path scores ``-inf`` and has zero gradient; one that meets
    a NaN scores NaN. Scores are float64 for float64 emissions, and float32 otherwise.

    Args:
        log_emissions: ``(B, T, P)``. Its device is the results' device.
        graph: One graph, or one for each item.
        lengths: ``(B,)`` integers; ``T`` by default. What the padding holds is ignored.
        log_durations: ``(P, D)``. By default every visit lasts one frame, as in a plain HMM.
        backend: ``reference``, ``numba``, ``triton``, or ``auto`` to pick by device.
        log_tails: ``(P,)``. Lets a visit outlast ``D``: it scores ``log_durations[p, D - 1]``
            plus ``log_tails[p]`` for each further frame.
        beam: Drop partial paths that fall this far behind the best, so that time and memory
            follow the number that survive. The beam widens by itself if it loses every path.
            Only ``numba`` prunes, so ``auto`` then takes it on every device.
    """
    if beam is not None and not beam > 0:
        raise InputError(f"beam must be positive, not {beam}.")
    problem = _problem(log_emissions, graph, lengths, log_durations, log_tails, backend)
    found = ops.best_paths(*problem, 1, torch.inf if beam is None else float(beam), backend)
    return Paths(*[part.squeeze(1) for part in found])


def nbest(
    log_emissions: Tensor,
    graph: Graphs,
    lengths: Lengths = None,
    log_durations: Tensor | None = None,
    backend: str = "auto",
    *,
    count: int,
    log_tails: Tensor | None = None,
) -> Paths:
    """Find the best path of each of the ``count`` best label strings, exactly and best first.

    Arguments and gradients are those of :func:`viterbi`. Results have the leading shape
    ``(B, count)``, with score ``-inf`` where the graph has no more strings. Beyond the first
    string this is a best-first search, which always runs on the CPU.
    """
    if count < 1:
        raise InputError(f"count must be at least 1, not {count}.")
    problem = _problem(log_emissions, graph, lengths, log_durations, log_tails, backend)
    return Paths(*ops.best_paths(*problem, count, torch.inf, backend))


def log_partition(
    log_emissions: Tensor,
    graph: Graphs,
    lengths: Lengths = None,
    log_durations: Tensor | None = None,
    backend: str = "auto",
    *,
    log_tails: Tensor | None = None,
) -> Tensor:
    """The log of the sum over all paths, ``(B,)``. Arguments are those of :func:`viterbi`.

    Its gradient is the posterior count of each emission, duration and arc. Only the
    ``reference`` back end has second derivatives.
    """
    problem = _problem(log_emissions, graph, lengths, log_durations, log_tails, backend)
    if backend == "reference":
        ops.check_lengths(problem.lengths, problem.emissions.shape[1])
        return reference.log_partition(problem)
    scored = (problem.emissions, problem.durations, problem.tails, problem.weights)
    counts = torch.is_grad_enabled() and any(part.requires_grad for part in scored)
    return ops.partition(*problem, counts, backend)[0]


def _problem(
    emissions: Tensor,
    graph: Graphs,
    lengths: Lengths,
    durations: Tensor | None,
    tails: Tensor | None,
    backend: str,
) -> Problem:
    """Check the arguments' shapes and bring them to one device and type."""
    if backend not in BACKENDS:
        raise InputError(f"Unknown backend {backend!r}. Choose from {', '.join(BACKENDS)}.")
    if emissions.dim() != 3 or not emissions.is_floating_point():
        raise InputError(
            "log_emissions must be floating point with shape (batch, frames, columns), "
            f"not {emissions.dtype} with shape {tuple(emissions.shape)}."
        )
    batch, frames, width = emissions.shape
    device = emissions.device
    dtype = torch.float64 if emissions.dtype == torch.float64 else torch.float32

    def moved(values: Tensor, dtype: torch.dtype = dtype) -> Tensor:
        if values.dtype == dtype and values.device == device:
            return values.contiguous()
        return upload(values, device, dtype).contiguous()

    lengths = torch.full((batch,), frames, device=device) if lengths is None else lengths
    lengths = torch.as_tensor(lengths)
    if lengths.shape != (batch,) or (batch and lengths.is_floating_point()):
        raise InputError(f"lengths must be {batch} integers, one for each item.")
    # The GPU kernels cannot raise an error, but lengths that are still on the host can be read.
    readable = type(lengths) is Tensor and lengths.is_cpu and not torch.compiler.is_compiling()
    if readable and not emissions.is_cpu:
        ops.check_lengths(lengths, frames)
    timed = durations is not None or tails is not None
    durations = emissions.new_zeros(width, 1) if durations is None else durations
    if durations.dim() != 2 or durations.shape[0] != width or durations.shape[1] < 1:
        raise InputError(f"log_durations must be ({width}, D), not {tuple(durations.shape)}.")
    tails = emissions.new_full((width,), -torch.inf) if tails is None else tails
    if tails.shape != (width,):
        raise InputError(f"log_tails must be ({width},), not {tuple(tails.shape)}.")

    if isinstance(graph, Graph):
        graphs, layout, weights = [graph], graph._layout, graph.weights
        offsets = torch.zeros(batch, 2, dtype=torch.int64, device=device)
    else:
        graphs = list(graph)
        if len(graphs) != batch or not graphs:
            raise InputError(f"{batch} items, but {len(graphs)} graphs. Give one, or one for each.")
        layout = torch.cat([each._layout for each in graphs])
        weights = torch.cat([each.weights for each in graphs])
        starts = accumulate([0] + [len(each._layout) for each in graphs[:-1]])
        first_arcs = accumulate([0] + [each.num_arcs for each in graphs[:-1]])
        offsets = torch.tensor(list(zip(starts, first_arcs, strict=True)))
    if timed and (held := held_arcs(graphs)) is not None:
        weights = weights.masked_fill(upload(held, weights.device), -torch.inf)
    needed = max(each._num_columns for each in graphs)
    if needed > width:
        raise InputError(f"The graph uses {needed} columns, but log_emissions has {width}.")
    return Problem(
        moved(emissions),
        moved(durations),
        moved(tails),
        moved(weights),
        moved(lengths, torch.int64),
        moved(layout, torch.int32),
        moved(offsets, torch.int64),
        max(each.num_states + each.num_junctions + 2 for each in graphs),
        max(each.num_arcs for each in graphs),
        max(each._depth for each in graphs),
    )
