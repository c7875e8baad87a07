"""Spreading a batch over as many threads as torch is allowed."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import torch

# Waking a thread takes tens of microseconds, so less work than this stays on one.
_WORTH_A_THREAD = 150_000


def share_out(kernel: Callable[[np.ndarray], object], costs: np.ndarray) -> None:
    """Call ``kernel`` with disjoint shares of the items' indices. It must release the GIL."""
    threads = min(torch.get_num_threads(), len(costs))
    if threads > 1:
        threads = min(threads, int(costs.sum()) // _WORTH_A_THREAD)
    if threads < 2:
        kernel(np.arange(len(costs)))
        return
    # Dealing the items out dearest first, back and forth, evens the shares.
    order = np.argsort(-costs, kind="stable")
    turn = np.arange(len(costs)) % (2 * threads)
    owner = np.minimum(turn, 2 * threads - 1 - turn)
    pool = _pool(os.getpid())
    others = [pool.submit(kernel, order[owner == thread]) for thread in range(1, threads)]
    try:
        kernel(order[owner == 0])
    finally:
        for other in others:
            other.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="adaptkit")
