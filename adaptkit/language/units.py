"""The inventory of HMM states: which column scores each state of each unit."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from adaptkit.errors import InputError

BOUNDARY = ""
"""The context beyond either end of a word."""

# A leaf is None. A question is {"side": "left" or "right", "units": [...], "yes": ., "no": .}.
Tree = dict[str, Any] | None


class Units:
    """Left-to-right models of phones or words, then of background, numbered as columns.

    Args:
        lengths: The number of states in each speech unit.
        silences: The number of states in each background model. Empty means no silence.
        trees: For context-dependent units, one decision tree for each state, which asks about
            the neighbouring units within the word. Every context reaches a leaf, seen or not.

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
    ) -> None:
        if min([*lengths.values(), *silences], default=0) < 1:
            raise InputError("There must be at least one unit, and each needs at least one state.")
        self.lengths, self.silences = dict(sorted(lengths.items())), tuple(silences)
        self.trees = {unit: list(roots) for unit, roots in (trees or {}).items()}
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

    @property
    def num_columns(self) -> int:
        return len(self.names)

    def columns(self, pronunciation: Sequence[str]) -> list[int]:
        """The column of each state of a word, in order."""
        key = tuple(pronunciation)
        if key not in self._spelled:
            self._spelled[key] = [self.column(*state) for state in self.contexts(key)]
        return self._spelled[key]

    def contexts(self, pronunciation: Sequence[str]) -> Iterator[tuple[str, int, str, str]]:
        """Each state of a word as ``(unit, position, left unit, right unit)``."""
        padded = [BOUNDARY, *pronunciation, BOUNDARY]
        for left, unit, right in zip(padded, padded[1:], padded[2:], strict=False):
            if unit not in self.lengths:
                raise InputError(f"The model has no unit {unit!r}. Train with it in the lexicon.")
            for position in range(self.lengths[unit]):
                yield unit, position, left, right

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments as JSON values."""
        return {"lengths": self.lengths, "silences": list(self.silences), "trees": self.trees}

    def column(self, unit: str, position: int, left: str, right: str) -> int:
        """The column of one state between two neighbours."""
        column = self._first[unit, position]
        tree = self.trees[unit][position] if unit in self.trees else None
        while tree is not None:
            if (left if tree["side"] == "left" else right) in tree["units"]:
                tree = tree["yes"]
            else:
                column, tree = column + _count_leaves(tree["yes"]), tree["no"]
        return column


def _count_leaves(tree: Tree) -> int:
    return 1 if tree is None else _count_leaves(tree["yes"]) + _count_leaves(tree["no"])
