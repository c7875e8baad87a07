"""The searches as torch operators, with their gradients and the choice of back end.

They are registered piece by piece because ``torch.library.custom_op`` imports the whole
compiler on its first call, which takes longer than recognising a file.
"""

from typing import Any

import torch
from torch import Tensor

from adaptkit.errors import InputError
from adaptkit.search import gpu, reference
from adaptkit.search.layout import Problem
from adaptkit.search.outputs import Partition, blank_partition, blank_paths
from adaptkit.search.paths import Paths

_GPU_TYPES = ("cuda",)  # ROCm goes by this name too. Other devices search on the CPU.
_FIELDS = len(Problem._fields)
_PROBLEM = (
    "Tensor emissions, Tensor durations, Tensor tails, Tensor weights, Tensor lengths, "
    "Tensor layout, Tensor offsets, SymInt num_nodes, SymInt num_arcs, SymInt depth"
)


def check_lengths(lengths: Tensor, frames: int) -> None:
    """Refuse impossible lengths. This reads the device, so the GPU kernels score NaN."""
    for item, length in enumerate(lengths.tolist()):
        if not 0 <= length <= frames:
            raise InputError(f"Item {item} has length {length}, but there are {frames} frames.")


def _on_gpu(problem: Problem, counts: bool, backend: str) -> bool:
    if backend == "auto" and problem.emissions.device.type in _GPU_TYPES:
        return gpu.usable(problem, counts, required=False)
    return backend == "triton" and gpu.usable(problem, counts, required=True)


def _on_host(problem: Problem) -> Problem:
    parts: list[Any] = [part.cpu() if isinstance(part, Tensor) else part for part in problem]
    return Problem(*parts)


def _best_paths(*arguments: Any) -> tuple[Tensor, ...]:
    problem, (count, beam, backend) = Problem(*arguments[:_FIELDS]), arguments[_FIELDS:]
    exact = beam == torch.inf or backend == "triton"
    if count == 1 and exact and _on_gpu(problem, False, backend):
        from adaptkit.search.gpu import launch

        return tuple(launch.viterbi(problem))
    check_lengths(problem.lengths, problem.emissions.shape[1])
    if count == 1 and backend == "reference":
        return tuple(reference.viterbi(problem))
    from adaptkit.search import cpu

    found = cpu.best_paths(_on_host(problem), count, beam)
    return tuple(part.to(problem.emissions.device) for part in found)


def _partition(*arguments: Any) -> tuple[Tensor, ...]:
    problem, (counts, backend) = Problem(*arguments[:_FIELDS]), arguments[_FIELDS:]
    if _on_gpu(problem, counts, backend):
        from adaptkit.search.gpu import launch

        return tuple(launch.partition(problem, counts))
    check_lengths(problem.lengths, problem.emissions.shape[1])
    from adaptkit.search import cpu

    return tuple(
        part.to(problem.emissions.device) for part in cpu.partition(_on_host(problem), counts)
    )


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    problem = Problem(*inputs[:_FIELDS])
    ctx.shapes = [part.shape for part in problem[:4]]
    ctx.unused = (None,) * (len(inputs) - 4)
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(problem.offsets, *output)


def _scatter(shape: torch.Size, index: Tensor, values: Tensor) -> Tensor:
    """Sum ``values`` into a tensor of ``shape``. Indices out of range must come with zeros."""
    size = shape.numel()
    total = values.new_zeros(size + 1)
    total = total.index_add(0, index.flatten().clamp(0, size), values.flatten())
    return total[:size].view(shape)


def _best_paths_backward(ctx: Any, grad: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
    grads: list[Tensor | None] = [None] * 4
    if grad is None:
        return (*grads, *ctx.unused)
    offsets, *saved = ctx.saved_tensors
    paths, grad = Paths(*saved), grad[..., None]
    emissions, durations, tails, weights = ctx.shapes
    if ctx.needs_input_grad[0] and emissions[2] > 0:
        each = torch.where(paths.columns >= 0, grad, 0).mT
        grads[0] = grad.new_zeros(emissions).scatter_add_(2, paths.columns.clamp(min=0).mT, each)
    if ctx.needs_input_grad[1] or ctx.needs_input_grad[2]:
        lasted, longest = paths.durations, durations[1]
        ends = torch.where(lasted > 0, grad, 0)
        cells = paths.columns * longest + lasted.clamp(1, longest) - 1
        grads[1] = _scatter(durations, cells, ends)
        grads[2] = _scatter(tails, paths.columns, ends * (lasted - longest).clamp(min=0))
    if ctx.needs_input_grad[3]:
        arcs = paths.arcs.flatten(2)
        each = torch.where(arcs >= 0, grad, 0)
        grads[3] = _scatter(weights, arcs + offsets[:, 1, None, None], each)
    return (*grads, *ctx.unused)


def _partition_backward(ctx: Any, grad: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
    if grad is None:
        return (None, None, None, None, *ctx.unused)
    offsets, *saved = ctx.saved_tensors
    counts = Partition(*saved)
    # An item with no path has no gradient, even if its loss sends back inf or NaN.
    grad = torch.where(counts.score == -torch.inf, 0, grad)[:, None]
    needed = ctx.needs_input_grad

    def by_arc() -> Tensor:
        arcs = offsets[:, 1:] + torch.arange(counts.arcs.shape[1], device=grad.device)
        return _scatter(ctx.shapes[3], arcs, grad * counts.arcs)

    return (
        grad[..., None] * counts.emissions if needed[0] else None,
        (grad[..., None] * counts.durations).sum(0) if needed[1] else None,
        (grad * counts.tails).sum(0) if needed[2] else None,
        by_arc() if needed[3] else None,
        *ctx.unused,
    )


_library = torch.library.Library("adaptkit", "DEF")


def _register(name: str, options: str, outputs: int, run: Any, blank: Any, backward: Any) -> Any:
    def fake(*arguments: Any) -> tuple[Tensor, ...]:
        return tuple(blank(Problem(*arguments[:_FIELDS]), arguments[_FIELDS]))

    _library.define(f"{name}({_PROBLEM}, {options}) -> ({', '.join(['Tensor'] * outputs)})")
    _library.impl(name, run, "CompositeExplicitAutograd")
    operator = getattr(torch.ops.adaptkit, name).default
    torch.library.register_fake(operator, fake, lib=_library)
    torch.library.register_autograd(operator, backward, setup_context=_save, lib=_library)
    return operator


best_paths = _register(
    "best_paths",
    "int count, float beam, str backend",
    len(Paths._fields),
    _best_paths,
    blank_paths,
    _best_paths_backward,
)
partition = _register(
    "partition",
    "bool counts, str backend",
    len(Partition._fields),
    _partition,
    blank_partition,
    _partition_backward,
)
