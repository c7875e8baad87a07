"""A joint-sequence model: an n-gram over graphones, searched for a spelling's best units.

After Bisani and Ney (2008), with alignment and n-gram estimation as two steps (Novak, Minematsu
and Hirose, 2016).
"""

import json
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from adaptkit.caching import Arrays, as_array, as_texts
from adaptkit.language.lexicons.graphones import Strings, align_letters
from adaptkit.language.ngrams import kneser_ney
from adaptkit.search.cpu.compiling import inline, kernel

ORDER, HYPOTHESES = 7, 16
_RIVAL_BEAM = 3.0
_FIRST_GRAPHONE = kneser_ney.END + 1


class _Arcs(NamedTuple):
    """The n-gram model, with the fields of ``search.automaton.Automaton``. ``END`` is a label."""

    offsets: np.ndarray
    labels: np.ndarray
    weights: np.ndarray
    targets: np.ndarray
    back_offs: np.ndarray
    back_off_weights: np.ndarray


class JointSequenceModel:
    """Learns how letters sound, whatever the letters and the units are.

    Args:
        spellings: Each character is a letter. A word with several pronunciations is repeated.
        pronunciations: The units of each spelling.
        order: How many graphones an n-gram spans.
    """

    def __init__(
        self, spellings: Sequence[str], pronunciations: Sequence[Sequence[str]], order: int = ORDER
    ) -> None:
        self._letters, units = _numbered(spellings), _numbered(pronunciations)
        written = _encoded(spellings, self._letters)
        graphones = align_letters(written, _encoded(pronunciations, units))
        names = list(units)
        self._units = [()] * _FIRST_GRAPHONE + [
            tuple(names[unit] for unit in run) for run in graphones.units
        ]
        self._sounded = np.array([bool(run) for run in self._units])
        letters = np.arange(len(self._letters) + 1)
        self._firsts = graphones.letters.searchsorted(letters) + _FIRST_GRAPHONE
        # Words are read from the end, which tells more about the start than the other way round.
        text = _sentences(graphones.tokens[::-1] + _FIRST_GRAPHONE, written.lengths[::-1])
        self._arcs = _as_arcs(kneser_ney.estimate(text, order))

    def arrays(self) -> Arrays:
        """All that it has learnt."""
        units = as_array([json.dumps([list(self._letters), self._units])])
        return self._arcs._asdict() | {"firsts": self._firsts, "units": units}

    @classmethod
    def of_arrays(cls, arrays: Arrays) -> Self:
        model = cls.__new__(cls)
        letters, units = json.loads(*as_texts(arrays["units"]))
        model._letters, model._units = _numbered(letters), list(map(tuple, units))
        model._sounded, model._firsts = np.array(list(map(bool, units))), arrays["firsts"]
        model._arcs = _Arcs(*(arrays[name] for name in _Arcs._fields))
        return model

    def pronounce(self, spelling: str, hypotheses: int = HYPOTHESES) -> tuple[str, ...]:
        """The likeliest units for letters that were all seen. Empty only if none is ever said."""
        return self.pronunciations(spelling, 1, hypotheses)[0]

    def pronunciations(
        self, spelling: str, count: int, hypotheses: int = HYPOTHESES
    ) -> list[tuple[str, ...]]:
        """Up to so many, the likeliest first."""
        letters = [self._letters[letter] for letter in reversed(spelling)]
        choices = [*(self._firsts[n : n + 2] for n in letters), (kneser_ney.END, _FIRST_GRAPHONE)]
        paths = _search(self._arcs, np.array(choices), self._sounded, hypotheses, count > 1)
        first, *others = dict.fromkeys(
            tuple(unit for graphone in path for unit in self._units[graphone])
            for path in paths[:, ::-1].tolist()
        )
        return [first, *filter(None, others)][:count]


def _numbered(strings: Iterable[Iterable[str]]) -> dict[str, int]:
    return {name: n for n, name in enumerate(sorted(set(chain.from_iterable(strings))))}


def _encoded(strings: Sequence[Sequence[str]], numbers: dict[str, int]) -> Strings:
    symbols = np.fromiter(map(numbers.__getitem__, chain.from_iterable(strings)), np.int32)
    return Strings(symbols, np.fromiter(map(len, strings), np.int64))


def _sentences(tokens: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    ends = np.cumsum(lengths)
    places = np.stack([ends - lengths, ends], axis=1).ravel()
    return np.insert(tokens, places, np.tile([kneser_ney.BEGIN, kneser_ney.END], len(ends)))


def _as_arcs(model: list[kneser_ney.Ngrams]) -> _Arcs:
    """State 0 is the empty history. Each n-gram is an arc, and unless it is longest a state."""
    firsts = np.cumsum([0, 1, *map(len, model)]).tolist()
    sizes = [
        np.bincount(ngrams.histories, minlength=firsts[n + 1] - firsts[n]).astype(np.int32)
        for n, ngrams in enumerate(model)
    ]
    *shorter, longest = model
    return _Arcs(
        np.concatenate([[0], *sizes], dtype=np.int32).cumsum(dtype=np.int32),
        np.concatenate([ngrams.tokens for ngrams in model]),
        np.concatenate([ngrams.log_probabilities for ngrams in model], dtype=np.float32),
        np.concatenate(
            [np.arange(1, firsts[-2], dtype=np.int32), longest.suffixes + firsts[-3]],
            dtype=np.int32,
        ),
        np.concatenate(
            [[-1], *(ngrams.suffixes + firsts[n] for n, ngrams in enumerate(shorter))],
            dtype=np.int32,
        ),
        np.concatenate([[0], *(ngrams.back_offs for ngrams in shorter)], dtype=np.float32),
    )


@kernel
def _search(
    arcs: _Arcs, choices: np.ndarray, sounded: np.ndarray, width: int, several: bool
) -> np.ndarray:
    """The best strings of graphones, by a beam search that keeps ``width`` hypotheses a letter.

    Args:
        arcs: The n-gram model.
        choices: ``(L, 2)``, the range of graphones that each step may take.
        sounded: Which graphones have units. A string with none of them is the last resort.
        width: The number of hypotheses.
        several: Keep apart those in the same state, and give all that end near the best.
    """
    steps = len(choices)
    scores = np.full((steps + 1, width), -np.inf)
    # A hypothesis is known by twice its state, plus one once it has a unit.
    keys = np.full((steps + 1, width), -1)
    parents, labels = np.full((steps + 1, width), 0), np.full((steps + 1, width), 0)
    taken = np.full(len(sounded), -1)
    scores[0, 0], keys[0, 0] = 0.0, 2 * (1 + kneser_ney.BEGIN)
    for step in range(steps):
        first, end, worst = choices[step, 0], choices[step, 1], 0
        new_scores, new_keys = scores[step + 1], keys[step + 1]
        for parent in range(width):
            score = scores[step, parent]
            state, spoken = divmod(keys[step, parent], 2)
            while state >= 0 and score > new_scores[worst]:
                for arc in range(arcs.offsets[state], arcs.offsets[state + 1]):
                    label, total = arcs.labels[arc], score + arcs.weights[arc]
                    if label >= end:
                        break
                    # Backing off reaches only the graphones that no longer history has.
                    if label < first or taken[label] == step * width + parent:
                        continue
                    taken[label] = step * width + parent
                    if total <= new_scores[worst]:
                        continue
                    key = 2 * arcs.targets[arc] + (spoken | sounded[label])
                    slot = worst if several else _slot(new_keys, key, worst)
                    if total > new_scores[slot]:
                        new_scores[slot], new_keys[slot] = total, key
                        parents[step + 1, slot], labels[step + 1, slot] = parent, label
                        worst = new_scores.argmin()
                state, score = arcs.back_offs[state], score + arcs.back_off_weights[state]
    best = 0
    for slot in range(width):
        gain = max(keys[steps, slot], 0) % 2 - keys[steps, best] % 2
        if gain > 0 or (gain == 0 and scores[steps, slot] > scores[steps, best]):
            best = slot
    paths, left, count = np.full((width, steps), 0), scores[steps].copy(), 0
    least = left[best] - _RIVAL_BEAM
    while count == 0 or (several and left[best] > least):
        slot, left[best] = best, -np.inf
        for step in range(steps, 0, -1):
            paths[count, step - 1], slot = labels[step, slot], parents[step, slot]
        best, count = left.argmax(), count + 1
    return paths[:count]


@inline
def _slot(keys: np.ndarray, key: int, worst: int) -> int:
    """Where a hypothesis must compete: with the one of the same key, or else with the worst."""
    for slot in range(len(keys)):
        if keys[slot] == key:
            return slot
    return worst
