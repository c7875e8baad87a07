"""Allocating for the kernels and launching them. Nothing here reads the device."""

from typing import Any

import torch
from torch import Tensor
from triton.runtime import JITFunction

from adaptkit.search.gpu.backtrace import backtrace
from adaptkit.search.gpu.backward import backward
from adaptkit.search.gpu.forward import forward
from adaptkit.search.layout import HEADER, Problem
from adaptkit.search.outputs import Partition, blank_partition, blank_paths
from adaptkit.search.paths import Paths

# Triton settles this from TRITON_INTERPRET when a kernel is defined.
INTERPRETED = not isinstance(forward, JITFunction)

Tensors = tuple[Tensor, ...]


def block_size(problem: Problem) -> int:
    """How many threads search an item. Sizes are few, since each is compiled on first use."""
    return 128 if problem.num_nodes <= 128 else 512


def viterbi(problem: Problem) -> Paths:
    """Each item's best path, with the leading shape ``(B, 1)``."""
    problem, paths = _contiguous(problem), blank_paths(problem, 1)
    batch, frames, _ = problem.emissions.shape
    pointers = tuple(
        problem.layout.new_empty(batch, rows, problem.num_nodes)
        for rows in (frames + 1, frames + 1, 2)
    )
    _forward(problem, _model(problem), paths.score, pointers, keep=False)
    tensors = _graphs(problem), pointers, problem.lengths, tuple(paths)
    _launch(backtrace, problem, *tensors, frames, problem.num_nodes, problem.depth, BLOCK=64)
    return paths


def partition(problem: Problem, counts: bool) -> Partition:
    """Each item's log partition, and its gradient if ``counts``."""
    problem, result = _contiguous(problem), blank_partition(problem, counts)
    model = _model(problem)
    trellis = _forward(problem, model, result.score, None, keep=counts)
    if not counts:
        return result
    (batch, frames, width), longest = problem.emissions.shape, problem.durations.shape[1]
    nodes, zeros = problem.num_nodes, problem.emissions.new_zeros
    occupancy = zeros(batch, frames, nodes)
    ended = zeros(batch, longest + 2, nodes, dtype=torch.float64)
    taken = zeros(batch, problem.num_arcs, dtype=torch.float64)
    _launch(
        backward,
        problem,
        *(model, _graphs(problem), trellis, (occupancy, ended, taken)),
        *(zeros(batch, 2, longest + 1, nodes), problem.lengths, result.score),
        *(frames, width, longest, nodes, problem.num_arcs),
        BLOCK=block_size(problem),
    )
    result.arcs.copy_(taken)
    if not width:
        return result

    # States that share a column are summed by torch, which can be asked to be deterministic.
    columns = _columns(problem)[:, None]
    occupancy /= occupancy.sum(2, keepdim=True).clamp(min=torch.finfo(occupancy.dtype).tiny)
    result.emissions.scatter_add_(2, columns.expand_as(occupancy), occupancy)
    ended = ended.new_zeros(batch, longest + 2, width).scatter_add_(
        2, columns.expand_as(ended), ended
    )
    ended[:, longest - 1] += ended[:, longest]
    result.durations.copy_(ended[:, :longest].mT)
    result.tails.copy_(ended[:, -1])
    return result


def _contiguous(problem: Problem) -> Problem:
    parts: list[Any] = [part.contiguous() if isinstance(part, Tensor) else part for part in problem]
    return Problem(*parts)


def _model(problem: Problem) -> Tensors:
    # Neighbouring threads read the same duration of neighbouring columns.
    return problem.durations.T.contiguous(), problem.tails


def _graphs(problem: Problem) -> Tensors:
    return problem.weights, problem.layout, problem.offsets


def _forward(
    problem: Problem, model: Tensors, scores: Tensor, pointers: Tensors | None, keep: bool
) -> Tensors:
    """Run the forward pass. Its trellis is a short ring unless ``keep`` asks for every frame."""
    emissions, durations, tails = problem[:3]
    (batch, frames, width), longest = emissions.shape, durations.shape[1]
    ring = max(2, 1 << (longest - 1).bit_length())
    rows, wrap = (frames + 1, -1) if keep or frames < ring else (ring, ring - 1)
    trellis = tuple(emissions.new_empty(batch, rows, problem.num_nodes) for _ in range(4))
    padding = torch.arange(frames, device=emissions.device) >= problem.lengths[:, None]
    defined = ((emissions < torch.inf) | padding[..., None]).all(1)
    defined &= (durations < torch.inf).all(1) & (tails < torch.inf)
    unused = (problem.layout.new_empty(1),) * 3
    _launch(
        forward,
        problem,
        *(emissions, model, _graphs(problem), trellis, pointers or unused),
        *(problem.lengths, defined.int(), scores),
        *(frames, width, longest, problem.num_nodes, rows, wrap),
        BEST=pointers is not None,
        BLOCK=block_size(problem),
    )
    return trellis


def _columns(problem: Problem) -> Tensor:
    """``(B, N)``: each state's column. The other nodes count nothing, and are spread about."""
    header = problem.offsets[:, :1]
    node = torch.arange(problem.num_nodes, device=header.device)
    real = node < problem.layout[header]
    columns = problem.layout[torch.where(real, header + HEADER + node, 0)]
    return torch.where(real, columns, node % problem.emissions.shape[2])


def _launch(kernel: Any, problem: Problem, *arguments: Any, **constants: int) -> None:
    if torch.version.hip:
        options = {"num_warps": constants["BLOCK"] // 64}
    else:
        # Left alone, the assembler spills registers to fit more programs than a batch has.
        options = {"num_warps": constants["BLOCK"] // 32, "maxnreg": 128}
    # Triton launches on the current device, whatever the tensors'. One stage turns off software
    # pipelining, whose prefetches could run ahead of a barrier.
    with torch.cuda.device_of(problem.emissions):
        kernel[(len(problem.emissions),)](*arguments, **constants, **options, num_stages=1)
