"""Running the pruned pass over a batch, and keeping what lies near each item's best path."""

import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from adaptkit.errors import InputError
from adaptkit.search.automaton import Automaton
from adaptkit.search.cpu.compiling import kernel, larger
from adaptkit.search.cpu.memory import check_memory
from adaptkit.search.cpu.simd import LANES
from adaptkit.search.cpu.threads import share_out
from adaptkit.search.graph import Graph
from adaptkit.search.tree.acoustic_look_ahead import stages_of
from adaptkit.search.tree.chains import Chains, chains_of
from adaptkit.search.tree.look_ahead import Ranked, empty_tables, rank_arcs
from adaptkit.search.tree.space import DONE, NEEDS_SLOTS, UNDEFINED, Space, Task, new_space
from adaptkit.search.tree.tokens import pass_tokens

_FEWEST_SLOTS, _LINKS_PER_FRAME = 1 << 12, 256
# A pass that loses every path is repeated with twice the beam and tokens, up to this many times.
_WIDENINGS = 3
# A path that always loses its token to another has no end to be judged by. It is taken to trail by
# this much more, in the automaton's units, so that a wide enough lattice still misses nothing.
_DEAD_END = 20.0
_WIDEST = np.finfo(np.float32).max
_BY_LINK = ("sources", "labels", "targets", "firsts", "ends", "slacks")


class Pruning(NamedTuple):
    """How much a pass keeps.

    Attributes:
        beam: Paths this far behind a frame's best are dropped.
        max_tokens: The beam narrows while more tokens than this are alive.
        lattice_beam: Whole paths this far behind the best are left out of the lattice.
    """

    beam: float = math.inf
    max_tokens: int = 1 << 62
    lattice_beam: float = math.inf


class Lattice(NamedTuple):
    """The labels on the paths that survived, with one entry for each time that one was heard.

    Attributes:
        score: The best path's; ``-inf`` if there is none, and NaN if the emissions hold one.
        sources: The automaton's state before each label.
        labels: The label.
        targets: The state after it.
        firsts: The frame at which its path last left a junction.
        ends: The frame after its last.
        slacks: How far the best whole path through it trails the best of all.
        finals: The states in which paths end.
        final_slacks: As ``slacks``, for those.
        tokens: How many were alive in the average frame.
    """

    score: float
    sources: np.ndarray
    labels: np.ndarray
    targets: np.ndarray
    firsts: np.ndarray
    ends: np.ndarray
    slacks: np.ndarray
    finals: np.ndarray
    final_slacks: np.ndarray
    tokens: float

    def within(self, beam: float) -> Self:
        """The part that a narrower ``lattice_beam`` would have kept."""
        kept, ending = self.slacks <= beam, self.final_slacks <= beam
        links = {name: getattr(self, name)[kept] for name in _BY_LINK}
        return self._replace(
            **links, finals=self.finals[ending], final_slacks=self.final_slacks[ending]
        )


class TreeSearch:
    """A graph whose labels an automaton weighs, without the two ever being expanded into one.

    The graph is meant to be a prefix tree, with each label on the arc that leads from a leaf back
    to a junction, and those arcs in depth-first order. Any graph whose labelled arcs lead to
    junctions gives right answers. The search runs on the CPU, in float32, without gradients.

    Args:
        graph: An arc of weight 0 inside a chain of states keeps that weight.
        automaton: Weighs the graph's labels.
        positions: For each column, which state of its unit it scores, counting from 0. A unit's
            columns should lie side by side, in that order. This only guides the pruning.

    Attributes:
        arcs: The arcs of the graph whose weights each search is given.
    """

    def __init__(self, graph: Graph, automaton: Automaton, positions: Sequence[int]) -> None:
        if graph._num_columns > len(positions):
            raise InputError(f"The graph uses {graph._num_columns} columns, not {len(positions)}.")
        chains = chains_of(graph)
        self._take(chains, rank_arcs(automaton, chains.labels), positions)

    @classmethod
    def ready(cls, chains: Chains, ranked: Ranked, positions: Sequence[int]) -> Self:
        """Of a graph and an automaton that have been laid out already."""
        search = cls.__new__(cls)
        search._take(chains, ranked, positions)
        return search

    def _take(self, chains: Chains, ranked: Ranked, positions: Sequence[int]) -> None:
        self._chains, self._ranked, self.arcs = chains, ranked, chains.arcs
        self._stages, self._width = stages_of(positions), len(positions)
        self._local = threading.local()

    def __call__(
        self,
        log_emissions: Tensor,
        lengths: Sequence[int],
        log_leaves: Tensor,
        log_stays: Tensor,
        weights: np.ndarray,
        scale: float,
        pruning: Pruning,
    ) -> list[Lattice]:
        """Give each item's lattice. Threads share out the items.

        Args:
            log_emissions: ``(B, T, P)``.
            lengths: Each item's frames.
            log_leaves: ``(P,)``, finite. A visit of ``d`` frames scores this ...
            log_stays: ... plus ``d - 1`` times this, as in a plain HMM.
            weights: One for each of ``arcs``.
            scale: Multiplies the automaton's weights.
            pruning: The limits.
        """
        emissions = _array(log_emissions)
        frames = emissions.shape[1]
        if len(lengths) != len(emissions) or not all(0 <= size <= frames for size in lengths):
            raise InputError(f"lengths must be {len(emissions)} numbers from 0 to {frames}.")
        blank = np.empty((0, emissions.shape[2]), np.float32)
        shared = self.task(blank, log_leaves, log_stays, weights, scale, pruning)
        lattices: dict[int, Lattice] = {}

        def work(items: np.ndarray) -> None:
            longest = max((lengths[item] for item in items), default=0)
            space = self.new_space(shared._replace(frames=longest))
            for item in items.tolist():
                size = lengths[item]
                task = shared._replace(frames=size, stop=size + 1, emissions=emissions[item])
                for _ in range(_WIDENINGS + 1):
                    while not self.run(task, space):
                        space = self.new_space(task._replace(frames=longest))
                    lattices[item] = self._lattice(task, space)
                    if lattices[item].score != -math.inf:
                        break
                    wider = min(2 * task.max_tokens, 1 << 62)
                    task = task._replace(beam=2 * task.beam, max_tokens=wider)

        share_out(work, np.array(lengths) * 10_000)
        return [lattices[item] for item in range(len(lengths))]

    def task(
        self,
        log_emissions: np.ndarray,
        log_leaves: Tensor,
        log_stays: Tensor,
        weights: np.ndarray,
        scale: float,
        pruning: Pruning,
    ) -> Task:
        """One item's ``(T, P)`` float32 emissions, which are not copied, with its settings."""
        (frames, width), leaves, stays = log_emissions.shape, _array(log_leaves), _array(log_stays)
        if not leaves.shape == stays.shape == (width,) == (self._width,):
            raise InputError(f"The emissions and durations must have {self._width} columns.")
        if weights.shape != self.arcs.shape:
            raise InputError(f"{len(self.arcs)} arcs, but weights of shape {weights.shape}.")
        if not (pruning.beam > 0 and pruning.max_tokens > 0 and pruning.lattice_beam >= 0):
            raise InputError(f"beam and max_tokens must be positive, not as in {pruning}.")
        return Task(
            frames=frames,
            first=0,
            stop=frames + 1,
            width=width,
            emissions=log_emissions,
            stays=stays,
            leaves=np.pad(leaves - stays, (0, LANES)),
            weights=np.concatenate([weights, np.zeros(LANES, "f")], dtype=np.float32),
            # What the automaton forbids stays forbidden, even at weight 0.
            scale=np.float32(max(scale, 1e-20)),
            beam=np.float32(pruning.beam),
            lattice_beam=np.float32(pruning.lattice_beam),
            max_tokens=min(pruning.max_tokens, 1 << 62),
        )

    def new_space(self, task: Task) -> Space:
        """As large as this thread has needed so far. Results do not depend on the size."""
        sizes = self._sizes(task)
        links = sizes["links"] * (task.frames + 1)
        check_memory(100 * sizes["slots"] + 36 * links, "Narrow the beam, or split the input.")
        return new_space(sizes["slots"], links, task.width)

    def run(self, task: Task, space: Space) -> bool:
        """Pass the tokens. If the space is too small for that, the next new one will be larger."""
        if not hasattr(self._local, "tables"):
            self._local.tables = empty_tables(self._chains, self._ranked)
        pass_tokens(task, self._stages, self._chains, self._ranked, self._local.tables, space)
        outcome = space.progress["outcome"].item()
        if outcome not in (DONE, UNDEFINED):
            self._sizes(task)["slots" if outcome == NEEDS_SLOTS else "links"] *= 2
        return outcome in (DONE, UNDEFINED)

    def _sizes(self, task: Task) -> dict[str, int]:
        """A narrow search would spend as long on clearing a wide one's space as on searching."""
        slots = min(_FEWEST_SLOTS, 2 * LANES << int(task.max_tokens).bit_length())
        first = {"slots": slots, "links": _LINKS_PER_FRAME * slots // _FEWEST_SLOTS + 1}
        return vars(self._local).setdefault("sizes", {}).setdefault(slots, first)

    def _lattice(self, task: Task, space: Space) -> Lattice:
        now = space.progress[0]
        best, links, slacks, finals, final_slacks = _prune(
            *(now, space.points, space.links, self._ranked.finals, self._chains.end),
            *(task.scale, min(task.lattice_beam, _WIDEST)),
        )
        tokens = now["total_tokens"] / (task.frames + 1)
        return Lattice(best, *links, slacks, finals, final_slacks, tokens)  # type: ignore[call-arg]


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().to("cpu", torch.float32).contiguous().numpy()


@kernel
def _prune(
    now: Any,
    points: np.ndarray,
    links: np.ndarray,
    finals: np.ndarray,
    end: int,
    scale: float,
    beam: float,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The fields of a :class:`Lattice` in order, with the links' five integers as one array."""
    behind, slacks = np.empty(now.points, np.float32), np.empty(now.links, np.float32)
    best, endings, count = np.float32(-np.inf), 0, 0
    for k in range(now.points):
        point, behind[k] = points[k], np.inf
        if now.outcome == DONE and k >= now.first_point and point.junction == end:
            behind[k] = -(point.score + scale * finals[point.history])
            best = larger(-behind[k], best)
    states, final_slacks = np.empty(now.points, np.int32), np.empty(now.points, np.float32)
    for k in range(now.points if best > -np.inf else 0):
        behind[k] += best
        if behind[k] <= beam:
            states[endings], final_slacks[endings] = points[k].history, behind[k]
            endings += 1
    # How far the best path through each point and link trails. Links were made in order.
    for k in range(now.links - 1, -1, -1):
        link = links[k]
        slacks[k] = behind[link.target] + (points[link.target].score - link.score)
        if slacks[k] < behind[link.source]:
            behind[link.source] = slacks[k]
        if slacks[k] == np.inf and best > -np.inf:
            slacks[k] = _DEAD_END * larger(scale, 1) + abs(link.score)
        count += slacks[k] <= beam and link.label >= 0
    kept, kept_slacks, place = np.empty((5, count), np.int32), np.empty(count, np.float32), 0
    for k in range(now.links):
        link = links[k]
        if slacks[k] <= beam and link.label >= 0:
            source, target = points[link.source], points[link.target]
            fields = source.history, link.label, target.history, source.time, target.time
            for field, value in enumerate(fields):
                kept[field, place] = value
            kept_slacks[place], place = slacks[k], place + 1
    # The last points were scored before the last shift.
    score = best + now.offset - now.shift if now.outcome == DONE else np.nan
    return score, kept, kept_slacks, states[:endings].copy(), final_slacks[:endings].copy()
