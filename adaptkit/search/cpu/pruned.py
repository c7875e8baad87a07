"""Viterbi search under a beam, by token passing.

A token is a visit under way. Time and memory follow the number of tokens, not the size of the
graph. Paths are linked lists of steps, and dead ones are swept away when their store fills.
"""

from typing import NamedTuple

import numpy as np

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
from adaptkit.search.cpu.simd import LANES, bits, load
from adaptkit.search.cpu.vectormath import inline, kernel

_WIDENING = 3.0
_FEWEST_STEPS = 1 << 15
# How a search can end.
_FOUND, _NO_PATH, _LOST, _FULL = range(4)


class Token(NamedTuple):
    score: float
    node: np.int32
    age: np.int32
    step: np.int32  # the last step of its path that is stored
    arc: np.int32  # the arc after that one, or -1. Most tokens die before it is worth storing.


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
    exits: Pointer  # (A,) in the order of `out_arcs`
    outlook: Pointer  # (P, D) the best duration score still open to a visit of each age
    tokens: Pointer  # (2, S D) for this frame and the next
    entries: Pointer  # (N,) where each state's token of age 1 was last put
    elders: Pointer  # (N,) and its token of age D. Tokens of other ages cannot meet.
    leavers: Pointer  # (N,) the best ways to leave nodes: states first, then junctions by level
    places: Pointer  # (N,) where each node's leaver was last put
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
def _token(score: float, node: int, age: int, step: int, arc: int) -> Token:
    return Token(score, np.int32(node), np.int32(age), np.int32(step), np.int32(arc))


@inline
def _reserve(item: Item) -> Space:
    arena, whole = item.arena, np.int32(0)
    token = Token(0.0, whole, whole, whole, whole)
    exits = take(arena, Exit(item.nothing, whole, whole, whole), item.arcs)
    outlook = take(arena, item.nothing, item.width * item.longest)
    tokens = take(arena, token, 2 * item.states * item.longest)
    entries, elders = take(arena, whole, item.nodes), take(arena, whole, item.nodes)
    leavers, places = take(arena, token, item.nodes), take(arena, whole, item.nodes)
    ends = take(arena, np.int64, item.levels + 1)
    capacity = min(max(room(arena) // 16, _FEWEST_STEPS + 4 * item.nodes), 1 << 30)
    steps, moved = take(arena, Step(whole, whole, whole), capacity), take(arena, whole, capacity)
    elders = entries if item.longest == 1 else elders
    return Space(
        exits, outlook, tokens, entries, elders, leavers, places, ends, capacity, steps, moved
    )


@inline
def _route(item: Item, space: Space) -> bool:
    """Arrange the graph to be read in order. Returns False if it uses a NaN or ``+inf``."""
    defined, longest = True, item.longest
    for level in range(item.levels):
        for node in range(item.level_offsets[level], item.level_offsets[level + 1]):
            space.places[node] = level
    for state in range(item.states):
        space.places[state] = item.columns[state]
    for k in range(item.arcs):
        arc = item.out_arcs[k]
        target = item.targets[arc]
        space.exits[k] = Exit(item.weights[arc], arc, target, space.places[target])
        defined &= item.weights[arc] < np.inf
    for column in range(item.width):
        best = item.nothing
        for cell in range(column * longest + longest - 1, column * longest - 1, -1):
            if item.durations[cell] > best or not item.durations[cell] < np.inf:
                best = item.durations[cell]
            space.outlook[cell] = best
    for state in range(item.states):
        column = item.columns[state]
        defined &= (space.outlook[column * longest] < np.inf) & (item.tails[column] < np.inf)
    for node in range(item.nodes):
        space.entries[node] = space.elders[node] = space.places[node] = 0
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
def _offer(tokens: Pointer, first: int, count: int, places: Pointer, token: Token) -> int:
    """Add to ``tokens[first:count]``, or improve the one of that node and age. Gives the count."""
    place = places[token.node]
    if (
        first <= place < count
        and tokens[place].node == token.node
        and tokens[place].age == token.age
    ):
        if token.score > tokens[place].score:
            tokens[place] = token
        return count
    places[token.node], tokens[count] = count, token
    return count + 1


@inline
def _search(item: Item, space: Space, beam: float, arcs: Pointer, depth: int) -> int:
    start, longest, outlook = item.states, item.longest, space.outlook
    steps, leavers, ends, firsts = space.steps, space.leavers, space.ends, item.level_offsets
    tokens, following = space.tokens, space.tokens + start * longest
    count = stored = leader = 0
    cutoff, pruned, limit = -np.inf, False, _FEWEST_STEPS

    for t in range(item.frames + 1):
        if stored + count + item.nodes > limit:
            stored = _sweep_steps(space, stored, tokens, count)
            limit = _FEWEST_STEPS + 2 * (stored + count + item.nodes)
            if limit > space.capacity:
                return _FULL
        for level in range(item.levels):
            ends[level + 1] = firsts[level]
        if t == 0:
            leavers[start] = _token(0.0, start, 0, -1, -1)
            ends[1] += 1
        more, frame = t < item.frames, item.emissions + t * item.width
        best, made, left = -np.inf, 0, 0
        # The leader's next score is a first guess at the next best, to prune by from the outset.
        if count:
            tokens[0], tokens[leader] = tokens[leader], tokens[0]
        for turn in range(count):
            score, state, age, step, arc = tokens[turn]
            column = item.columns[state]
            cell = column * longest + age - 1
            if more and score + outlook[cell] < cutoff:
                pruned = True
                continue
            if arc >= 0:
                steps[stored], step = Step(arc, np.int32(t - 1), step), np.int32(stored)
                stored += 1
            leave = score + item.durations[cell]
            if more and leave < cutoff:
                pruned |= leave > -np.inf
            elif leave > -np.inf:
                left = _offer(leavers, 0, left, space.places, _token(leave, state, 0, step, -1))
            if not more:
                continue
            older = age < longest
            score += frame[column] if older else frame[column] + item.tails[column]
            promise = score + outlook[cell + older]
            if promise <= best - beam:
                pruned |= promise > -np.inf
                continue
            token = _token(score, state, age + older, step, -1)
            if token.age == longest:
                made = _offer(following, 0, made, space.elders, token)
            else:
                following[made] = token
                made += 1
            if promise > best:
                best, leader = promise, made - 1

        ends[0] = left
        for level in range(item.levels + 1):
            for place in range(firsts[level - 1] if level else 0, ends[level]):
                leave, node, _, step, arc = leavers[place]
                if arc >= 0:
                    steps[stored], step = Step(arc, np.int32(t), step), np.int32(stored)
                    stored += 1
                for k in range(item.out_offsets[node], item.out_offsets[node + 1]):
                    weight, arc, target, column = space.exits[k]
                    score = leave + weight
                    if target > start:
                        if score > -np.inf:
                            token, first = _token(score, target, 0, step, arc), firsts[column]
                            end = _offer(leavers, first, ends[column + 1], space.places, token)
                            ends[column + 1] = end
                    elif more:
                        score += frame[column]
                        promise = score + outlook[column * longest]
                        if promise <= best - beam:
                            pruned |= promise > -np.inf
                            continue
                        token = _token(score, target, 1, step, arc)
                        made = _offer(following, 0, made, space.entries, token)
                        if promise > best:
                            best, leader = promise, space.entries[target]
        tokens, following, count, cutoff = following, tokens, made, best - beam

    if ends[item.levels] < item.nodes:
        return _LOST if pruned else _NO_PATH
    last, time, slot = stored - 1, -1, 0  # The step into the end node is the last to be stored.
    while last >= 0:
        slot = slot - 1 if steps[last].time == time else depth - 1
        time = steps[last].time
        arcs[time * depth + slot] = steps[last].arc
        last = steps[last].previous
    return _FOUND


@inline
def _sweep_steps(space: Space, stored: int, tokens: Pointer, count: int) -> int:
    """Keep only the steps that some token's path runs through. Returns how many they are."""
    # One place is left before the first, to stand for "no step".
    steps, moved, kept = space.steps, space.moved + 1, 0
    for step in range(stored):
        moved[step] = 0
    for k in range(count):
        moved[tokens[k].step] = 1
    for step in range(stored - 1, -1, -1):
        if moved[step]:
            moved[steps[step].previous] = 1
    moved[-1] = -1
    for step in range(stored):
        if moved[step]:
            arc, time, previous = steps[step]
            steps[kept], moved[step] = Step(arc, time, moved[previous]), kept
            kept += 1
    for k in range(count):
        score, node, age, last, arc = tokens[k]
        tokens[k] = Token(score, node, age, moved[last], arc)
    return kept
