"""The inventory of HMM states: which column scores each state of each unit."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from adaptkit.errors import InputError

BOUNDARY = ""
"""The context beside a pause, and beyond either end of a word if contexts stay within words."""

PLACES = ("inner", "first", "last", "only")
"""Where a unit can stand in its word."""

SIDES = ("left", "right", "place")
"""What a tree can ask about: a neighbour, or the unit's place."""

ANY_WORD, UNKNOWN_WORD = SPELT_BY_SOUND = "<any word>", "<unknown word>"
"""Under CTC's topology, words that are whichever letters fit best. Those of the second cost."""

# A leaf is None. A question is {"side": one of SIDES, "units": [...], "yes": ., "no": .}.
Tree = dict[str, Any] | None


class CTCColumns(NamedTuple):
    """The columns after those of the letters, under CTC's topology.

    Attributes:
        blank: Inside a word.
        any_letter, unknown_letter: The best letter of each frame, as it is and less a cost.
        pause: The blank again, between words.
        delimiter: The token that must come between words, if there is one.
    """

    blank: int
    any_letter: int
    unknown_letter: int
    pause: int
    delimiter: int | None


class Units:
    """Left-to-right models of phones or words, then of background, numbered as columns.

    A column of the emissions is what Kaldi calls a pdf, and others a senone or a tied state.

    Args:
        lengths: The number of states in each speech unit.
        silences: The number of states in each background model. Empty means no silence.
        trees: For context-dependent units, one decision tree for each state, which asks about
            the neighbouring units. Every context reaches a leaf, seen or not.
        cross_word: Whether a word's first and last units see those of the words beside it.
        topology: ``left_to_right``, or ``ctc``. Then each unit has one state, a blank may follow
            it, and ``silences`` is ``(1, 1)`` with a word delimiter or else ``(1,)``.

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
        topology: str = "left_to_right",
    ) -> None:
        plain = set(lengths.values()) == {1} and list(silences) in ([1], [1, 1]) and not trees
        if topology != "left_to_right" and not (topology == "ctc" and plain and not cross_word):
            raise InputError("topology must be left_to_right, or ctc with one state for each unit.")
        if min([*lengths.values(), *silences], default=0) < 1:
            raise InputError("There must be at least one unit, and each needs at least one state.")
        self.lengths, self.silences = dict(sorted(lengths.items())), tuple(silences)
        self.trees = {unit: list(roots) for unit, roots in (trees or {}).items()}
        self.cross_word, self.is_ctc = cross_word, topology == "ctc"
        self.names: list[str] = []
        self.positions: list[int] = []
        self._first: dict[tuple[str, int], int] = {}
        for unit, length in self.lengths.items():
            for position, tree in enumerate(self.trees.get(unit, [None] * length)):
                self._first[unit, position] = len(self.names)
                self.names += [unit] * _count_leaves(tree)
                self.positions += [position] * _count_leaves(tree)
        self.names += [""] * 3 * self.is_ctc
        self.positions += [0] * 3 * self.is_ctc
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

    @property
    def ctc(self) -> CTCColumns:
        pause = self.num_speech_columns
        return CTCColumns(
            pause - 3, pause - 2, pause - 1, pause, pause + 1 if self.silences[1:] else None
        )

    def ctc_column(self, unit: str) -> int:
        if unit in SPELT_BY_SOUND:
            return self.ctc.any_letter + SPELT_BY_SOUND.index(unit)
        return self._first[unit, 0]

    def columns(self, pronunciation: Sequence[str]) -> list[int]:
        """The column of each state of a word between pauses, in order, less optional blanks."""
        key = tuple(pronunciation)
        if self.is_ctc:
            pairs = zip(key, ("", *key), strict=False)
            return [c for a, b in pairs for c in [self.ctc.blank] * (a == b) + [self.ctc_column(a)]]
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
        values: dict[str, Any] = {
            "lengths": self.lengths,
            "silences": list(self.silences),
            "trees": self.trees,
        }
        # The fingerprints of earlier models must stay as they are.
        values |= {"topology": "ctc"} if self.is_ctc else {}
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
