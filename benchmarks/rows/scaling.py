"""The searches beside themselves: more strings, more threads and more work."""

import os
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch

from benchmarks.harness import Bench, Result, Unavailable, Work, agree, row
from benchmarks.workloads import word_loop


@row
def nbest(bench: Bench) -> Iterator[Result]:
    """Ten best strings, and forward-backward, beside the one best path."""
    for longest, durations in (1, "geometric durations"), (16, "16-frame duration tables"):
        work = word_loop(*bench.size((100, 16, 300), (3, 2, 40)), longest).to(bench.device)
        agree("The best scores", work.nbest(10).score[:, 0], work.viterbi().score, 1e-5)
        one, ten, every = bench.race(work.viterbi, partial(work.nbest, 10), work.posteriors)
        yield Result(f"10-best, word loop, {durations}", ten, "1-best", one, 3, "time")
        yield Result(
            f"Forward-backward, word loop, {durations}", every, "1-best", one, None, "time"
        )


@row
def threads(bench: Bench) -> Iterator[Result]:
    """Two threads beside one. This needs two idle cores."""
    if bench.device.type != "cpu" or (os.cpu_count() or 1) < 2:
        raise Unavailable("it is for a CPU with two cores")

    def using(count: int, work: Work) -> object:
        torch.set_num_threads(count)
        try:
            return work()
        finally:
            torch.set_num_threads(1)

    work = word_loop(*bench.size((100, 64, 300), (3, 2, 40)), longest=16)
    jobs = {
        "Viterbi": lambda: work.viterbi().states,
        "Forward-backward": lambda: work.posteriors()[1],
    }
    for name, job in jobs.items():
        two, one = partial(using, 2, job), partial(using, 1, job)
        agree("The answers", two(), one(), 0)
        costs = replace(bench, clock=time.perf_counter).race(two, one)
        yield Result(f"{name}, two threads", costs[0], "one thread", costs[1], 1.7)


@row
def growth(bench: Bench) -> Iterator[Result]:
    """Ten times the frames, batch or states, beside the base size."""
    base = {"words": 100, "batch": 4, "frames": 500}
    base = bench.size(base, {"words": 2, "batch": 1, "frames": 20})
    names = {"frames": "frames", "batch": "batch", "words": "states"}
    sizes = [base, *(base | {key: 10 * base[key]} for key in names)]
    works = [word_loop(**size, longest=16).to(bench.device) for size in sizes]
    small, *large = bench.race(*(work.viterbi for work in works))
    for name, cost in zip(names.values(), large, strict=True):
        for kind in "time", "memory":
            yield Result(
                f"Viterbi, ten times the {name}: {kind}", cost, "the base size", small, 11, kind
            )
