"""Dividing a command's speech among the processes of ``torchrun``, and collecting the results."""

import heapq
from collections.abc import Mapping, Sequence
from typing import TypeVar

from adaptkit import processes
from adaptkit.data import Corpus

Result = TypeVar("Result")


def own_share(corpus: Corpus, whole_speakers: bool) -> Corpus:
    """About as many seconds for each process. Adaptation needs ``whole_speakers``."""
    if processes.count() == 1:
        return corpus
    parts = corpus.by_speaker().values() if whole_speakers else (Corpus([u]) for u in corpus)
    loads, taken = [(0.0, rank) for rank in range(processes.count())], set[str]()
    for part in sorted(parts, key=lambda part: -part.seconds):
        seconds, rank = loads[0]
        heapq.heapreplace(loads, (seconds + part.seconds, rank))
        taken.update(utterance.id for utterance in part if rank == processes.rank())
    return corpus.filter(lambda utterance: utterance.id in taken)


def collected(results: Mapping[str, Result], order: Sequence[str]) -> dict[str, Result]:
    """Every process's results for process 0, and nothing for the others."""
    every = {name: result for part in processes.to_first(results) for name, result in part.items()}
    return {name: every[name] for name in order if name in every}
