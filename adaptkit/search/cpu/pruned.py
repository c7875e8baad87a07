"""Viterbi search under a beam.

Time and memory follow the number of states that survive, not the size of the graph. Whether a
state survives cannot be predicted, so the loops avoid branching on it: they write first, and
then count the entry or not. Paths are linked lists of steps, and dead ones are swept away when
their store fills.
"""

from typing import NamedTuple

import numpy as np

from adaptkit.search.cpu.compiling import inline, kernel, larger
from adaptkit.search.cpu.items import (
    Batch,
    Item,
    Results,
    Share,
    complete,
    mark_undefined,
    path_arcs,
    select,
)
from adaptkit.search.cpu.memory import Pointer, ask_for_more, fits, room, take
from adaptkit.search.cpu.simd import (
    LANES,
    bits,
    choose,
    first_lane,
    largest_lane,
    load,
    maximum,
    slide,
    splat,
    store,
)

_WIDENING = 3.0
_FEWEST_STEPS = 1 << 15
# How a search can end.
_FOUND, _NO_PATH, _LOST, _FULL = range(4)
# A node has four places for scores: of its best offer; of its visit of D frames or more; and what
# its visits carry into the next frame, which is -inf once they are pruned, and otherwise 0.
_OFFER, _LASTING, _CARRY = range(3)
# A node's four links: the step before its best offer, that offer's arc, the step that began its
# lasting visit, and whether it is on the list for the coming frame.
_PREVIOUS, _ARC, _BEGAN, _LISTED = range(4)


class Step(NamedTuple):
    arc: np.int32
    time: np.int32
    previous: np.int32


class Exit(NamedTuple):
    weight: float
    arc: np.int32
    target: np.int32
    column: np.int32  # the level, if the target is a junction


class Space(NamedTuple):
    span: int  # D - 1, rounded up to whole vectors
    memory: int  # D, rounded up to a power of two
    exits: Pointer  # (A,) in the order of `out_arcs`
    tables: Pointer  # (P, span) the durations under D, then -inf
    outlooks: Pointer  # (P, span) the best duration score still open to a visit of each age
    brightest: Pointer  # (P,) the best duration score of all
    scores: Pointer  # (N + 1, 4), with a spare node to take the offers that fail
    links: Pointer  # (N + 1, 4)
    young: Pointer  # (S, span) the scores of the visits under D frames, by age
    entries: Pointer  # (S, memory) the step that began a visit at frame t, at t % memory
    active: Pointer  # (S + 1,) the list of states, and for each of those:
    promises: Pointer  # its best visit's score with its outlook
    leaves: Pointer  # the score of leaving it
    lasts: Pointer  # and the last step of the path that leaves it
    leavers: Pointer  # (N + 1,) nodes to be left: states first, then junctions by level
    ends: Pointer  # (L + 1,) where each group of leavers ends
    capacity: int
    steps: Pointer
    moved: Pointer


@kernel
def search_pruned(batch: Batch, share: Share, results: Results, beam: float) -> int:
    routed = -1
    for turn in range(share.size):
        item = select(batch, share, turn)
        space = _reserve(item)
        if not fits(item.arena):
            return turn
        # Items that share a graph find its routes where the last one left them.
        if item.graph != routed and _route(item, space):
            routed = item.graph
        if item.graph != routed or not _is_defined(item):
            mark_undefined(item, results)
            routed = -1
            continue
        width, outcome = beam, _LOST
        while outcome == _LOST:
            outcome = _search(item, space, width, path_arcs(item, results, 0), results.depth)
            width *= _WIDENING
        if outcome == _FULL:
            ask_for_more(item.arena)
            return turn
        if outcome == _FOUND:
            complete(item, results, 0)
    return share.size


@inline
def _reserve(item: Item) -> Space:
    arena, real, whole, nodes = item.arena, item.nothing, np.int32(0), item.nodes + 1
    span, memory = (item.longest + LANES - 2) // LANES * LANES, 1
    while memory < item.longest:
        memory *= 2
    parts = (
        span,
        memory,
        take(arena, Exit(real, whole, whole, whole), item.arcs),
        take(arena, real, item.width * span),
        take(arena, real, item.width * span),
        take(arena, real, item.width),
        take(arena, real, 4 * nodes),
        take(arena, whole, 4 * nodes),
        take(arena, real, item.states * span),
        take(arena, whole, item.states * memory),
        take(arena, whole, nodes),
        take(arena, real, nodes),
        take(arena, real, nodes),
        take(arena, whole, nodes),
        take(arena, whole, nodes),
        take(arena, np.int64, item.levels + 1),
    )
    capacity = min(max(room(arena) // 16, 2 * _FEWEST_STEPS + 4 * nodes), 1 << 30)
    steps, moved = take(arena, Step(whole, whole, whole), capacity), take(arena, whole, capacity)
    return Space(*(parts + (capacity, steps, moved)))  # noqa: RUF005


@inline
def _route(item: Item, space: Space) -> bool:
    """Arrange the graph to be read in order. Returns False if it uses a NaN or ``+inf``."""
    defined, longest, places = True, item.longest, space.leavers
    for level in range(item.levels):
        for node in range(item.level_offsets[level], item.level_offsets[level + 1]):
            places[node] = level
    for column in range(item.width):
        for d in range(longest - 1, space.span):
            space.tables[column * space.span + d] = item.nothing
            space.outlooks[column * space.span + d] = item.nothing
        best = item.nothing
        for d in range(longest - 1, -1, -1):
            value = item.durations[column * longest + d]
            best = choose((value > best) | (value != value), value, best)
            if d < longest - 1:
                space.tables[column * space.span + d] = value
                space.outlooks[column * space.span + d] = best
        space.brightest[column] = best
    for state in range(item.states):
        places[state] = column = item.columns[state]
        defined &= (space.brightest[column] < np.inf) & (item.tails[column] < np.inf)
    for k in range(item.arcs):
        arc = item.out_arcs[k]
        target = item.targets[arc]
        space.exits[k] = Exit(item.weights[arc], arc, target, places[target])
        defined &= item.weights[arc] < np.inf
    for k in range(item.states * space.span // LANES):
        store(space.young, k * LANES, item.nothing)
    return defined


@inline
def _is_defined(item: Item) -> bool:
    """Whether the emissions that the graph uses are free of NaN and ``+inf``."""
    cells, every = item.frames * item.width, (1 << LANES) - 1
    clean = every if cells >= LANES else 0
    if clean:
        clean = bits(load(item.emissions, cells - LANES) < np.inf)
        for k in range(cells // LANES):
            clean &= bits(load(item.emissions, k * LANES) < np.inf)
    if clean != every:
        for t in range(item.frames):
            for state in range(item.states):
                if not item.emissions[t * item.width + item.columns[state]] < np.inf:
                    return False
    return True


@inline
def _search(item: Item, space: Space, beam: float, arcs: Pointer, depth: int) -> int:
    start, nothing, firsts = item.states, item.nothing, item.level_offsets
    scores, links, steps, active = space.scores, space.links, space.steps, space.active
    leavers, ends, spare = space.leavers, space.ends, 4 * item.nodes
    for node in range(item.nodes):
        scores[4 * node + _OFFER] = scores[4 * node + _LASTING] = nothing
        scores[4 * node + _CARRY] = nothing
        links[4 * node + _LISTED] = 0
    links[spare + _LISTED], scores[4 * start + _OFFER] = 1, 0
    links[4 * start + _PREVIOUS] = links[4 * start + _ARC] = -1
    count = stored = leader = 0
    best, pruned, limit = nothing, False, _FEWEST_STEPS
    width = choose(False, nothing, beam)  # The beam, in the scores' type.

    for t in range(item.frames + 1):
        if stored + item.nodes > limit:
            stored = _sweep_steps(item, space, stored, count, t)
            limit = _FEWEST_STEPS + 2 * (stored + item.nodes)
            if limit >= space.capacity:
                return _FULL
        more, frame = t < item.frames, item.emissions + t * item.width
        cutoff = choose(~more, nothing, best - width)
        # The leader's next score is a first guess at the next best, to prune by from the outset.
        guess = nothing
        if more and count:
            guess = best + frame[leader] + choose(item.longest == 1, item.tails[leader], 0)

        # Keep the states that are within the beam, and note those that may be left.
        listed = left = 0
        for k in range(count):
            state, promise, leave = active[k], space.promises[k], space.leaves[k]
            kept, goes = promise > cutoff, leave > cutoff
            pruned |= ((promise > nothing) ^ kept) | ((leave > nothing) ^ goes)
            scores[4 * state + _CARRY], links[4 * state + _LISTED] = choose(~kept, nothing, 0), kept
            active[listed], leavers[left] = state, state
            space.leaves[left], space.lasts[left] = leave, space.lasts[k]
            listed += kept
            left += goes

        # Follow the arcs out of those states, then out of the junctions that they reach.
        ends[0] = left
        for level in range(item.levels):
            ends[level + 1] = firsts[level]
        leavers[start] = start
        ends[1] += t == 0
        for group in range(item.levels + 1):
            for k in range(firsts[group - 1] if group else 0, ends[group]):
                node = leavers[k]
                if group:
                    leave, step = scores[4 * node + _OFFER], stored
                    scores[4 * node + _OFFER] = nothing
                    steps[step] = _offered(links + 4 * node, t)
                    stored += 1
                else:
                    leave, step = space.leaves[k], space.lasts[k]
                for way in range(item.out_offsets[node], item.out_offsets[node + 1]):
                    weight, arc, target, column = space.exits[way]
                    score, place = leave + weight, 4 * target
                    better = score > scores[place + _OFFER]
                    if target > start:
                        if better and scores[place + _OFFER] == nothing:
                            leavers[ends[column + 1]] = target
                            ends[column + 1] += 1
                        place = choose(better, place, spare)
                    elif more:
                        promise = score + frame[column] + space.brightest[column]
                        hopeful = promise > guess - width
                        pruned |= (promise > nothing) ^ hopeful
                        guess = larger(promise, guess)
                        place = choose(better & hopeful, place, spare)
                        active[listed] = target
                        listed += 1 - links[place + _LISTED]
                        links[place + _LISTED] = 1
                    scores[place + _OFFER] = score
                    links[place + _PREVIOUS], links[place + _ARC] = step, arc
        if more:
            count = listed
            stored, best, leader = _advance(item, space, count, stored, t, best)

    if ends[item.levels] < item.nodes:
        return _LOST if pruned else _NO_PATH
    last, time, slot = stored - 1, -1, 0  # The step into the end node is the last to be stored.
    while steps[last].arc >= 0:
        slot = slot - 1 if steps[last].time == time else depth - 1
        time = steps[last].time
        arcs[time * depth + slot] = steps[last].arc
        last = steps[last].previous
    return _FOUND


@inline
def _offered(links: Pointer, t: int) -> Step:
    return Step(links[_ARC], np.int32(t), links[_PREVIOUS])


@inline
def _advance(
    item: Item, space: Space, count: int, stored: int, t: int, earlier: float
) -> tuple[int, float, int]:
    """Take the listed states through frame ``t``, less the ``earlier`` best to stay near zero.

    Returns:
        How many steps are stored, the best promise, and its column.
    """
    nothing, longest, span, wrap = item.nothing, item.longest, space.span, space.memory - 1
    frame, shift = item.emissions + t * item.width, choose(earlier > nothing, earlier, 0)
    best, leader = nothing, 0
    for k in range(count):
        state = space.active[k]
        column = item.columns[state]
        scores, links = space.scores + 4 * state, space.links + 4 * state
        offer, carry, emitted = scores[_OFFER], scores[_CARRY], frame[column] - shift
        scores[_OFFER], space.steps[stored] = nothing, _offered(links, t)
        arriving, began = offer, np.int32(stored)
        stored += offer > nothing
        promise, leave, last = nothing, nothing, began
        if span:
            young, entries = space.young + state * span, space.entries + state * space.memory
            entries[t & wrap] = began
            arriving, began = young[longest - 2] + carry, entries[(t + 1 - longest) & wrap]
            previous, hopes, age = splat(offer), splat(nothing), 0
            for part in range(span // LANES):
                d = part * LANES
                current = load(young, d) + carry
                visits, previous = slide(previous, current) + emitted, current
                store(young, d, visits)
                hopes = maximum(visits + load(space.outlooks, column * span + d), hopes)
                exits = visits + load(space.tables, column * span + d)
                top = largest_lane(exits)
                age = choose(top > leave, d + first_lane(exits >= top), age)
                leave = larger(top, leave)
            promise, last = largest_lane(hopes), entries[(t - age) & wrap]
        staying = scores[_LASTING] + carry + item.tails[column]
        links[_BEGAN] = began = choose(staying > arriving, links[_BEGAN], began)
        scores[_LASTING] = lasting = larger(staying, arriving) + emitted
        lasting += item.durations[column * longest + longest - 1]
        space.lasts[k] = choose(lasting > leave, began, last)
        space.leaves[k] = larger(lasting, leave)
        space.promises[k] = promise = larger(lasting, promise)
        best, leader = larger(promise, best), choose(promise > best, column, leader)
    return stored, best, leader


@inline
def _sweep_steps(item: Item, space: Space, stored: int, count: int, t: int) -> int:
    """Keep only the steps that a visit's path runs through. Returns how many they are."""
    # One place is left before the first, to stand for "no step".
    steps, moved, kept = space.steps, space.moved + 1, 0
    for step in range(stored):
        moved[step] = 0
    for marking in (True, False):
        for k in range(count):
            state = space.active[k]
            _visit(space.lasts + k, space.leaves[k], moved, marking)
            began = space.links + (4 * state + _BEGAN)
            _visit(began, space.scores[4 * state + _LASTING], moved, marking)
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
