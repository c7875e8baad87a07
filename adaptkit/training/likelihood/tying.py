"""Context-dependent states, tied by decision trees (Young, Odell and Woodland, 1994)."""

import heapq
import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.cluster import hierarchy
from torch import Tensor

from adaptkit import processes
from adaptkit.errors import InputError
from adaptkit.language.units import BOUNDARY, PLACES, Tree, Units
from adaptkit.models import AcousticModel, GaussianMixture
from adaptkit.models.estimation import blend_mixtures, split_mixture, update_mixture
from adaptkit.models.statistics import all_reduce
from adaptkit.recognition.decoder import transcripts_of
from adaptkit.training.data import Aligned, Alignments, accumulate, aligned_frames, observe
from adaptkit.training.likelihood.contexts import ContextCodes
from adaptkit.training.recipes import sizes

Question = tuple[str, tuple[str, ...]]

# Where a context has the answer to each kind of question.
_SIDES = {"left": 2, "right": 3, "place": 4}
_VARIANCE_FLOOR = 0.01
_BACKOFF_SIZES = (1, 2, 2, 4, 4, 4)


@dataclass(kw_only=True)
class StateTying:
    """Splits each state by its neighbours, for as long as the data bears it out.

    The questions come from clustering the units, so any language will do.

    Args:
        states: The most tied states to make.
        min_frames: The least speech for each.
        min_gain: The least log likelihood that a split must gain.
        backoff: The share of each tied state's weight that goes to a mixture of all its contexts.
            A recipe sets ``None`` to 0.25, or to 0 from an hour of speech on.
        cross_word: Whether contexts reach into the neighbouring words, and include the place in
            the word. By default they do from an hour of speech on.
    """

    states: int = 2000
    min_frames: float = 100.0
    min_gain: float = 300.0
    backoff: float | None = 0.25
    cross_word: bool | None = None

    def __post_init__(self) -> None:
        if not (self.states > 0 and self.min_frames > 0 and self.min_gain >= 0):
            raise InputError("Tying needs positive states and min_frames, and min_gain >= 0.")
        if not 0 <= (self.backoff or 0) < 1:
            raise InputError(f"backoff must be at least 0 and below 1, not {self.backoff}.")

    @torch.no_grad()
    def tie(self, model: AcousticModel, alignments: Alignments, words: Iterable[str] = ()) -> Units:
        """Make context-dependent units, and relabel ``alignments`` with their columns.

        Args:
            model: The one that made the alignments.
            alignments: Of the training speech.
            words: Not needed: the contexts are those that the alignments have.
        """
        old, recognizer = model.units, alignments.data.aligner.recognizer(model)
        seconds = float(alignments.durations.frames.sum()) * model.front_end.hop_seconds
        cross_word = sizes.is_ample(seconds) if self.cross_word is None else self.cross_word
        coder = ContextCodes(old, cross_word)

        def coded(aligned: Aligned) -> np.ndarray:
            paths = aligned.states.cpu().numpy(), aligned.durations.cpu().numpy()
            rows = zip(recognizer.graphs(transcripts_of(aligned.batch)), *paths, strict=True)
            return np.stack([coder.of_path(*row) for row in rows])

        seen = np.array([-1])
        for aligned in alignments:
            seen = np.union1d(seen, coded(aligned))
        seen = np.unique(np.concatenate(processes.from_all(seen)))

        def in_context(aligned: Aligned) -> Tensor:
            """Each frame's context, counting from 1. Silence and padding are 0."""
            return torch.from_numpy(seen.searchsorted(coded(aligned))).to(model.device)

        size = len(seen), 1 + 2 * model.emissions.num_features
        sums = torch.zeros(size, dtype=torch.float64, device=model.device)
        for aligned in alignments:
            x = observe(model, aligned.batch).flatten(0, 1).double()
            sums.index_add_(
                0, in_context(aligned).flatten(), torch.cat([x[:, :1] ** 0, x, x * x], 1)
            )
        contexts = coder.decode(seen[1:])
        asked = [context if cross_word else context[:4] for context in contexts]
        trees = self.grow(old, asked, all_reduce(sums).cpu().numpy()[1:])
        units = Units(old.lengths, old.silences, trees, cross_word)
        table = torch.tensor([-1, *(units.column(*c) for c in contexts)], device=model.device)

        def relabeled(aligned: Aligned) -> Tensor:
            silence = aligned.columns - old.num_speech_columns
            return table[in_context(aligned)].where(silence < 0, silence + units.num_speech_columns)

        alignments.relabel(relabeled, units.num_columns)
        return units

    def grow(
        self, units: Units, contexts: Sequence[tuple], moments: np.ndarray
    ) -> dict[str, list[Tree]]:
        """Grow all trees together, best split first, from sums of ``[1, x, x * x]`` by context.

        A context is ``(unit, position, left, right)``, and may go on with its place in the word.
        """
        questions = _questions(units, contexts, moments)
        facts = [np.unique(own, return_inverse=True) for own in zip(*contexts, strict=True)]
        answers = np.zeros((len(questions), len(contexts)), bool)
        for row, (side, members) in zip(answers, questions, strict=True):
            values, numbers = facts[_SIDES[side]]
            row[:] = np.isin(values, members)[numbers]
        trees: dict[str, list[Tree]] = {unit: [None] * n for unit, n in units.lengths.items()}
        queue: list[Any] = []
        order = itertools.count()

        def offer(parent: Any, key: str | int, members: np.ndarray) -> None:
            total, yes = moments[members].sum(0), answers[:, members] @ moments[members]
            gains = _likelihood(yes) + _likelihood(total - yes) - _likelihood(total)
            gains[np.minimum(yes[:, 0], total[0] - yes[:, 0]) < self.min_frames] = -np.inf
            # Rounded, so that among questions that divide alike the broadest always wins.
            best = gains.round(3).argmax()
            if gains[best] > self.min_gain:
                heapq.heappush(queue, (-gains[best], next(order), parent, key, members, best))

        roots = defaultdict(list)
        for number, (unit, position, *_) in enumerate(contexts):
            roots[unit, position].append(number)
        for (unit, position), own in roots.items():
            offer(trees[unit], position, np.array(own))
        for _ in range(self.states - sum(units.lengths.values())):
            if not queue:
                break
            *_, parent, key, members, best = heapq.heappop(queue)
            side, asked = questions[best]
            node = parent[key] = {"side": side, "units": list(asked), "yes": None, "no": None}
            offer(node, "yes", members[answers[best, members]])
            offer(node, "no", members[~answers[best, members]])
        return {unit: roots for unit, roots in trees.items() if any(roots)}

    @torch.no_grad()
    def back_off(self, model: AcousticModel, alignments: Alignments, floor: Tensor) -> None:
        """Blend each tied state with a small mixture of the same state in all contexts.

        A context that few words have is fitted too closely to them, and this covers the rest.
        """
        if not (self.backoff and model.units.trees):
            return
        own, numbers = model.mixture, dict[tuple[str, int], int]()
        states = zip(model.units.names, model.units.positions, strict=True)
        parents = [numbers.setdefault(state, len(numbers)) for state in states]
        table = torch.tensor([*parents, -1], device=model.device)
        shared = GaussianMixture(len(numbers), own.num_features, 1, own.covariance).to(model.device)
        for size in _BACKOFF_SIZES:
            shared = split_mixture(shared, [size] * len(numbers))
            frames = ((x, table[columns]) for x, columns in aligned_frames(model, alignments))
            update_mixture(shared, accumulate(shared, frames), floor)
        model.emissions = blend_mixtures(own, shared, parents, self.backoff)


def _questions(units: Units, contexts: Sequence[tuple], moments: np.ndarray) -> list[Question]:
    """Every cluster of units that end alike (for the left) or begin alike (for the right)."""
    questions: list[Question] = []
    for side in ("left", "right"):
        sums: dict[str, Any] = defaultdict(float)
        for (unit, position, *_), row in zip(contexts, moments, strict=True):
            if position == (units.lengths[unit] - 1 if side == "left" else 0) and row[0]:
                sums[unit] += row
        clusters = [(unit,) for unit in sums]
        if len(clusters) > 2:
            means = [row[1 : 1 + len(row) // 2] / row[0] for row in sums.values()]
            for first, second, *_ in hierarchy.ward(np.array(means))[:-1].astype(int):
                clusters.append(clusters[first] + clusters[second])
        # The boundary comes first, so that an unseen neighbour goes with the other neighbours.
        questions += [(side, cluster) for cluster in [(BOUNDARY,), *reversed(clusters)]]
    if contexts and len(contexts[0]) > _SIDES["place"]:
        sets = [("first", "only"), ("last", "only"), *((place,) for place in PLACES)]
        questions += [("place", places) for places in sets]
    return questions


def _likelihood(moments: np.ndarray) -> np.ndarray:
    """Of the frames under their own diagonal Gaussian, less a constant for each frame."""
    count = moments[..., :1]
    mean, square = np.split(moments[..., 1:] / np.maximum(count, 1), 2, axis=-1)
    return -0.5 * (count * np.log(np.maximum(square - mean**2, _VARIANCE_FLOOR))).sum(-1)
