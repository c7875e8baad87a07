"""Compile the kernels as a launch would, for a GPU that need not be present.

``python -m tests.search.compile_kernels`` prints a line of JSON for each kernel built. With
``--all`` it builds every type and block size for every target. It needs a process of its own,
without TRITON_INTERPRET.
"""

import json
import re
import sys
from itertools import product
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime import JITFunction

from adaptkit.models import mixture_tensors
from adaptkit.search import Graph, gpu, log_partition, viterbi
from adaptkit.search.gpu import launch

TARGETS = [GPUTarget("cuda", 80, 32), GPUTarget("cuda", 90, 32), GPUTarget("hip", "gfx942", 64)]
VARIANTS = [(torch.float32, 600), (torch.float64, 10), (torch.float32, 10), (torch.float64, 600)]


def build(target, dtype, states):
    seen = set()

    def compile_only(kernel, *arguments, warmup, run=JITFunction.run, **options):
        built = run(kernel, *arguments, warmup=True, **options)
        if built.hash in seen:
            return
        seen.add(built.hash)
        # Triton 3.6 has the GPU dialect's barrier, which orders all memory and names none.
        code = built.asm["ttgir"].replace("gpu.barrier", "ttg.barrier all")
        report = {
            "target": target.arch,
            "kernel": built.name,
            "bytes": len(built.kernel),
            "barriers": re.findall(r"ttg\.barrier (\w+)", code),
            "layout_changes": code.count("convert_layout"),
            "reductions": code.count('"tt.reduce"'),
            "tf32": "tf32" in code,
        }
        print(json.dumps(report), flush=True)

    driver = SimpleNamespace(
        get_current_target=lambda: target,
        get_current_device=lambda: target.arch,
        get_current_stream=lambda device: None,
    )
    triton.runtime.driver.set_active(driver)
    graph = Graph([0] * states, [Graph.START, 0], [0, Graph.END])
    with (
        patch.object(JITFunction, "run", compile_only),
        patch.object(gpu, "usable", return_value=True),
        patch.object(torch.version, "hip", "any" if target.backend == "hip" else None),
    ):
        emissions = torch.zeros(2, 3, 1, dtype=dtype, requires_grad=True)
        for search in (viterbi, log_partition):
            search(emissions, graph, backend="triton")
        with patch.object(launch, "choose_grid", return_value=launch.Grid(128, 2)):
            for search in (viterbi, log_partition):
                search(emissions, graph, backend="triton")
        with patch.object(mixture_tensors, "_fused", return_value=True):
            frames = torch.zeros(1, 3, 80, requires_grad=True)
            table = torch.zeros(2, 80, requires_grad=True)
            mixture_tensors.score(frames, table, np.arange(3), None).sum().backward()


if __name__ == "__main__":
    pairs = (
        product(TARGETS, VARIANTS)
        if "--all" in sys.argv
        else zip(TARGETS, VARIANTS[:3], strict=True)
    )
    for target, variant in pairs:
        build(target, *variant)
