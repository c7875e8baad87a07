"""Forward-backward on one richly connected plain HMM, by multiplying scaled probabilities.

Each of a vector's lanes holds an item, and an arc costs one multiplication where the general
kernel takes an exponential. No probability may fall below a floor, so the result is an upper
bound. The backward pass tells how much the floor can have added. An item for which that could
matter is left to the general kernel.
"""

from typing import NamedTuple

import numpy as np
import torch

from adaptkit.search.cpu.compiling import inline, kernel
from adaptkit.search.cpu.memory import check_memory, pointers
from adaptkit.search.cpu.simd import (
    LANES,
    Vector,
    exp,
    load,
    maximum,
    multiply_add,
    splat,
    store,
    where,
)
from adaptkit.search.cpu.threads import share_out
from adaptkit.search.layout import Problem, unpack
from adaptkit.search.outputs import Partition

_FLOOR = 1e-26  # Just above where the vector exponential gives 0.
# With less, the general kernel is as quick.
_FEWEST_ITEMS, _FEWEST_ARCS_PER_STATE = 6, 4
# The log weights of the arcs may span this much.
_WIDEST_WEIGHTS = 40.0


class _Model(NamedTuple):
    """Arcs between states are sorted by target, and have probabilities of at most 1."""

    states: int
    columns: np.ndarray
    offsets: np.ndarray
    sources: np.ndarray
    transitions: np.ndarray
    initial: np.ndarray
    final: np.ndarray


class _Group(NamedTuple):
    """Up to 16 items. The arrays from ``emitted`` on have a lane for each as their last axis."""

    size: int
    frames: int
    width: int
    counts: bool
    emissions: np.ndarray
    posteriors: np.ndarray
    starts: np.ndarray  # (size,) where each item begins in those two
    lengths: np.ndarray  # (16,) as floats
    emitted: np.ndarray  # (frames, S)
    alphas: np.ndarray  # (frames, S), each frame's summing to 1
    betas: np.ndarray  # (2, S)
    occupied: np.ndarray  # (S,) one frame's posteriors
    peaks: np.ndarray  # (frames,) what was taken from the log emissions
    totals: np.ndarray  # (frames,) what the alphas were divided by
    ending: np.ndarray  # (1,) the probability of ending after the last frame
    doubt: np.ndarray  # (1,) the most that the floor added, as a share of the result
    taken: np.ndarray  # (arcs + 2 S,) the counts of the arcs, then of beginning and of ending


def sum_products(problem: Problem, result: Partition) -> np.ndarray:
    """Fill in the items that this method suits, and give the numbers of the others."""
    lengths, layout = problem.lengths.numpy(), problem.layout.numpy()
    left = np.ones(len(lengths), bool)
    if (
        len(lengths) < _FEWEST_ITEMS
        or problem.offsets.any()
        or problem.num_arcs < (_FEWEST_ARCS_PER_STATE + 2) * layout[0]
        or problem.num_nodes != layout[0] + 2
        or problem.durations.shape[1] > 1
        or problem.durations.any()
        or not problem.tails.isneginf().all()
    ):
        return np.flatnonzero(left)
    graph, weights = unpack(layout, 0), problem.weights.detach().numpy()
    states, top = len(graph.columns), weights.max()
    if not (np.isfinite(top) and weights.min() >= top - _WIDEST_WEIGHTS):
        return np.flatnonzero(left)
    sources, targets, shares = graph.sources, graph.targets, np.exp(weights - top)
    inner = graph.in_arcs[((sources < states) & (targets < states))[graph.in_arcs]]
    opening = np.flatnonzero((sources == states) & (targets < states))
    closing = np.flatnonzero((sources < states) & (targets > states))
    edges = [(opening, targets[opening]), (closing, sources[closing])]
    initial, final = (np.bincount(s, shares[a], states).astype(shares.dtype) for a, s in edges)
    offsets = np.searchsorted(targets[inner], np.arange(states + 1))
    model = _Model(states, graph.columns, offsets, sources[inner], shares[inner], initial, final)

    def work(items: np.ndarray) -> None:
        items = items[lengths[items] > 0]
        for first in range(0, len(items), LANES):
            own = items[first : first + LANES]
            group = _group(problem, result, model, own)
            _multiply(model, group)
            for lane, item in enumerate(own.tolist()):
                if not group.doubt[lane] < np.finfo(weights.dtype).eps:
                    result.emissions[item : item + 1] = 0
                    continue
                left[item], size = False, lengths[item]
                scales = np.log([*group.totals[:size, lane], group.ending[lane]], dtype=float)
                peaks = group.peaks[:size, lane].sum(dtype=float)
                result.score[item] = scales.sum() + peaks + (size + 1) * float(top)
                if group.counts:
                    arcs, taken = result.arcs[item].numpy(), group.taken[:, lane]
                    arcs[inner] = taken[: len(inner)] * shares[inner]
                    for (numbers, own_states), sums in zip(
                        edges, taken[len(inner) :].reshape(2, -1), strict=True
                    ):
                        arcs[numbers] = sums[own_states] * shares[numbers]
                    visits = np.bincount(targets, arcs, states + 2)[:states]
                    visits = np.bincount(graph.columns, visits, group.width)
                    result.durations[item, :, 0] = torch.from_numpy(visits)

    share_out(work, lengths * len(inner) // LANES)
    return np.flatnonzero(left)


def _group(problem: Problem, result: Partition, model: _Model, items: np.ndarray) -> _Group:
    emissions, lengths = problem.emissions.detach().numpy(), problem.lengths.numpy()[items]
    frames, states, width = int(lengths.max()), model.states, emissions.shape[2]
    check_memory(2 * frames * states * LANES * emissions.itemsize, "Split the input.")

    def lanes(*shape: int) -> np.ndarray:
        return problem.emissions.new_empty(*shape, LANES).numpy()  # torch aligns them.

    taken = lanes(len(model.sources) + 2 * states)
    taken.fill(0)
    return _Group(
        size=len(items),
        frames=frames,
        width=width,
        counts=len(result.emissions) > 0,
        emissions=emissions,
        posteriors=result.emissions.numpy(),
        starts=items * emissions.shape[1] * width,
        lengths=np.pad(lengths, (0, LANES - len(items))).astype(emissions.dtype),
        emitted=lanes(frames, states),
        alphas=lanes(frames, states),
        betas=lanes(2, states),
        occupied=lanes(states),
        peaks=lanes(frames),
        totals=lanes(frames),
        ending=lanes(),
        doubt=lanes(),
        taken=taken,
    )


@kernel
def _multiply(model: _Model, group: _Group) -> None:
    own_model, own_group = pointers(model), pointers(group)
    _forward(own_model, own_group)
    _backward(own_model, own_group)


@inline
def _forward(model: _Model, group: _Group) -> None:
    row, lengths = model.states * LANES, load(group.lengths, 0)
    zero = 0 * lengths
    ending = broken = zero
    for t in range(group.frames):
        emitted, alphas = group.emitted + t * row, group.alphas + t * row
        peak = zero - np.inf
        for state in range(model.states):
            cell = group.emissions + (t * group.width + model.columns[state])
            for lane in range(group.size):
                emitted[state * LANES + lane] = cell[group.starts[lane]]
        for place in range(0, row, LANES):
            scores = where(lengths > t, load(emitted, place), 0)
            store(emitted, place, scores)
            peak, broken = maximum(scores, peak), where(np.inf > scores, broken, np.inf)
        total = leaving = zero
        for state in range(model.states):
            entering = zero + model.initial[state] if t == 0 else _entering(model, alphas, state)
            emission = maximum(exp(load(emitted, state * LANES) - peak), _FLOOR)
            alpha = maximum(entering * emission, _FLOOR)
            store(emitted, state * LANES, emission)
            store(alphas, state * LANES, alpha)
            total, leaving = total + alpha, leaving + alpha * model.final[state]
        scale = 1 / total
        for place in range(0, row, LANES):
            store(alphas, place, load(alphas, place) * scale)
        ending, broken = where(lengths > t, leaving * scale, ending), broken + (peak - peak)
        store(group.peaks, t * LANES, peak)
        store(group.totals, t * LANES, total)
    store(group.ending, 0, ending)
    store(group.doubt, 0, broken)


@inline
def _entering(model: _Model, alphas: np.ndarray, state: int) -> Vector:
    earlier, first, end = (
        alphas + -model.states * LANES,
        model.offsets[state],
        model.offsets[state + 1],
    )
    even = odd = splat(model.initial[0]) * 0  # Two sums, so that neither waits for the other.
    for arc in range(first, end):
        alpha = load(earlier, model.sources[arc] * LANES)
        even, odd = odd, multiply_add(alpha, splat(model.transitions[arc]), even)
    return even + odd


@inline
def _backward(model: _Model, group: _Group) -> None:
    """``betas`` are scaled so that each frame's posteriors, ``alphas * betas``, sum to 1."""
    row, lengths, doubt = model.states * LANES, load(group.lengths, 0), load(group.doubt, 0)
    zero, betas, earlier = 0 * lengths, group.betas, group.betas + row
    beginning = group.taken + model.offsets[model.states] * LANES
    for place in range(0, row, LANES):
        store(betas, place, 0)
    for t in range(group.frames - 1, -1, -1):
        emitted, alphas = group.emitted + t * row, group.alphas + t * row
        before, total = alphas + -row, zero
        last = where(lengths > t + 1, 0, where(lengths > t, 1 / load(group.ending, 0), 0))
        for state in range(model.states):
            place = state * LANES
            beta = maximum(load(betas, place) + last * model.final[state], _FLOOR)
            total += beta * load(alphas, place)
            store(betas, place, beta)
            store(earlier, place, 0)
            store(beginning, row + place, load(beginning, row + place) + last * load(alphas, place))
        scale, share = where(lengths > t, 1 / total, 0), 1 / load(group.totals, t * LANES)
        doubt += where(lengths > t, where(total > 0.5, 0 * total, np.inf), 0)
        for state in range(model.states):
            place = state * LANES
            beta = load(betas, place) * scale
            doubt += _FLOOR * beta * share
            onward, posterior = beta * share * load(emitted, place), beta * load(alphas, place)
            store(group.occupied, place, where(posterior > 1e-18, posterior, 0))
            if t == 0:
                store(beginning, place, onward)
                continue
            for arc in range(model.offsets[state], model.offsets[state + 1]):
                source, weight = model.sources[arc] * LANES, splat(model.transitions[arc])
                store(earlier, source, multiply_add(onward, weight, load(earlier, source)))
                count = multiply_add(onward, load(before, source), load(group.taken, arc * LANES))
                store(group.taken, arc * LANES, count)
        for lane in range(group.size if group.counts else 0):
            frame = group.posteriors + (group.starts[lane] + t * group.width)
            for state in range(model.states):
                frame[model.columns[state]] += group.occupied[state * LANES + lane]
        betas, earlier = earlier, betas
    store(group.doubt, 0, doubt)
