"""Transducers as arrays, for the steps of Kaldi's graph recipe that kaldifst does not offer."""

import struct
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import kaldifst
import numpy as np
from scipy.sparse import csr_array

# OpenFst's files. A constant FST has all its states and then all its arcs, which is easy to read.
# kaldifst reads only a mutable FST, in which each state is followed by its own arcs.
_MAGIC, _VERSION, _EXPANDED_AND_MUTABLE = 2125659606, 2, 3
_CONSTANT = struct.pack("=ii5si8sii", _MAGIC, 5, b"const", 8, b"standard", _VERSION, 0)
_MUTABLE = struct.pack("=ii6si8sii", _MAGIC, 6, b"vector", 8, b"standard", _VERSION, 0)
_HEADER = struct.Struct(f"={len(_CONSTANT)}sQqqq")
_STATE = np.dtype([("final", "f4"), ("first", "u4"), ("arcs", "u4"), ("epsilons", "u4", 2)])
_ARC = np.dtype([("symbol", "i4"), ("word", "i4"), ("cost", "f4"), ("target", "i4")])

_PUSH_ITERATIONS, _EPSILON_PASSES = 200, 3


class Arrays(NamedTuple):
    """A transducer from symbols to words, in which 0 is epsilon.

    Attributes:
        finals: ``(S,)`` costs, infinite where a state is not final. The other arrays are ``(A,)``.
    """

    start: int
    finals: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    symbols: np.ndarray
    words: np.ndarray
    costs: np.ndarray


def from_arcs(arcs: list[tuple[int, int, int, int, float]], final: int) -> Arrays:
    """A transducer that starts at 0, from each arc's source, target, symbol, word and cost."""
    sources, targets, *rest = map(np.array, zip(*arcs, strict=True))
    finals = np.full(1 + max(sources.max(), targets.max()), np.inf)
    finals[final] = 0
    return Arrays(0, finals, sources, targets, *rest)


def from_fst(fst: Any) -> Arrays:
    with tempfile.TemporaryDirectory() as folder:
        kaldifst.StdConstFst(fst).write(f"{folder}/fst")
        content = Path(folder, "fst").read_bytes()
    kind, _, start, num_states, num_arcs = _HEADER.unpack_from(content)
    if kind != _CONSTANT:
        raise ValueError("This version of kaldifst lays out its files in another way.")
    states = np.frombuffer(content, _STATE, num_states, _HEADER.size)
    arcs = np.frombuffer(content, _ARC, num_arcs, _HEADER.size + states.nbytes)
    sources = np.arange(num_states, dtype=np.int32).repeat(states["arcs"])
    parts = (arcs[name].copy() for name in ("target", "symbol", "word", "cost"))
    return Arrays(start, states["final"].copy(), sources, *parts)


def to_fst(fst: Arrays) -> Any:
    """A mutable FST."""
    with tempfile.TemporaryDirectory() as folder:
        write(fst, Path(folder, "fst"))
        return kaldifst.StdVectorFst.read(f"{folder}/fst")


def write(fst: Arrays, path: Path) -> None:
    """Write a mutable FST."""
    count, order = len(fst.finals), np.argsort(fst.sources, kind="stable")
    states, arcs = np.empty(count, [("final", "f4"), ("arcs", "i8")]), np.empty(len(order), _ARC)
    states["final"], states["arcs"] = fst.finals, np.bincount(fst.sources, minlength=count)
    parts = fst.symbols, fst.words, fst.costs, fst.targets
    for name, part in zip(_ARC.names, parts, strict=True):
        arcs[name] = part[order]
    firsts = (np.cumsum(states["arcs"]) - states["arcs"]) * (arcs.itemsize // 4)
    body = np.insert(arcs.view("i4"), firsts.repeat(states.itemsize // 4), states.view("i4"))
    sizes = struct.pack("=Qqqq", _EXPANDED_AND_MUTABLE, fst.start, count, len(arcs))
    with path.open("wb") as file:
        file.writelines([_MUTABLE, sizes, body])


def pushed(fst: Arrays) -> Arrays:
    """Move costs until all states' probabilities have the same sum, as ``fstpushspecial`` does.

    The potentials are the leading eigenvector, with each final state led back to the start.
    """
    count, endings = len(fst.finals), np.exp(-fst.finals.astype(float))
    chances = np.exp(-fst.costs.astype(float))
    matrix = csr_array((chances, (fst.sources, fst.targets)), (count, count))
    vector = np.ones(count)
    for _ in range(_PUSH_ITERATIONS):
        # Keeping a little of the last vector stops a periodic graph from oscillating.
        vector = matrix @ vector + endings * vector[fst.start] + 0.1 * vector
        vector /= vector[fst.start]
    potentials = np.log(vector)
    costs = fst.costs + potentials[fst.sources] - potentials[fst.targets]
    return fst._replace(finals=fst.finals + potentials, costs=costs)


def without_local_epsilons(fst: Arrays) -> Arrays:
    """Remove the epsilons that can go without adding arcs, as ``fstrmepslocal`` does.

    The states that are passed over stay, out of reach.
    """
    for _ in range(_EPSILON_PASSES):
        fst = _skip_only_exits(_merge_only_entries(fst))
    return fst


def _merge_only_entries(fst: Arrays) -> Arrays:
    """A state that only one empty arc enters gives its arcs to that arc's source."""
    count = len(fst.finals)
    lone = (np.bincount(fst.targets, minlength=count) == 1) & np.isinf(fst.finals)
    lone[fst.start] = False
    empty = (fst.symbols == 0) & (fst.words == 0) & lone[fst.targets]
    empty &= ~np.isin(fst.sources, fst.targets[empty])  # A chain loses one arc in each pass.
    owners, extra = np.arange(count, dtype=np.int32), np.zeros(count, np.float32)
    owners[fst.targets[empty]], extra[fst.targets[empty]] = fst.sources[empty], fst.costs[empty]
    moved = fst._replace(sources=owners[fst.sources], costs=fst.costs + extra[fst.sources])
    return Arrays(fst.start, fst.finals, *(part[~empty] for part in moved[2:]))


def _skip_only_exits(fst: Arrays) -> Arrays:
    """An arc into a state with one way out takes that way too, if their labels fit on one arc."""
    count = len(fst.finals)
    lone = (np.bincount(fst.sources, minlength=count) == 1) & np.isinf(fst.finals)
    exits = np.zeros(count, np.int32)
    exits[fst.sources] = np.arange(len(fst.sources))
    after, joined = exits[fst.targets], lone[fst.targets]
    for labels in fst.symbols, fst.words:
        joined &= (labels == 0) | (labels[after] == 0)
    sums = (part + joined * part[after] for part in (fst.symbols, fst.words, fst.costs))
    targets = np.where(joined, fst.targets[after], fst.targets)
    return Arrays(fst.start, fst.finals, fst.sources, targets, *sums)


def with_self_loops(fst: Arrays, leave: np.ndarray, stay: np.ndarray) -> Arrays:
    """Let each symbol repeat after its arc, as ``add-self-loops --reorder=true`` does.

    Args:
        fst: A state that several symbols enter gets a state before it for each.
        leave: Each symbol's cost of being used, which is 0 for epsilon.
        stay: Each symbol's cost of repeating.
    """
    count, width = len(fst.finals), len(stay)
    keys = np.append(fst.targets.astype(np.int64) * width + fst.symbols, fst.start * width)
    keys, entries = np.unique(keys, return_inverse=True)
    states, symbols = np.divmod(keys, width)
    split = (np.bincount(states)[states] > 1) & (symbols > 0)
    homes = np.where(split, count + np.cumsum(split) - 1, states)
    loops, repeated, nothing = homes[symbols > 0], symbols[symbols > 0], np.zeros(split.sum(), int)
    groups = (
        (fst.sources, homes[entries[:-1]], fst.symbols, fst.words, fst.costs + leave[fst.symbols]),
        (homes[split], states[split], nothing, nothing, nothing),
        (loops, loops, repeated, np.zeros_like(loops), stay[repeated]),
    )
    finals = np.append(fst.finals, np.full(len(nothing), np.inf))
    return Arrays(fst.start, finals, *map(np.concatenate, zip(*groups, strict=True)))
