"""The workspace of the search under a beam.

Paths are linked lists of steps, and dead ones are collected when their store fills.
"""

from typing import NamedTuple

import numpy as np

from adaptkit.search.cpu.compiling import inline
from adaptkit.search.cpu.items import Item
from adaptkit.search.cpu.memory import Pointer, room, take
from adaptkit.search.cpu.simd import LANES, choose, store

FEWEST_STEPS = 1 << 15
# A node has four places for scores: of its best offer; of its visit of D frames or more; and what
# its visits carry into the next frame, which is -inf once they are pruned, and otherwise 0.
OFFER, LASTING, CARRY = range(3)
# A node's four links: the step before its best offer, that offer's arc, the step that began its
# lasting visit, and whether it is on the list for the coming frame.
PREVIOUS, ARC, BEGAN, LISTED = range(4)


class Step(NamedTuple):
    arc: np.int32
    time: np.int32
    previous: np.int32


class Exit(NamedTuple):
    weight: float
    arc: np.int32
    target: np.int32
    column: np.int32  # the level, if the target is a junction


class History(NamedTuple):
    capacity: int
    steps: Pointer  # (capacity,)
    moved: Pointer  # (capacity,) each step's place after a collection


class Space(NamedTuple):
    span: int  # D - 1, rounded up to whole vectors
    memory: int  # D, rounded up to a power of two

    # The graph and the durations, as `route` arranges them.
    destinations: Pointer  # (N,) each state's column, and each junction's level
    exits: Pointer  # (A,) in the order of `out_arcs`
    tables: Pointer  # (P, span) the durations under D, then -inf
    remaining: Pointer  # (P, span) the best duration score still open to a visit of each age
    best_durations: Pointer  # (P,) the best duration score of all

    # By node.
    scores: Pointer  # (N + 1, 4), with a spare node to take the offers that fail
    links: Pointer  # (N + 1, 4)
    young: Pointer  # (S, span) the scores of the visits under D frames, by age
    entries: Pointer  # (S, memory) the step that began a visit at frame t, at t % memory

    # By place in the list of active states.
    active: Pointer  # (S + 1,) the state
    bounds: Pointer  # the most that it could be left with, by which it is pruned
    leaves: Pointer  # the score of leaving it now
    lasts: Pointer  # the last step of the path that does so

    # The nodes to be left at this boundary: states first, then junctions by level.
    leavers: Pointer  # (N + 1,)
    leaver_scores: Pointer  # `leaves` of those states
    leaver_steps: Pointer  # and `lasts`
    ends: Pointer  # (L + 1,) where each group of leavers ends

    history: History


@inline
def reserve_space(item: Item) -> Space:
    arena, real, whole, nodes = item.arena, item.nothing, np.int32(0), item.nodes + 1
    span, memory = (item.longest + LANES - 2) // LANES * LANES, 1
    while memory < item.longest:
        memory *= 2
    return Space(
        span=span,
        memory=memory,
        destinations=take(arena, whole, nodes),
        exits=take(arena, Exit(real, whole, whole, whole), item.arcs),
        tables=take(arena, real, item.width * span),
        remaining=take(arena, real, item.width * span),
        best_durations=take(arena, real, item.width),
        scores=take(arena, real, 4 * nodes),
        links=take(arena, whole, 4 * nodes),
        young=take(arena, real, item.states * span),
        entries=take(arena, whole, item.states * memory),
        active=take(arena, whole, nodes),
        bounds=take(arena, real, nodes),
        leaves=take(arena, real, nodes),
        lasts=take(arena, whole, nodes),
        leavers=take(arena, whole, nodes),
        leaver_scores=take(arena, real, nodes),
        leaver_steps=take(arena, whole, nodes),
        ends=take(arena, np.int64, item.levels + 1),
        history=_reserve_history(item),
    )


@inline
def _reserve_history(item: Item) -> History:
    """It gets whatever room the rest has left."""
    arena, whole = item.arena, np.int32(0)
    capacity = min(max(room(arena) // 16, 2 * FEWEST_STEPS + 4 * (item.nodes + 1)), 1 << 30)
    steps = take(arena, Step(whole, whole, whole), capacity)
    return History(capacity, steps, take(arena, whole, capacity))


@inline
def route(item: Item, space: Space) -> bool:
    """Arrange the graph to be read in order. Returns False if it uses a NaN or ``+inf``."""
    defined, longest, places = True, item.longest, space.destinations
    for level in range(item.levels):
        for node in range(item.level_offsets[level], item.level_offsets[level + 1]):
            places[node] = level
    for column in range(item.width):
        for d in range(longest - 1, space.span):
            space.tables[column * space.span + d] = item.nothing
            space.remaining[column * space.span + d] = item.nothing
        best = item.nothing
        for d in range(longest - 1, -1, -1):
            value = item.durations[column * longest + d]
            best = choose((value > best) | (value != value), value, best)
            if d < longest - 1:
                space.tables[column * space.span + d] = value
                space.remaining[column * space.span + d] = best
        space.best_durations[column] = best
    for state in range(item.states):
        places[state] = column = item.columns[state]
        defined &= (space.best_durations[column] < np.inf) & (item.tails[column] < np.inf)
    for k in range(item.arcs):
        arc = item.out_arcs[k]
        target = item.targets[arc]
        space.exits[k] = Exit(item.weights[arc], arc, target, places[target])
        defined &= item.weights[arc] < np.inf
    for k in range(item.states * space.span // LANES):
        store(space.young, k * LANES, item.nothing)
    return defined


@inline
def collect_steps(item: Item, space: Space, stored: int, count: int, t: int) -> int:
    """Keep only the steps that a visit's path runs through. Returns how many they are."""
    # One place is left before the first, to stand for "no step".
    steps, moved, kept = space.history.steps, space.history.moved + 1, 0
    for step in range(stored):
        moved[step] = 0
    for marking in (True, False):
        for k in range(count):
            state = space.active[k]
            _visit(space.lasts + k, space.leaves[k], moved, marking)
            began = space.links + (4 * state + BEGAN)
            _visit(began, space.scores[4 * state + LASTING], moved, marking)
            entries = space.entries + state * space.memory
            for age in range(item.longest - 1):
                entry = entries + ((t - 1 - age) & (space.memory - 1))
                _visit(entry, space.young[state * space.span + age], moved, marking)
        if marking:
            for step in range(stored - 1, -1, -1):
                if moved[step]:
                    moved[steps[step].previous] = 1
            moved[-1] = -1
            for step in range(stored):
                if moved[step]:
                    arc, time, previous = steps[step]
                    steps[kept], moved[step] = Step(arc, time, moved[previous]), kept
                    kept += 1
    return kept


@inline
def _visit(link: Pointer, score: float, moved: Pointer, marking: bool) -> None:
    """Mark a link's step as alive, or follow it to its new place. Without a score it is stale."""
    step = choose(score > -np.inf, link[0], -1)
    if marking:
        moved[step] = 1
    else:
        link[0] = moved[step]
