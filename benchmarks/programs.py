"""Running Python in a process of its own, on one thread."""

import os
import subprocess
import sys

from benchmarks.harness import Cost

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
COMMAND = "from adaptkit.cli.main import main; main()"
_PRINT_COST = """
import atexit, pathlib, re, time
peak = lambda: re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]
atexit.register(lambda: print(time.process_time(), peak()))
"""


def python(code: str, *arguments: str, **environment: str) -> str:
    """What the code prints."""
    return subprocess.run(
        [sys.executable, "-c", code, *arguments],
        env=os.environ | _ONE_THREAD | environment,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    ).stdout


def measured(code: str, *arguments: str, **environment: str) -> Cost:
    """The CPU time and the peak memory of such a process. It needs Linux."""
    seconds, kibibytes = python(_PRINT_COST + code, *arguments, **environment).split()[-2:]
    return Cost(float(seconds), 1024 * int(kibibytes))
