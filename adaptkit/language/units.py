"""The inventory of HMM states: which column scores each state of each unit."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from adaptkit.errors import InputError

BOUNDARY = ""
"""The context beside a pause, and beyond either end of a word if contexts stay within words."""

PLACES = ("inner", "first", "last", "only")
"""Where a unit can stand in its word."""

SIDES = ("left", "right", "place")
"""What a tree can ask about: a neighbour, or the unit's place."""

# A leaf is None. A question is {"side": one of SIDES, "units": [...], "yes": ., "no": .}.
Tree = dict[str, Any] | None


class Units:
    """Left-to-right models of phones or words, then of background, numbered as columns.

    A column of the emissions is what Kaldi calls a pdf, and others a senone or a tied state.

    Args:
        lengths: The number of states in each speech unit.
        silences: The number of states in each background model. Empty means no silence.
        trees: For context-dependent units, one decision tree for each state, which asks about
            the neighbouring units. Every context reaches a leaf, seen or not.
        cross_word: Whether a word's first and last units see those of the words beside it.

    Attributes:
        names: The unit of each column; empty for silence.
        positions: Which of its unit's states each column is.
        num_speech_columns: Columns from here on are silence.
        silence_columns: The columns of each background model.
    """

    def __init__(
        self,
        lengths: Mapping[str, int],
        silences: Sequence[int] = (3,),
        trees: Mapping[str, Sequence[Tree]] | None = None,
        cross_word: bool = False,
    ) -> None:
        if min([*lengths.values(), *silences], default=0) < 1:
            raise InputError("There must be at least one unit, and each needs at least one state.")
        self.lengths, self.silences = dict(sorted(lengths.items())), tuple(silences)
        self.trees = {unit: list(roots) for unit, roots in (trees or {}).items()}
        self.cross_word = cross_word
        self.names: list[str] = []
        self.positions: list[int] = []
        self._first: dict[tuple[str, int], int] = {}
        for unit, length in self.lengths.items():
            for position, tree in enumerate(self.trees.get(unit, [None] * length)):
                self._first[unit, position] = len(self.names)
                self.names += [unit] * _count_leaves(tree)
                self.positions += [position] * _count_leaves(tree)
        self.num_speech_columns = len(self.names)
        self.silence_columns: list[list[int]] = []
        for length in self.silences:
            self.silence_columns.append(list(range(len(self.names), len(self.names) + length)))
            self.names += [""] * length
            self.positions += range(length)
        self._spelled: dict[tuple[str, ...], list[int]] = {}
        self._states: dict[tuple[str, str, str, str], tuple[int, ...]] = {}
        self._leaves: dict[tuple[str, str, str], list[int]] = {}

    @property
    def num_columns(self) -> int:
        return len(self.names)

    def columns(self, pronunciation: Sequence[str]) -> list[int]:
        """The column of each state of a word between pauses, in order."""
        key = tuple(pronunciation)
        if key not in self._spelled:
            self._spelled[key] = [c for unit in _in_context(key) for c in self.states(*unit)]
        return self._spelled[key]

    def contexts(self, pronunciation: Sequence[str]) -> Iterator[tuple[str, int, str, str]]:
        """Each state of a word between pauses as ``(unit, position, left unit, right unit)``."""
        for unit, left, right, place in _in_context(pronunciation):
            for position, _ in enumerate(self.states(unit, left, right, place)):
                yield unit, position, left, right

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments as JSON values."""
        values = {"lengths": self.lengths, "silences": list(self.silences), "trees": self.trees}
        # The fingerprints of earlier models must stay as they are.
        return values | {"cross_word": True} if self.cross_word else values

    def column(self, unit: str, position: int, left: str, right: str, place: str = "inner") -> int:
        """The column of one state between two neighbours."""
        return self.states(unit, left, right, place)[position]

    def states(self, unit: str, left: str, right: str, place: str) -> tuple[int, ...]:
        """The columns of one unit between two neighbours, at one of the ``PLACES``."""
        key = unit, left, right, place
        if key not in self._states:
            if unit not in self.lengths:
                raise InputError(f"The model has no unit {unit!r}. Train with it in the lexicon.")
            sides = (self._open_leaves(unit, *pair) for pair in zip(SIDES, key[1:], strict=True))
            self._states[key] = tuple(
                self._first[unit, position] + (a & b & c).bit_length() - 1
                for position, (a, b, c) in enumerate(zip(*sides, strict=True))
            )
        return self._states[key]

    def edge(self, unit: str) -> str:
        """What the neighbouring word sees of a word's first or last unit."""
        return unit if self.cross_word else BOUNDARY

    def _open_leaves(self, unit: str, side: str, answer: str) -> list[int]:
        """For each state, a bit for each leaf that this answer does not rule out."""
        if (unit, side, answer) not in self._leaves:
            trees = self.trees.get(unit, [None] * self.lengths[unit])
            self._leaves[unit, side, answer] = [_reach(tree, side, answer)[0] for tree in trees]
        return self._leaves[unit, side, answer]


def _in_context(pronunciation: Sequence[str]) -> Iterator[tuple[str, str, str, str]]:
    padded, last = [BOUNDARY, *pronunciation, BOUNDARY], len(pronunciation) - 1
    for n, unit in enumerate(pronunciation):
        yield unit, padded[n], padded[n + 2], PLACES[(n == 0) + 2 * (n == last)]


def _reach(tree: Tree, side: str, answer: str) -> tuple[int, int]:
    """The leaves that are open to an answer as bits, and the number of leaves."""
    if tree is None:
        return 1, 1
    (yes, count), (no, more) = (_reach(tree[branch], side, answer) for branch in ("yes", "no"))
    if tree["side"] == side:
        yes, no = (yes, 0) if answer in tree["units"] else (0, no)
    return yes | no << count, count + more


def _count_leaves(tree: Tree) -> int:
    return 1 if tree is None else _count_leaves(tree["yes"]) + _count_leaves(tree["no"])
