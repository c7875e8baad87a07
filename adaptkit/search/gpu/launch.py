"""Allocating for the kernels and launching them. Nothing here reads the device."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from triton.runtime import JITFunction

from adaptkit import devices
from adaptkit.search.gpu import spread
from adaptkit.search.gpu.arranging import arrange
from adaptkit.search.gpu.backtrace import backtrace
from adaptkit.search.gpu.backward import backward
from adaptkit.search.gpu.forward import forward
from adaptkit.search.layout import HEADER, Problem
from adaptkit.search.outputs import Partition, blank_partition, blank_paths
from adaptkit.search.paths import Paths

# Triton settles this from TRITON_INTERPRET when a kernel is defined.
INTERPRETED = not isinstance(forward, JITFunction)

Tensors = tuple[Tensor, ...]

# Block sizes are few, since each is compiled on first use.
_SMALL, _LARGE = 128, 512
# On an H100, one program takes about so many arcs in the time of a launch.
_LAUNCH_ARCS = 48_000
_MEMORY_SHARE = 0.25


class Grid(NamedTuple):
    """The threads of a program, and the programs that search one item."""

    block: int
    parts: int = 1


def choose_grid(problem: Problem, items: int) -> Grid:
    """Spread large graphs if ``items`` at a time would leave most of the device idle."""
    gpu = devices.capacity(problem.emissions.device)
    # A node costs as much as two arcs, and half an arc more for each duration.
    arcs = problem.num_arcs + problem.num_nodes * (2 + problem.durations.shape[1] // 2)
    worth = arcs >= _LAUNCH_ARCS * problem.depth
    if gpu is None or not worth or 2 * items > gpu.multiprocessors:
        return Grid(_SMALL if problem.num_nodes <= _SMALL else _LARGE)
    room = gpu.multiprocessors * (_LARGE // _SMALL) // max(items, 1)
    return Grid(_SMALL, min(-(-problem.num_nodes // _SMALL), room, _SMALL))


def items_at_once(problem: Problem, counts: bool) -> int:
    """How many items' workspaces fit in a quarter of the device's memory. It may be none."""
    (batch, frames, _), longest = problem.emissions.shape, problem.durations.shape[1]
    if (gpu := devices.capacity(problem.emissions.device)) is None:
        return max(batch, 1)
    size = problem.emissions.element_size()
    # For each node: the trellis and the occupancy, or the back-pointers; then rings and counts.
    each = (5 * size if counts else 8) * (frames + 1) + (10 * size + 8) * (longest + 2) + 24
    item = each * problem.num_nodes + 8 * problem.num_arcs * counts
    return min(int(_MEMORY_SHARE * gpu.memory) // item, max(batch, 1))


def viterbi(problem: Problem, grid: Grid | None = None) -> Paths:
    """Each item's best path, with the leading shape ``(B, 1)``."""
    paths = blank_paths(problem, 1)
    for rows, part, own in _parts(problem, False, grid):
        _viterbi(part, Paths(*(each[rows] for each in paths)), own)
    return paths


def partition(problem: Problem, counts: bool, grid: Grid | None = None) -> Partition:
    """Each item's log partition, and its gradient if ``counts``."""
    result = blank_partition(problem, counts)
    for rows, part, own in _parts(problem, counts, grid):
        _partition(part, Partition(*(each[rows] for each in result)), counts, own)
    return result


def _parts(
    problem: Problem, counts: bool, grid: Grid | None
) -> Iterator[tuple[slice, Problem, Grid]]:
    parts: list[Any] = [part.contiguous() if isinstance(part, Tensor) else part for part in problem]
    problem, size = Problem(*parts), max(items_at_once(problem, counts), 1)
    for first in range(0, len(problem.emissions), size):
        rows = slice(first, first + size)
        own = {name: getattr(problem, name)[rows] for name in ("emissions", "lengths", "offsets")}
        yield rows, problem._replace(**own), grid or choose_grid(problem, size)


def _viterbi(problem: Problem, paths: Paths, grid: Grid) -> None:
    batch, frames, _ = problem.emissions.shape
    pointers = tuple(
        problem.layout.new_empty(batch, rows, problem.num_nodes)
        for rows in (frames + 1, frames + 1, 2)
    )
    _forward(problem, _model(problem), paths.score, pointers, False, grid)
    tensors = _graphs(problem), pointers, problem.lengths, tuple(paths)
    _launch(backtrace, problem, 1, *tensors, frames, problem.num_nodes, problem.depth, BLOCK=64)


def _partition(problem: Problem, result: Partition, counts: bool, grid: Grid) -> None:
    model = _model(problem)
    trellis = _forward(problem, model, result.score, None, counts, grid)
    if not counts:
        return
    (batch, frames, width), longest = problem.emissions.shape, problem.durations.shape[1]
    nodes, zeros = problem.num_nodes, problem.emissions.new_zeros
    occupancy = zeros(batch, frames, nodes)
    ended = zeros(batch, longest + 2, nodes, dtype=torch.float64)
    taken = zeros(batch, problem.num_arcs, dtype=torch.float64)
    arguments = (
        *(model, _graphs(problem), _plan(problem, grid, True), trellis, (occupancy, ended, taken)),
        *(zeros(batch, 2, longest + 1, nodes), problem.lengths, result.score),
        *(frames, width, longest, nodes, problem.num_arcs),
    )
    if grid.parts == 1:
        _launch(backward, problem, 1, *arguments, BLOCK=grid.block)
    else:
        totals = zeros(batch, 2, grid.parts)
        run = partial(_launch, spread.backward_stage, problem, grid.parts, *arguments, totals)
        for t, stage in _backward_stages(frames, problem.depth):
            run(t, stage, BLOCK=grid.block)
    result.arcs.copy_(taken)
    if not width:
        return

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


def _model(problem: Problem) -> Tensors:
    # Neighbouring threads read the same duration of neighbouring columns.
    return problem.durations.T.contiguous(), problem.tails


def _graphs(problem: Problem) -> Tensors:
    return problem.weights, problem.layout, problem.offsets


def _plan(problem: Problem, grid: Grid, outgoing: bool) -> Tensors:
    arcs, nodes, integers = len(problem.weights), problem.num_nodes, problem.layout.new_empty
    plan = integers(arcs), problem.weights.new_empty(arcs), integers(len(problem.lengths), 4, nodes)
    _launch(arrange, problem, 1, _graphs(problem), plan, nodes, int(outgoing), BLOCK=grid.block)
    return plan


def _forward(
    problem: Problem,
    model: Tensors,
    scores: Tensor,
    pointers: Tensors | None,
    keep: bool,
    grid: Grid,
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
    arguments = (
        *(emissions, model, _graphs(problem), _plan(problem, grid, False), trellis),
        *(pointers or unused, problem.lengths, defined.int(), scores),
        *(frames, width, longest, problem.num_nodes, rows, wrap),
    )
    constants = {"BEST": pointers is not None, "BLOCK": grid.block}
    if grid.parts == 1:
        _launch(forward, problem, 1, *arguments, **constants)
        return trellis
    shifted = emissions.new_zeros(batch, dtype=torch.float64)
    carried = emissions.new_empty(batch, 2, grid.parts), shifted, problem.layout.new_empty(batch)
    for t, stage in _forward_stages(frames, problem.depth):
        _launch(
            spread.forward_stage, problem, grid.parts, *arguments, carried, t, stage, **constants
        )
    return trellis


def _forward_stages(frames: int, depth: int) -> Iterator[tuple[int, int]]:
    yield 0, spread.BEGIN.value
    for t in range(frames + 1):
        yield from ((t, level) for level in range(1, depth))
        yield (t, spread.STATES.value) if t < frames else (0, spread.FINISH.value)


def _backward_stages(frames: int, depth: int) -> Iterator[tuple[int, int]]:
    yield 0, spread.BEGIN.value
    for t in range(frames, -1, -1):
        yield from ((t, below) for below in range(1, depth))
        yield t, spread.STATES.value if t else depth


def _columns(problem: Problem) -> Tensor:
    """``(B, N)``: each state's column. The other nodes count nothing, and are spread about."""
    header = problem.offsets[:, :1]
    node = torch.arange(problem.num_nodes, device=header.device)
    real = node < problem.layout[header]
    columns = problem.layout[torch.where(real, header + HEADER + node, 0)]
    return torch.where(real, columns, node % problem.emissions.shape[2])


def _launch(kernel: Any, problem: Problem, parts: int, *arguments: Any, **constants: int) -> None:
    if torch.version.hip:
        options = {"num_warps": constants["BLOCK"] // 64}
    else:
        # Left alone, the assembler spills registers to fit more programs than a batch has.
        options = {"num_warps": constants["BLOCK"] // 32, "maxnreg": 128}
    # Triton launches on the current device, whatever the tensors'. One stage turns off software
    # pipelining, whose prefetches could run ahead of a barrier.
    with torch.cuda.device_of(problem.emissions):
        kernel[len(problem.emissions), parts](*arguments, **constants, **options, num_stages=1)
