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

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime import JITFunction

from adaptkit.search import Graph, gpu, log_partition, viterbi

TARGETS = [GPUTarget("cuda", 80, 32), GPUTarget("cuda", 90, 32), GPUTarget("hip", "gfx942", 64)]
VARIANTS = [(torch.float32, 600), (torch.float64, 10), (torch.float32, 10), (torch.float64, 600)]


def build(target, dtype, states):
    def compile_only(kernel, *arguments, warmup, run=JITFunction.run, **options):
        built = run(kernel, *arguments, warmup=True, **options)
        report = {
            "target": target.arch,
            "kernel": built.name,
            "bytes": len(built.kernel),
            "barriers": re.findall(r"\.barrier (\w+)", built.asm["ttgir"]),
            "layout_changes": built.asm["ttgir"].count("convert_layout"),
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
        for search in (viterbi, log_partition):
            search(torch.zeros(2, 3, 1, dtype=dtype, requires_grad=True), graph, backend="triton")


if __name__ == "__main__":
    pairs = (
        product(TARGETS, VARIANTS)
        if "--all" in sys.argv
        else zip(TARGETS, VARIANTS[:3], strict=True)
    )
    for target, variant in pairs:
        build(target, *variant)
