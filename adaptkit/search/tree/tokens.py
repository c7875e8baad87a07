"""The pruned pass, by token passing (Young, Russell and Thornton, 1989; Ney and Ortmanns, 1999).

A token is a chain of the graph with a state of the automaton, its history. Tokens keep their
slots for life, 16 to a block, so that vector instructions move them all through a frame. Only
those that leave their chains are handled one by one. Each arrival at a junction is written down
as a link to a node of the lattice. Scores are less each frame's best, to stay near zero, and
include what the language model's look-ahead has charged. Pruning goes by priorities, which are
scores plus the acoustic look-ahead.
"""

from typing import Any

import numpy as np

from adaptkit.search.cpu.compiling import inline, kernel, larger
from adaptkit.search.cpu.memory import pointers
from adaptkit.search.cpu.simd import (
    LANES,
    bits,
    choose,
    gather,
    largest_lane,
    load,
    lowest_bit,
    maximum,
    splat,
    store,
    where,
)
from adaptkit.search.tree.acoustic_look_ahead import WINDOW, Stages, best_by_stage, look_ahead
from adaptkit.search.tree.chains import CHAIN, JUNCTION, Chains
from adaptkit.search.tree.look_ahead import Ranked, Tables, forget, is_full, scatter, table_for
from adaptkit.search.tree.space import (
    BINS,
    DONE,
    NEEDS_LINKS,
    NEEDS_SLOTS,
    UNDEFINED,
    Space,
    Task,
    clear,
)

_NOTHING = np.float32(-np.inf)
_BLOCK, _EVERY_LANE = CHAIN * LANES, (1 << LANES) - 1
# After the limit on tokens has narrowed the beam, it widens by this much a frame.
_RECOVERY = 1.03
# The share of the beam that a path has at a junction, where it is about to branch widely.
_JUNCTION_BEAM = np.float32(0.6)


@kernel
def pass_tokens(
    task: Task, stages: Stages, chains: Chains, ranked: Ranked, tables: Tables, space: Space
) -> None:
    """Search on from where the space has reached, and leave the outcome in its ``progress``."""
    _search(
        pointers(task),
        pointers(stages),
        pointers(chains),
        pointers(ranked),
        pointers(tables),
        pointers(space),
    )


@inline
def _search(
    task: Task, stages: Stages, chains: Chains, ranked: Ranked, tables: Tables, space: Space
) -> None:
    now, first = space.progress[0], space.points[0]
    if task.first == 0:
        clear(space)
        first.junction, first.history, first.time, first.score = chains.start, ranked.start, 0, 0
        now.points, now.beam = 1, task.beam
    for time in range(task.first, task.stop):
        now.time, now.shift = time, now.best
        now.offset += now.shift
        cutoff = _next_frame(task, stages, space)
        leavers = _advance(space, cutoff)
        # The chains that are left come first, as level -1, and then the junctions that they reach.
        for level in range(-1, chains.levels - 1):
            for k in range(leavers) if level < 0 else range(now.first_point, now.points):
                if is_full(tables):
                    forget(tables)
                    for slot in range(space.slots):
                        space.tokens[slot].table = 0
                if level < 0:
                    leaver = space.leavers[k]
                    token, score, origin = space.tokens[leaver.slot], leaver.score, leaver.origin
                else:
                    point = space.points[k]
                    if chains.nodes[point.junction].entry != level:
                        continue
                    token, score, origin = space.tokens[space.slots], point.score, k
                    token.node, token.history = point.junction, point.history
                    token.state, token.table = point.history, 0
                if not token.table:  # A table is dear, so first see whether it could matter.
                    beam = now.beam * (_JUNCTION_BEAM if level >= 0 else np.float32(1))
                    if _best_exit(task, chains, space, token.node) + score <= now.best - beam:
                        continue
                    token.table = table_for(tables, chains, ranked, token.node, token.state)
                _leave(task, chains, tables, space, token, score, origin)
        now.total_tokens += now.tokens
        if now.outcome != DONE or time == task.frames or now.best == _NOTHING:
            return
        now.first_point = now.points


@inline
def _next_frame(task: Task, stages: Stages, space: Space) -> np.float32:
    """Fetch the frame's scores and set its beam. Returns the cutoff for the frame before."""
    now, frame, frame_ahead = space.progress[0], space.frame, space.frame_ahead + 1
    if now.time == task.frames:
        now.beam, frame_ahead[JUNCTION] = np.inf, 0
        for column in range(task.width):
            frame[column] = frame_ahead[column] = _NOTHING
        return _NOTHING
    emissions, defined = task.emissions + now.time * task.width, True
    if now.time % WINDOW == 0:
        rest = task.frames - now.time
        look_ahead(stages, emissions, rest, task.stays, task.leaves, space.estimates, space.onward)
    estimate, shift = space.estimates + now.time % WINDOW * (task.width + LANES), now.shift
    for column in range(task.width):
        frame[column] = score = emissions[column] + task.stays[column] - shift
        frame_ahead[column] = score + estimate[column]
        defined &= emissions[column] < np.inf
    frame_ahead[JUNCTION] = best_by_stage(stages, frame_ahead, space.onward)
    if not defined:
        now.outcome = UNDEFINED
    now.beam = min(task.beam, now.beam * _RECOVERY)
    if now.tokens > task.max_tokens:
        now.beam = _beam_that_keeps(space, task.max_tokens)
    return now.best - now.beam


@inline
def _beam_that_keeps(space: Space, count: int) -> np.float32:
    """Histogram pruning (Steinbiss, Tran and Ney, 1994)."""
    now, histogram, widest = space.progress[0], space.histogram, np.float32(1e-3)
    for counting in (False, True):
        for step in range(BINS):
            histogram[step] = 0
        for block in range(now.blocks):
            scores = space.priorities + block * _BLOCK
            top = maximum(maximum(load(scores, 0), load(scores, LANES)), load(scores, 2 * LANES))
            behind = where(top > _NOTHING, now.best - top, -1)
            if not counting:
                widest = larger(largest_lane(behind), widest)
                continue
            store(space.lanes, 0, behind * ((BINS - 1) / widest))
            for lane in range(LANES):
                histogram[int(larger(space.lanes[lane], 0))] += space.lanes[lane] >= 0
    for step in range(BINS):
        count -= histogram[step]
        if count <= 0:
            return min(now.beam, (step + 1) * widest / (BINS - 1))
    return now.beam


@inline
def _advance(space: Space, cutoff: float) -> int:
    """Prune the tokens, list those that may leave their chains, and take all through the frame."""
    now, frame, frame_ahead = space.progress[0], space.frame, space.frame_ahead + 1
    peak, leavers, blocks = splat(_NOTHING), 0, 0
    for block in range(now.blocks):
        if not space.alive[block]:
            continue
        first, place = block * LANES, block * _BLOCK
        scores, origins, columns = (
            space.scores + place,
            space.origins + place,
            space.columns + place,
        )
        leaving = load(scores, _BLOCK - LANES) + load(space.leaves, first)
        store(space.lanes, 0, leaving)
        priorities = space.priorities + place
        lanes = bits(load(priorities, _BLOCK - LANES) > cutoff)
        while lanes:
            lane, leaver = lowest_bit(lanes), space.leavers[leavers]
            leaver.slot, leaver.score = first + lane, space.lanes[lane]
            leaver.origin = origins[_BLOCK - LANES + lane]
            lanes, leavers = lanes & (lanes - 1), leavers + 1

        kept, before, earlier = 0, splat(_NOTHING), load(origins, 0)
        for state in range(CHAIN):
            row = state * LANES
            staying, origin = load(scores, row), load(origins, row)
            viable = load(priorities, row) > cutoff
            kept |= bits(viable)
            staying = where(viable, staying, _NOTHING)
            score = maximum(before, staying)
            priority = score + gather(frame_ahead, columns + row)
            store(scores, row, score + gather(frame, columns + row))
            store(priorities, row, priority)
            store(origins, row, where(before > staying, earlier, origin))
            before, earlier, peak = staying, origin, maximum(priority, peak)
        lanes, space.alive[block] = space.alive[block] & ~kept, kept
        while lanes:
            _release(space, first + lowest_bit(lanes))
            lanes &= lanes - 1
        blocks = block + 1
    now.best, now.blocks, now.free_block = largest_lane(peak), blocks, 0
    return leavers


@inline
def _best_exit(task: Task, chains: Chains, space: Space, node: int) -> np.float32:
    """The most that an exit adds to a priority, if the automaton charges nothing more."""
    own, best = chains.nodes[node], _NOTHING
    for way in range(own.first_exit, own.first_exit + own.num_exits):
        best = larger(task.weights[way] + space.frame_ahead[1 + chains.columns[way]], best)
    return best


@inline
def _leave(
    task: Task, chains: Chains, tables: Tables, space: Space, token: Any, score: float, origin: int
) -> None:
    """Take every exit of a token's node that keeps the path within the beam."""
    now, own, frame_ahead = space.progress[0], chains.nodes[token.node], space.frame_ahead + 1
    history, table = token.history, token.table
    score -= task.scale * tables.charges[table - 1]
    for group in range((own.num_exits + LANES - 1) // LANES):
        first, cell = own.first_exit + group * LANES, table + group * LANES
        offers = load(tables.charges, cell) * task.scale + load(task.weights, first) + score
        lanes = bits(offers + gather(frame_ahead, chains.columns + first) > now.best - now.beam)
        lanes &= (1 << min(own.num_exits - group * LANES, LANES)) - 1
        store(space.lanes, 0, offers)
        while lanes:
            lane, lanes = lowest_bit(lanes), lanes & (lanes - 1)
            way, state = chains.exits[first + lane], tables.states[cell + lane]
            offer = space.lanes[lane]
            if way.target < chains.start:
                state = token.state if state < 0 else state
                _enter(task, chains, space, way.target, history, state, offer, origin)
            elif offer + frame_ahead[JUNCTION] > now.best - _JUNCTION_BEAM * now.beam and (
                way.target < chains.end or now.time == task.frames
            ):
                state = history if way.label < 0 else state
                _arrive(task, space, way.target, state, way.label, offer, origin)


@inline
def _enter(
    task: Task,
    chains: Chains,
    space: Space,
    chain: int,
    history: int,
    state: int,
    score: float,
    origin: int,
) -> None:
    """Offer a path to a token's first state. The token is made if it is not alive."""
    now, own = space.progress[0], chains.nodes[chain]
    bucket = space.buckets + (scatter(chain, history) & (2 * space.slots - 1))
    slot = np.int64(bucket[0])
    while slot >= 0 and (space.tokens[slot].node != chain or space.tokens[slot].history != history):
        slot = np.int64(space.tokens[slot].collision)
    if slot < 0:
        if now.tokens == space.slots:
            now.outcome = NEEDS_SLOTS
            return
        while space.alive[now.free_block] == _EVERY_LANE:
            now.free_block += 1
        block = now.free_block
        lane = lowest_bit(~space.alive[block])
        space.alive[block] |= 1 << lane
        slot, leave = block * LANES + lane, np.float32(0)
        now.tokens, now.blocks = now.tokens + 1, max(now.blocks, block + 1)
        token = space.tokens[slot]
        token.node, token.history, token.state, token.table = chain, history, state, 0
        token.collision, bucket[0] = bucket[0], slot
        for place in range(CHAIN):
            space.columns[block * _BLOCK + place * LANES + lane] = own.columns[place]
            leave += task.leaves[own.columns[place]] * (place >= own.entry)
        space.leaves[slot] = leave
    place = slot // LANES * _BLOCK + own.entry * LANES + (slot & (LANES - 1))
    column = own.columns[0]
    score, priority = score + space.frame[column], score + space.frame_ahead[1 + column]
    space.origins[place] = choose(
        score > space.scores[place], np.int32(origin), space.origins[place]
    )
    space.scores[place] = larger(score, space.scores[place])
    space.priorities[place], now.best = (
        larger(priority, space.priorities[place]),
        larger(priority, now.best),
    )


@inline
def _release(space: Space, slot: int) -> None:
    token = space.tokens[slot]
    bucket = space.buckets + (scatter(token.node, token.history) & (2 * space.slots - 1))
    if bucket[0] == slot:
        bucket[0] = token.collision
    else:
        other = space.tokens[bucket[0]]
        while other.collision != slot:
            other = space.tokens[other.collision]
        other.collision = token.collision
    space.progress[0].tokens -= 1


@inline
def _arrive(
    task: Task, space: Space, junction: int, history: int, label: int, score: float, origin: int
) -> None:
    """Link a path to this frame's point for a junction and a history."""
    now, place = space.progress[0], scatter(junction, history)
    if now.links == space.most_links or now.points - now.first_point == space.slots:
        now.outcome = NEEDS_LINKS if now.links == space.most_links else NEEDS_SLOTS
        return
    while True:
        place &= 2 * space.slots - 1
        if space.arrivals[place] < now.first_point:
            point, space.arrivals[place] = space.points[now.points], now.points
            point.junction, point.history, point.time = junction, history, now.time
            point.score, now.points = score, now.points + 1
        point = space.points[space.arrivals[place]]
        if point.junction == junction and point.history == history:
            break
        place += 1
    point.score, link = larger(score, point.score), space.links[now.links]
    link.source, link.target, link.label, link.score = origin, space.arrivals[place], label, score
    now.links += score >= point.score - task.lattice_beam
