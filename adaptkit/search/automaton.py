"""A deterministic back-off automaton over a graph's labels, such as an n-gram model."""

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
        weight = 0.0
        while state >= 0:
            first, end = self.offsets[state : state + 2]
            arc = first + self.labels[first:end].searchsorted(np.int32(label))
            if arc < end and self.labels[arc] == label:
                return int(self.targets[arc]), weight + float(self.weights[arc])
            weight += float(self.back_off_weights[state])
            state = int(self.back_offs[state])
        return -1, -np.inf
