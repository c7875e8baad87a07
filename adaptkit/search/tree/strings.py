"""Viterbi search along one string of states, which needs no graph to be built."""

import numpy as np

from adaptkit.search.cpu.compiling import kernel, larger

# The ways into a state: from the one after it, and from one, two or three before it.
BACK, NEXT, SKIP, LEAP = 1, 2, 4, 8

_NOTHING = np.float32(-np.inf)
_OFFSETS = (1, -1, -2, -3)
_MARGIN = 3


@kernel
def best_along(
    emissions: np.ndarray, states: np.ndarray, endings: int
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The best path's score, and its states, columns and durations, as ``Paths`` has them.

    Args:
        emissions: ``(T, P)`` float32.
        states: ``(S, 2)`` int32, each one's column and its ways in. Any can be stayed in for free,
            and a path is in the first before the first frame.
        endings: A path ends in one of the last so many.
    """
    frames, size = len(emissions), len(states)
    scores = np.empty((frames + 1, size + _MARGIN + 1), np.float32)
    ways, heard = np.empty((len(_OFFSETS), size), np.float32), np.empty(size, np.float32)
    for way in range(len(_OFFSETS)):
        for state in range(size):
            ways[way, state] = 0 if states[state, 1] >> way & 1 else _NOTHING
    scores[0] = scores[:, :_MARGIN] = scores[:, -1] = _NOTHING
    scores[0, _MARGIN] = 0
    for time in range(frames):
        before, now, frame = scores[time], scores[time + 1], emissions[time]
        for state in range(size):
            heard[state] = frame[np.uint32(states[state, 0])]
        for state in range(size):
            near = larger(before[state + 4] + ways[0, state], before[state + 2] + ways[1, state])
            far = larger(before[state + 1] + ways[2, state], before[state] + ways[3, state])
            now[state + 3] = larger(larger(near, far), before[state + 3]) + heard[state]

    state = size - 1
    for other in range(max(size - endings, 0), size):
        if scores[frames, _MARGIN + other] > scores[frames, _MARGIN + state]:
            state = other
    score, last = scores[frames, _MARGIN + state], frames - 1
    path, columns = np.empty(frames, np.int32), np.empty(frames, np.int32)
    durations = np.zeros(frames, np.int32)
    for time in range(frames - 1, -1, -1):
        path[time], columns[time] = state, states[state, 0]
        durations[last] += 1
        before = scores[time]
        for way, offset in enumerate(_OFFSETS):
            other = path[time] + offset
            if ways[way, path[time]] + before[_MARGIN + other] > before[_MARGIN + state]:
                state, last = other, time - 1
    return score, path, columns, durations
