"""Search problems that need no corpus."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import adaptkit
from adaptkit import Graph
from adaptkit.search import Paths

_FEATURES = 39
# Means this far apart leave a frame's own state about 13 nats ahead of a typical other one.
_SPREAD = 0.58
_STAY = 2 / 3


class Workload(NamedTuple):
    emissions: Tensor
    graph: Graph
    durations: Tensor | None = None
    tails: Tensor | None = None
    lengths: Tensor | None = None

    def to(self, device: torch.device) -> "Workload":
        parts: list[Any] = [None if part is None else part.to(device) for part in self]
        return Workload(*parts)

    def viterbi(self, beam: float | None = None) -> Paths:
        return self._run(adaptkit.viterbi, beam=beam)

    def nbest(self, count: int) -> Paths:
        return self._run(adaptkit.nbest, count=count)

    def posteriors(self) -> tuple[Tensor, Tensor]:
        """The log partition, and its gradient with respect to the emissions."""
        emissions = self.emissions.detach().requires_grad_()
        total = self._replace(emissions=emissions)._run(adaptkit.log_partition)
        return total.detach(), torch.autograd.grad(total.sum(), emissions)[0]

    def _run(self, search: Any, **options: Any) -> Any:
        arguments = self.emissions, self.graph, self.lengths, self.durations
        return search(*arguments, log_tails=self.tails, **options)


def word_loop(words: int, batch: int, frames: int, longest: int = 1) -> Workload:
    """Words of five 3-state phones, out of 100, with geometric durations in tables of any width."""
    generator, length = np.random.default_rng(0), 15
    phones = generator.integers(100, size=(words * length // 3, 1))
    columns = (3 * phones + np.arange(3)).ravel()
    states, junction = np.arange(len(columns)), len(columns)
    graph = Graph(
        columns,
        [*states, *[junction] * words, Graph.START, junction],
        [
            *np.where((states + 1) % length, states + 1, junction),
            *states[::length],
            junction,
            Graph.END,
        ],
        torch.tensor([0.0] * len(states) + [-np.log(words)] * words + [0, 0]).float(),
        [*[-1] * len(states), *range(words), -1, -1],
        num_junctions=1,
    )
    spoken = columns[_walks(generator, words, length, batch, frames)]
    tails = torch.full((300,), np.log(_STAY))
    durations = np.log(1 - _STAY) + tails[:, None] * torch.arange(longest)
    return Workload(_scores(spoken, 300), graph, durations, tails)


def plain_hmm(words: int, batch: int, frames: int, dense: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Emissions, initial and transition probabilities for a loop of 8-state words.

    If ``dense``, any state may also follow any other.
    """
    size = 8 * words
    transitions = _STAY * torch.eye(size) + (1 - _STAY) * torch.ones(size - 1).diag(1)
    transitions[7::8, ::8] = (1 - _STAY) / words
    transitions += dense * torch.rand(size, size) / (10 * size)
    initial = (torch.arange(size) % 8 == 0) / words
    emissions = _scores(_walks(np.random.default_rng(0), words, 8, batch, frames), size)
    return emissions, initial, transitions / transitions.sum(1, keepdim=True)


def _walks(
    generator: np.random.Generator, words: int, length: int, batch: int, frames: int
) -> np.ndarray:
    """The state at each frame of random sentences."""
    steps = (generator.random((batch, frames)) > _STAY).cumsum(1)
    sentences = generator.integers(words, size=(batch, frames // length + 1))
    return np.take_along_axis(sentences, steps // length, 1) * length + steps % length


def _scores(spoken: np.ndarray, width: int) -> Tensor:
    """Draw each frame from the Gaussian of its column, and score it by all of them."""
    generator = torch.Generator().manual_seed(0)
    means = _SPREAD * torch.randn(width, _FEATURES, generator=generator)
    frames = means[spoken] + torch.randn(*spoken.shape, _FEATURES, generator=generator)
    return -0.5 * torch.cdist(frames, means[None]).square()
