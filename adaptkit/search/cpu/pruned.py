"""Viterbi search under a beam.

Time and memory follow the number of states that survive, not the size of the graph. Whether a
state survives cannot be predicted, so the loops avoid branching on it: they write first, and
then count the entry or not.

The recursion is ``reference._sweep``'s. At each boundary between frames, :func:`_prune` picks the
states that go on, :func:`_follow_arcs` is ``through_junctions`` and ``arrivals`` pushed forwards
from them, and :func:`_advance` ages ``under_way`` by one frame.
"""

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
from adaptkit.search.cpu.memory import Pointer, ask_for_more, fits
from adaptkit.search.cpu.pruned_space import (
    ARC,
    BEGAN,
    CARRY,
    FEWEST_STEPS,
    LASTING,
    LISTED,
    OFFER,
    PREVIOUS,
    Space,
    Step,
    collect_steps,
    reserve_space,
    route,
)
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
# How a search can end.
_FOUND, _NO_PATH, _LOST, _FULL = range(4)


@kernel
def search_pruned(batch: Batch, share: Share, results: Results, beam: float) -> int:
    routed = -1
    for turn in range(share.size):
        item = select(batch, share, turn)
        space = reserve_space(item)
        if not fits(item.arena):
            return turn
        # Items that share a graph find its routes where the last one left them.
        if item.graph != routed and route(item, space):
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
    nothing = item.nothing
    _begin(item, space)
    count = stored = leader = 0
    best, pruned, limit = nothing, False, FEWEST_STEPS
    width = choose(False, nothing, beam)  # The beam, in the scores' type.

    for t in range(item.frames + 1):
        if stored + item.nodes > limit:
            stored = collect_steps(item, space, stored, count, t)
            limit = FEWEST_STEPS + 2 * (stored + item.nodes)
            if limit >= space.history.capacity:
                return _FULL
        more, frame = t < item.frames, item.emissions + t * item.width
        # The leader's next score is a first guess at the next best, to prune by from the outset.
        guess = nothing
        if more and count:
            guess = best + frame[leader] + choose(item.longest == 1, item.tails[leader], 0)
        count, dropped = _prune(item, space, count, choose(~more, nothing, best - width))
        count, stored, refused = _follow_arcs(item, space, t, count, stored, guess, width)
        pruned |= dropped | refused
        if more:
            stored, best, leader = _advance(item, space, count, stored, t, best)

    if space.ends[item.levels] < item.nodes:
        return _LOST if pruned else _NO_PATH
    _backtrace(
        space.history.steps, stored - 1, arcs, depth
    )  # The step into the end node came last.
    return _FOUND


@inline
def _begin(item: Item, space: Space) -> None:
    """Only the start node has an offer. The spare node counts as listed, so it never is."""
    scores, links, start = space.scores, space.links, 4 * item.states
    for node in range(item.nodes):
        scores[4 * node + OFFER] = scores[4 * node + LASTING] = item.nothing
        scores[4 * node + CARRY] = item.nothing
        links[4 * node + LISTED] = 0
    links[4 * item.nodes + LISTED], scores[start + OFFER] = 1, 0
    links[start + PREVIOUS] = links[start + ARC] = -1


@inline
def _prune(item: Item, space: Space, count: int, cutoff: float) -> tuple[int, bool]:
    """Keep the active states that are within the beam, and list as leavers those that may be left.

    Returns:
        How many stay active, and whether any path was dropped.
    """
    nothing, listed, left, pruned = item.nothing, 0, 0, False
    for k in range(count):
        state, bound, leave = space.active[k], space.bounds[k], space.leaves[k]
        kept, goes = bound > cutoff, leave > cutoff
        pruned |= ((bound > nothing) ^ kept) | ((leave > nothing) ^ goes)
        space.scores[4 * state + CARRY] = choose(~kept, nothing, 0)
        space.links[4 * state + LISTED] = kept
        space.active[listed], space.leavers[left] = state, state
        space.leaver_scores[left], space.leaver_steps[left] = leave, space.lasts[k]
        listed += kept
        left += goes
    space.ends[0] = left
    return listed, pruned


@inline
def _follow_arcs(
    item: Item, space: Space, t: int, listed: int, stored: int, guess: float, width: float
) -> tuple[int, int, bool]:
    """Make offers along the arcs out of the leavers, and out of the junctions that they reach.

    A state that gets an offer within ``width`` of the running ``guess`` joins the active ones.

    Returns:
        How many states are active, how many steps are stored, and whether any offer was refused.
    """
    start, nothing, firsts, spare = item.states, item.nothing, item.level_offsets, 4 * item.nodes
    scores, links, leavers, ends = space.scores, space.links, space.leavers, space.ends
    more, frame, pruned = t < item.frames, item.emissions + t * item.width, False
    for level in range(item.levels):
        ends[level + 1] = firsts[level]
    leavers[start] = start
    ends[1] += t == 0
    for group in range(item.levels + 1):
        for k in range(firsts[group - 1] if group else 0, ends[group]):
            node = leavers[k]
            if group:
                leave, step = scores[4 * node + OFFER], stored
                scores[4 * node + OFFER] = nothing
                space.history.steps[step] = _offered(links + 4 * node, t)
                stored += 1
            else:
                leave, step = space.leaver_scores[k], space.leaver_steps[k]
            for way in range(item.out_offsets[node], item.out_offsets[node + 1]):
                weight, arc, target, column = space.exits[way]
                score, place = leave + weight, 4 * target
                better = score > scores[place + OFFER]
                if target > start:
                    if better and scores[place + OFFER] == nothing:
                        leavers[ends[column + 1]] = target
                        ends[column + 1] += 1
                    place = choose(better, place, spare)
                elif more:
                    bound = score + frame[column] + space.best_durations[column]
                    viable = bound > guess - width
                    pruned |= (bound > nothing) ^ viable
                    guess = larger(bound, guess)
                    place = choose(better & viable, place, spare)
                    space.active[listed] = target
                    listed += 1 - links[place + LISTED]
                    links[place + LISTED] = 1
                scores[place + OFFER] = score
                links[place + PREVIOUS], links[place + ARC] = step, arc
    return listed, stored, pruned


@inline
def _backtrace(steps: Pointer, last: int, arcs: Pointer, depth: int) -> None:
    time, slot = -1, 0
    while steps[last].arc >= 0:
        slot = slot - 1 if steps[last].time == time else depth - 1
        time = steps[last].time
        arcs[time * depth + slot] = steps[last].arc
        last = steps[last].previous


@inline
def _offered(links: Pointer, t: int) -> Step:
    return Step(links[ARC], np.int32(t), links[PREVIOUS])


@inline
def _advance(
    item: Item, space: Space, count: int, stored: int, t: int, earlier: float
) -> tuple[int, float, int]:
    """Take the listed states through frame ``t``, less the ``earlier`` best to stay near zero.

    Returns:
        How many steps are stored, the best bound, and its column.
    """
    nothing, longest, span, wrap = item.nothing, item.longest, space.span, space.memory - 1
    frame, shift = item.emissions + t * item.width, choose(earlier > nothing, earlier, 0)
    best, leader = nothing, 0
    for k in range(count):
        state = space.active[k]
        column = item.columns[state]
        scores, links = space.scores + 4 * state, space.links + 4 * state
        offer, carry, emitted = scores[OFFER], scores[CARRY], frame[column] - shift
        scores[OFFER], space.history.steps[stored] = nothing, _offered(links, t)
        arriving, began = offer, np.int32(stored)
        stored += offer > nothing
        bound, leave, last = nothing, nothing, began
        if span:
            young, entries = space.young + state * span, space.entries + state * space.memory
            entries[t & wrap] = began
            arriving, began = young[longest - 2] + carry, entries[(t + 1 - longest) & wrap]
            previous, bounds, age = splat(offer), splat(nothing), 0
            for part in range(span // LANES):
                d = part * LANES
                current = load(young, d) + carry
                visits, previous = slide(previous, current) + emitted, current
                store(young, d, visits)
                bounds = maximum(visits + load(space.remaining, column * span + d), bounds)
                exits = visits + load(space.tables, column * span + d)
                top = largest_lane(exits)
                age = choose(top > leave, d + first_lane(exits >= top), age)
                leave = larger(top, leave)
            bound, last = largest_lane(bounds), entries[(t - age) & wrap]
        staying = scores[LASTING] + carry + item.tails[column]
        links[BEGAN] = began = choose(staying > arriving, links[BEGAN], began)
        scores[LASTING] = lasting = larger(staying, arriving) + emitted
        lasting += item.durations[column * longest + longest - 1]
        space.lasts[k] = choose(lasting > leave, began, last)
        space.leaves[k] = larger(lasting, leave)
        space.bounds[k] = bound = larger(lasting, bound)
        best, leader = larger(bound, best), choose(bound > best, column, leader)
    return stored, best, leader
