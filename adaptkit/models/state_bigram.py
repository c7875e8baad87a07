"""Which state follows which: the weak language model of lattice-free MMI."""

from typing import Self

import torch
from torch import Tensor

from adaptkit.component import Component
from adaptkit.models.acoustic import AcousticModel
from adaptkit.search import Graph

# What a pair that training never saw is given, where new speech has it.
_UNSEEN = -12.0


class StateBigram(Component):
    """The probability of each frame's state given the state of the frame before.

    Attributes:
        pairs: ``(num_pairs,)``, rising values of ``state * num_states + next state``.
        log_transitions: ``(num_pairs,)``.
        log_initial: ``(num_states,)``. An excerpt may begin and end anywhere.
    """

    pairs: Tensor
    log_transitions: Tensor
    log_initial: Tensor

    def __init__(self, num_states: int, num_pairs: int) -> None:
        super().__init__()
        self.num_states = num_states
        self.register_buffer("pairs", torch.zeros(num_pairs, dtype=torch.int64))
        self.register_buffer("log_transitions", torch.zeros(num_pairs))
        self.register_buffer("log_initial", torch.zeros(num_states))

    @staticmethod
    def of(model: AcousticModel) -> "StateBigram | None":
        """The one that the model's network was trained against, if there is one."""
        return model.state_bigram

    @classmethod
    def estimate(cls, num_states: int, pairs: Tensor, counts: Tensor) -> Self:
        """From counts of ``pairs``, which may repeat."""
        pairs, numbers = pairs.unique(return_inverse=True)
        counts = torch.zeros(len(pairs)).double().index_add(0, numbers, counts.double())
        totals = counts.new_zeros(num_states).index_add(0, pairs // num_states, counts)
        bigram = cls(num_states, len(pairs))
        bigram.pairs.copy_(pairs)
        bigram.log_transitions.copy_((counts / totals[pairs // num_states]).log())
        bigram.log_initial.copy_((totals + 1).log().log_softmax(0))
        return bigram

    def graph(self) -> Graph:
        """A plain HMM, in which state ``i`` emits column ``i``."""
        pairs, states = self.pairs.cpu(), torch.arange(self.num_states)
        sources = [pairs // self.num_states, torch.full_like(states, Graph.START), states]
        targets = [pairs % self.num_states, states, torch.full_like(states, Graph.END)]
        weights = [self.log_transitions, self.log_initial, torch.zeros_like(self.log_initial)]
        return Graph(states, torch.cat(sources), torch.cat(targets), torch.cat(weights))

    def forward(self, columns: Tensor) -> Tensor:
        """The log probability ``(B,)`` of each row of states ``(B, T)``, which is padded by -1."""
        keys = columns[:, :-1] * self.num_states + columns[:, 1:]
        places = torch.searchsorted(self.pairs, keys).clamp(max=len(self.pairs) - 1)
        steps = self.log_transitions[places].where(self.pairs[places] == keys, _UNSEEN)
        return self.log_initial[columns[:, 0]] + steps.where(columns[:, 1:] >= 0, 0).sum(1)
