"""A deterministic back-off automaton over a graph's labels, such as an n-gram model."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Automaton:
    """Weighs label strings. The arrays are on the host, and may be read-only or memory-mapped.

    A state follows its own arc for a label if it has one, even of weight ``-inf``. Only if it has
    none does it add its back-off weight and ask its back-off state. With ``H`` states and ``A``
    arcs, and weights as natural logs:

    Attributes:
        start: The state before the first label.
        offsets: ``(H + 1,)`` int32. State ``h`` has the arcs ``offsets[h]:offsets[h + 1]``.
        labels: ``(A,)`` int32, rising within each state.
        weights: ``(A,)`` float32.
        targets: ``(A,)`` int32.
        back_offs: ``(H,)`` int32, a state with a lower number, or -1 for none.
        back_off_weights: ``(H,)`` float32.
        finals: ``(H,)`` float32, the whole weight of ending in each state. It never backs off.
    """

    start: int
    offsets: np.ndarray
    labels: np.ndarray
    weights: np.ndarray
    targets: np.ndarray
    back_offs: np.ndarray
    back_off_weights: np.ndarray
    finals: np.ndarray

    def step(self, state: int, label: int) -> tuple[int, float]:
        """The next state and the weight of getting there, or ``(-1, -inf)``."""
        weight, label_of = 0.0, self.labels.item
        while state >= 0:
            end = self.offsets.item(state + 1)
            arc = bisect_left(range(end), label, self.offsets.item(state), key=label_of)
            if arc < end and label_of(arc) == label:
                return self.targets.item(arc), weight + self.weights.item(arc)
            weight += self.back_off_weights.item(state)
            state = self.back_offs.item(state)
        return -1, -np.inf
