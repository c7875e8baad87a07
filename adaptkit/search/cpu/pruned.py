"""Viterbi search under a beam, by token passing.

A token is a visit under way. Time and memory follow the number of tokens, not the size of the
graph. Paths are linked lists of steps, and dead ones are swept away when their store fills.
"""

from typing import NamedTuple

import numpy as np

from adaptkit.search.cpu.items import Arrays, Item, complete, is_undefined, select
from adaptkit.search.cpu.vectormath import inline, kernel

_WIDENING = 3.0

# `arc` is the arc that led here if it is not yet stored as a step, and `step` the step before.
_TOKEN = np.dtype(
    [("score", "f8"), ("node", "i4"), ("age", "i4"), ("step", "i4"), ("arc", "i4")], align=True
)
_STEP = np.dtype([("arc", "i4"), ("time", "i4"), ("previous", "i4")])
_EXIT = np.dtype([("weight", "f4"), ("arc", "i4"), ("target", "i4"), ("column", "i4")])


class Routes(NamedTuple):
    """What a token needs to know of the graph, arranged to be read in order."""

    exits: np.ndarray  # (A,) by source; `column` is the level of a junction
    outlook: np.ndarray  # (P, D) the best duration score still open to a visit of each age


@kernel
def search_pruned(items: np.ndarray, arrays: Arrays, outputs: Arrays, beam: float) -> None:
    if not len(items):
        return
    offsets, routed = arrays[6], items[0]
    routes = _route(select(arrays, routed))
    for index in items:
        item = select(arrays, index)
        if is_undefined(item):
            outputs[0][index, 0] = np.nan
            continue
        if offsets[index, 0] != offsets[routed, 0]:
            routes, routed = _route(item), index
        width, found, pruned = beam, False, True
        while pruned and not found:
            found, pruned = _search(item, routes, width, outputs[3][index, 0])
            width *= _WIDENING
        if found:
            complete(item, outputs, index, 0)


@kernel
def _route(item: Item) -> Routes:
    graph = item.graph
    columns = np.empty(len(graph.in_offsets) - 1, np.int32)
    for s in range(len(graph.columns)):
        columns[s] = graph.columns[s]
    for level in range(len(graph.level_offsets) - 1):
        columns[graph.level_offsets[level] : graph.level_offsets[level + 1]] = level
    exits = np.empty(len(item.weights), _EXIT)
    for k, arc in enumerate(graph.out_arcs):
        way = exits[k]
        way.weight, way.arc, way.target = item.weights[arc], arc, graph.targets[arc]
        way.column = columns[way.target]
    outlook = item.durations.copy()
    for column in range(len(outlook)):
        for d in range(outlook.shape[1] - 2, -1, -1):
            outlook[column, d] = max(outlook[column, d], outlook[column, d + 1])
    return Routes(exits, outlook)


@inline
def _set(token: np.record, score: float, node: int, age: int, step: int, arc: int) -> None:
    token.score, token.node, token.age, token.step, token.arc = score, node, age, step, arc


@inline
def _offer(
    tokens: np.ndarray,
    count: int,
    places: np.ndarray,
    score: float,
    state: int,
    age: int,
    step: int,
    arc: int,
) -> int:
    """Add a token, or improve the one of the same state and age. Returns the new count."""
    place = places[state]
    if place < count and tokens[place].node == state and tokens[place].age == age:
        if score > tokens[place].score:
            _set(tokens[place], score, state, age, step, arc)
        return count
    places[state] = count
    _set(tokens[count], score, state, age, step, arc)
    return count + 1


@inline
def _store(token: np.record, time: int, steps: np.ndarray, count: int) -> int:
    """Turn a token's pending arc into a step. Returns the new number of steps."""
    if token.arc < 0:
        return count
    steps[count].arc, steps[count].time, steps[count].previous = token.arc, time, token.step
    token.step, token.arc = count, -1
    return count + 1


@kernel
def _search(item: Item, routes: Routes, beam: float, arcs: np.ndarray) -> tuple[bool, bool]:
    """Returns whether a path was found and written to ``arcs``, and whether any was pruned."""
    graph, emissions, durations, (exits, outlook) = (
        item.graph,
        item.emissions,
        item.durations,
        routes,
    )
    frames, longest, levels = len(emissions), durations.shape[1], graph.level_offsets
    start, nodes = len(graph.columns), len(graph.in_offsets) - 1
    tokens, following = np.empty(start * longest, _TOKEN), np.empty(start * longest, _TOKEN)
    # Only tokens of age 1 and of age D can meet. These say where each state's were last put.
    entries = np.zeros(start, np.int32)
    elders = entries if longest == 1 else np.zeros(start, np.int32)
    # The best way to leave each node at this boundary: states first, then junctions by level.
    leavers, places = np.empty(nodes, _TOKEN), np.zeros(nodes, np.int32)
    firsts, ends = np.zeros(len(levels), np.int64), np.zeros(len(levels), np.int64)
    for level in range(len(levels) - 1):
        firsts[level + 1] = levels[level]
    steps = np.empty(4 * nodes + 65536, _STEP)
    count = stored = leader = 0
    cutoff, pruned = -np.inf, False

    for t in range(frames + 1):
        if stored + count + nodes > len(steps):
            steps, stored = _sweep_steps(steps, stored, tokens[:count], count + nodes)
        for level in range(len(levels)):
            ends[level] = firsts[level]
        if t == 0:
            _set(leavers[start], 0.0, start, 0, -1, -1)
            ends[1] += 1
        # The leader's next score is a first guess at the next best, to prune by from the outset.
        best, made, more = -np.inf, 0, t < frames
        for turn in range(count):
            token = tokens[leader if turn == 0 else (0 if turn == leader else turn)]
            state, age, score = token.node, token.age, token.score
            column = graph.columns[state]
            if more and score + outlook[column, age - 1] < cutoff:
                pruned = True
                continue
            stored = _store(token, t - 1, steps, stored)
            leave = score + durations[column, age - 1]
            if more and leave < cutoff:
                pruned |= leave > -np.inf
            elif leave > -np.inf:
                ends[0] = _offer(leavers, ends[0], places, leave, state, 0, token.step, -1)
            if not more:
                continue
            score += emissions[t, column] + (item.tails[column] if age == longest else 0.0)
            age = min(age + 1, longest)
            promise = score + outlook[column, age - 1]
            if promise <= best - beam:
                pruned |= promise > -np.inf
            elif age == longest:
                made = _offer(following, made, elders, score, state, age, token.step, -1)
            else:
                _set(following[made], score, state, age, token.step, -1)
                made += 1
            best = max(best, promise)

        for level in range(len(levels)):
            for place in range(firsts[level], ends[level]):
                leaver = leavers[place]
                stored = _store(leaver, t, steps, stored)
                node, leave, step = leaver.node, leaver.score, leaver.step
                for k in range(graph.out_offsets[node], graph.out_offsets[node + 1]):
                    way = exits[k]
                    score = leave + way.weight
                    if way.target > start:
                        if score > -np.inf:
                            end = ends[way.column + 1]
                            end = _join(
                                leavers, firsts[way.column + 1], end, places, way, score, step
                            )
                            ends[way.column + 1] = end
                    elif more:
                        score += emissions[t, way.column]
                        promise = score + outlook[way.column, 0]
                        if promise <= best - beam:
                            pruned |= promise > -np.inf
                            continue
                        made = _offer(following, made, entries, score, way.target, 1, step, way.arc)
                        best = max(best, promise)
        tokens, following, count, cutoff = following, tokens, made, best - beam
        leader = 0
        for k in range(count):
            if tokens[k].score > tokens[leader].score:
                leader = k

    if ends[-1] == firsts[-1]:
        return False, pruned
    step, time, slot = leavers[nodes - 1].step, -1, 0
    while step >= 0:
        slot = slot - 1 if steps[step].time == time else arcs.shape[1] - 1
        time = steps[step].time
        arcs[time, slot] = steps[step].arc
        step = steps[step].previous
    return True, pruned


@inline
def _join(
    leavers: np.ndarray,
    first: int,
    end: int,
    places: np.ndarray,
    way: np.record,
    score: float,
    step: int,
) -> int:
    """Offer a score to a junction, whose level has the leavers ``first:end`` so far."""
    if places[way.target] < first:
        places[way.target] = end
    return _offer(leavers, end, places, score, way.target, 0, step, way.arc)


@kernel
def _sweep_steps(
    steps: np.ndarray, count: int, tokens: np.ndarray, room: int
) -> tuple[np.ndarray, int]:
    """Keep only the steps that some token's path runs through, with at least ``room`` to spare."""
    # One entry more than there are steps, so that the last can stand for "no step".
    alive, moved = np.zeros(count + 1, np.bool_), np.full(count + 1, -1, np.int32)
    for token in tokens:
        alive[token.step] = True
    total = 0
    for step in range(count - 1, -1, -1):
        if alive[step]:
            alive[steps[step].previous] = True
            total += 1
    kept, total = np.empty(max(len(steps), 2 * (total + room)), _STEP), 0
    for step in range(count):
        if alive[step]:
            kept[total] = steps[step]
            kept[total].previous = moved[steps[step].previous]
            moved[step] = total
            total += 1
    for token in tokens:
        token.step = moved[token.step]
    return kept, total
