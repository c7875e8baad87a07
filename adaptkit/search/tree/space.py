"""What the pruned pass is given, and where it works."""

from typing import NamedTuple

import numpy as np

from adaptkit.search.cpu.compiling import inline
from adaptkit.search.cpu.simd import LANES
from adaptkit.search.tree.acoustic_look_ahead import WINDOW
from adaptkit.search.tree.chains import CHAIN

# How a pass can end.
DONE, UNDEFINED, NEEDS_SLOTS, NEEDS_LINKS = range(4)
BINS = 128

_TOKEN = np.dtype(
    [
        ("node", np.int32),
        ("history", np.int32),
        ("state", np.int32),  # The history, backed off as far as the labels ahead allow.
        ("table", np.int32),  # Its look-ahead table, or 0 until that is needed.
        ("collision", np.int32),  # The next token in its bucket.
    ]
)
_LEAVER = np.dtype([("slot", np.int32), ("score", np.float32), ("origin", np.int32)])
_POINT = np.dtype(
    [("junction", np.int32), ("history", np.int32), ("time", np.int32), ("score", np.float32)]
)
_LINK = np.dtype(
    [("source", np.int32), ("target", np.int32), ("label", np.int32), ("score", np.float32)]
)
_PROGRESS = np.dtype(
    [
        *[(name, np.int64) for name in ("outcome", "time", "tokens", "blocks", "free_block")],
        *[(name, np.int64) for name in ("points", "first_point", "links", "total_tokens")],
        ("offset", np.float64),  # All that has been taken from the scores.
        ("shift", np.float32),  # The part of that which the coming frame has lost.
        ("best", np.float32),
        ("beam", np.float32),
    ]
)


class Task(NamedTuple):
    """One item and its settings."""

    frames: int
    first: int  # A pass takes the times from this one ...
    stop: int  # ... to before this. The time after the last frame ends the item.
    width: int
    emissions: np.ndarray  # (T, P)
    stays: np.ndarray  # (P,) added for every frame of a visit
    leaves: np.ndarray  # (P + 16,) added once for a visit, less the stay that its last frame lacks
    weights: np.ndarray  # (exits + 16,)
    scale: np.float32  # of the automaton's weights
    beam: np.float32
    lattice_beam: np.float32
    max_tokens: int


class Space(NamedTuple):
    """A thread's workspace."""

    slots: int  # a power of two
    most_links: int
    progress: np.ndarray  # one _PROGRESS
    frame: np.ndarray  # (P,) the coming frame's scores
    frame_ahead: np.ndarray  # (1 + P + 16,) JUNCTION's look-ahead, then the same with theirs
    estimates: np.ndarray  # (WINDOW + 2, P + 16) the acoustic look-ahead
    onward: np.ndarray  # (P,) scratch
    alive: np.ndarray  # (blocks,) a bit for each slot
    scores: np.ndarray  # (blocks, CHAIN, 16)
    priorities: np.ndarray  # the same, with their acoustic look-ahead
    origins: np.ndarray  # the same, for the point at which each path last left a junction
    columns: np.ndarray  # the same
    leaves: np.ndarray  # (slots,) what leaving the chain adds
    tokens: np.ndarray  # (slots + 1,) of _TOKEN. The last stands for a point as it is left.
    buckets: np.ndarray  # (2 slots,) tokens by chain and history, or -1
    leavers: np.ndarray  # (slots,) of _LEAVER
    arrivals: np.ndarray  # (2 slots,) this frame's points by junction and history
    points: np.ndarray  # of _POINT: the lattice's nodes
    links: np.ndarray  # of _LINK, each with the score that it brought to its target
    lanes: np.ndarray  # (16,) scratch
    histogram: np.ndarray  # (BINS,) scratch


def new_space(slots: int, links: int, width: int) -> Space:
    real, whole = np.float32, np.int32
    return Space(
        slots=slots,
        most_links=links,
        progress=np.zeros(1, _PROGRESS),
        frame=np.zeros(width, real),
        frame_ahead=np.zeros(1 + width + LANES, real),
        estimates=np.zeros((WINDOW + 2) * (width + LANES), real),
        onward=np.zeros(width, real),
        alive=np.empty(slots // LANES, np.int64),
        scores=np.empty(CHAIN * slots, real),
        priorities=np.empty(CHAIN * slots, real),
        origins=np.zeros(CHAIN * slots, whole),
        columns=np.zeros(CHAIN * slots, whole),
        leaves=np.zeros(slots, real),
        tokens=np.zeros(slots + 1, _TOKEN),
        buckets=np.empty(2 * slots, whole),
        leavers=np.empty(slots, _LEAVER),
        arrivals=np.empty(2 * slots, whole),
        points=np.empty(links + 1, _POINT),
        links=np.empty(links, _LINK),
        lanes=np.empty(LANES, real),
        histogram=np.empty(BINS, whole),
    )


@inline
def clear(space: Space) -> None:
    """Make a space ready for an item, whatever it was used for before."""
    now = space.progress[0]
    now.outcome = now.tokens = now.blocks = now.free_block = 0
    now.first_point = now.links = now.total_tokens = 0
    now.offset = now.best = 0
    for block in range(space.slots // LANES):
        space.alive[block] = 0
    for place in range(CHAIN * space.slots):
        space.scores[place] = space.priorities[place] = -np.inf
    for place in range(2 * space.slots):
        space.buckets[place] = space.arrivals[place] = -1
