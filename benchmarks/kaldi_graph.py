"""Kaldi's decoding graph for an n-gram model, by the steps of its ``mkgraph.sh``.

``min(det(H o C o push(min(det(L o G)))))``, then self-loops (Mohri, Pereira and Riley, 2002).
"""

import gzip
import hashlib
import json
import math
import tempfile
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import kaldifst
import numpy as np
from torch import Tensor

import adaptkit
from adaptkit.files import atomic_file, cache_folder
from adaptkit.language import Lexicon, Units
from adaptkit.language.units import BOUNDARY, PLACES
from adaptkit.models import DecodingWeights
from benchmarks import fst_arrays
from benchmarks.fst_arrays import Arrays
from benchmarks.kaldi import Arc
from benchmarks.programs import python

# Raise it when the graph changes for the same model.
_VERSION = 1
# A pause is free. It has a probability in L only so that pushing works, and H pays that back.
_PAUSE_COST = math.log(10)
# kaldilm and kaldifst each bring a copy of OpenFst, and one process that imports both hangs.
_ARPA_TO_FST = """
import sys, kaldilm
arpa, fst, table = sys.argv[1:]
kaldilm.arpa2fst(arpa, fst, disambig_symbol="#0", read_symbol_table=table, max_arpa_warnings=0)
"""

Spellings = Mapping[str, Sequence[Sequence[str]]]


class _Phone(NamedTuple):
    """A unit at one of the ``PLACES``, or ``BOUNDARY`` with the number of a background model."""

    unit: str
    place: str | int


def decoding_graph(
    arpa: Path,
    lexicon: Lexicon,
    units: Units,
    weights: DecodingWeights,
    durations: Tensor,
    tails: Tensor,
) -> tuple[Any, list[str]]:
    """The graph, which is kept in the cache, and the words that its labels less 1 stand for.

    Args:
        arpa: A gzipped model. Its back-off arcs are open to every word, as always in Kaldi.
        lexicon: The model's words that it lacks are left out.
        units: Their columns become the input labels, plus 1.
        weights: The graph's costs are on the scale of the emissions.
        durations: ``(P, 1)``, the weighted log probability of leaving a state.
        tails: ``(P,)``, that of staying.
    """
    found = {word: lexicon.find(word) for word in adaptkit.read_grammar(arpa).words}
    spellings = {word: lexicon[own] for word, own in found.items() if own is not None}
    leave, stay = ([0.0, *(-part).tolist()] for part in (durations[:, 0], tails))
    scale, penalty = weights.language, weights.insertion_penalty
    recipe = json.dumps([_VERSION, spellings, units.to_dict(), scale, penalty, leave, stay])
    name = hashlib.sha256(recipe.encode() + arpa.read_bytes()).hexdigest()[:16]
    path = cache_folder() / "benchmarks" / f"hclg-{name}.fst"
    if not path.exists():
        fst = _without_self_loops(arpa, spellings, units, penalty / scale)
        fst = fst._replace(finals=scale * fst.finals, costs=scale * fst.costs)
        with atomic_file(path) as temporary:
            looped = fst_arrays.with_self_loops(fst, np.array(leave), np.array(stay))
            fst_arrays.write(looped, temporary)
    return kaldifst.StdConstFst(kaldifst.StdVectorFst.read(str(path))), list(spellings)


def _without_self_loops(arpa: Path, spellings: Spellings, units: Units, penalty: float) -> Arrays:
    """Costs are on the scale of the language model, where sums in the log semiring make sense."""
    phones = [_Phone(unit, place) for unit in units.lengths for place in PLACES]
    phones += [_Phone(BOUNDARY, number) for number in range(len(units.silences))]
    lexicon, markers = _lexicon(spellings, phones)
    fst = _determinized(lexicon, _grammar(arpa, list(spellings)))
    kaldifst.minimize_encoded(fst)
    fst = fst_arrays.to_fst(fst_arrays.pushed(fst_arrays.from_fst(fst)))
    fst, windows = kaldifst.compose_context(markers, 3, 1, fst)
    fst = _determinized(_hmms(windows, phones, units, penalty), fst)
    arrays, width = fst_arrays.from_fst(fst), units.num_columns
    emitting = (arrays.symbols > 0) & (arrays.symbols <= len(PLACES) * width)
    arrays = arrays._replace(symbols=np.where(emitting, (arrays.symbols - 1) % width + 1, 0))
    fst = fst_arrays.to_fst(fst_arrays.without_local_epsilons(arrays))
    kaldifst.connect(fst)
    kaldifst.minimize_encoded(fst)
    return fst_arrays.from_fst(fst)


def _grammar(arpa: Path, words: list[str]) -> Any:
    """G, whose back-off arcs read the label after the last word's."""
    if find_spec("kaldilm") is None:
        raise ModuleNotFoundError(name="kaldilm")
    symbols = ["<eps>", *words, "#0", "<s>", "</s>"]
    with tempfile.TemporaryDirectory() as folder:
        text, table, fst = (Path(folder, name) for name in ("arpa", "words", "fst"))
        text.write_bytes(gzip.decompress(arpa.read_bytes()))
        table.write_text("".join(f"{word} {n}\n" for n, word in enumerate(symbols)), "utf-8")
        python(_ARPA_TO_FST, str(text), str(fst), str(table))
        return kaldifst.StdVectorFst.read(str(fst))


def _lexicon(spellings: Spellings, phones: list[_Phone]) -> tuple[Any, list[int]]:
    """L, and its disambiguation symbols. Pauses loop at state 0, and words begin at state 1.

    The phones' places mark where words end, so only homophones need a symbol.
    """
    numbers, back_off = {phone: n for n, phone in enumerate(phones, 1)}, len(phones) + 1
    arcs: list[Arc] = [(0, 1, 0, 0, 0.0), (1, 1, back_off, len(spellings) + 1, 0.0)]
    arcs += [(0, 0, n, 0, _PAUSE_COST) for phone, n in numbers.items() if phone.unit == BOUNDARY]
    entries = [(n, tuple(p)) for n, own in enumerate(spellings.values(), 1) for p in own]
    homophones, seen, states = Counter(p for _, p in entries), Counter(), count(2)
    for word, spelling in entries:
        places = (PLACES[(n == 0) + 2 * (n == len(spelling) - 1)] for n in range(len(spelling)))
        symbols = [numbers[phone] for phone in map(_Phone, spelling, places)]
        if homophones[spelling] > 1:
            seen[spelling] += 1
            symbols.append(back_off + seen[spelling])
        arcs += _chain([1, *(next(states) for _ in symbols[1:]), 0], symbols, word, 0.0)
    markers = range(back_off, back_off + max(homophones.values()) + 1)
    return fst_arrays.to_fst(fst_arrays.from_arcs(arcs, final=1)), list(markers)


def _hmms(windows: list[list[int]], phones: list[_Phone], units: Units, penalty: float) -> Any:
    """H without self-loops, from a symbol for each column and place to C's windows of phones.

    Windows with the same states share them, which keeps the composition small.
    """
    arcs: list[Arc] = []
    markers, states = count(len(PLACES) * units.num_columns + 1), count(1)
    shared = defaultdict[tuple[tuple[int, ...], float], list[int]](list)
    for label, window in enumerate(windows):
        if len(window) == 1:  # A disambiguation symbol, or the one that fills the first window.
            arcs.append((0, 0, next(markers), label, 0.0))
        elif window:
            left, phone, right = (phones[n - 1] if n else _Phone(BOUNDARY, 0) for n in window)
            shared[_states(left.unit, phone, right.unit, units, penalty)].append(label)
    for (symbols, cost), labels in shared.items():
        path = [0, *(next(states) for _ in symbols[1:]), 0]
        first, *rest = _chain(path, symbols, 0, cost)
        arcs += [(*first[:3], label, cost) for label in labels] + rest
    return fst_arrays.to_fst(fst_arrays.from_arcs(arcs, final=0))


def _states(
    left: str, phone: _Phone, right: str, units: Units, penalty: float
) -> tuple[tuple[int, ...], float]:
    """A phone's symbols in H, and what it costs."""
    if phone.unit == BOUNDARY:
        return tuple(column + 1 for column in units.silence_columns[phone.place]), -_PAUSE_COST
    begins, ends = phone.place in ("first", "only"), phone.place in ("last", "only")
    left, right = units.edge(left) if begins else left, units.edge(right) if ends else right
    offset = PLACES.index(phone.place) * units.num_columns + 1
    columns = units.states(phone.unit, left, right, phone.place)
    return tuple(offset + column for column in columns), penalty * begins


def _chain(states: list[int], symbols: Sequence[int], label: int, cost: float) -> list[Arc]:
    """Arcs through the states. The first has the output label and the cost."""
    steps = enumerate(symbols)
    return [(*states[n : n + 2], symbol, label * (n == 0), cost * (n == 0)) for n, symbol in steps]


def _determinized(left: Any, right: Any) -> Any:
    kaldifst.arcsort(left, "olabel")
    kaldifst.arcsort(right, "ilabel")
    fst = kaldifst.compose(left, right)
    kaldifst.determinize_star(fst, use_log=True)
    return fst
