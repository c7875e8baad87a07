"""Running Python in a process of its own, on one thread."""

import os
import subprocess
import sys

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def python(code: str, *arguments: str, **environment: str) -> str:
    """What the code prints."""
    return subprocess.run(
        [sys.executable, "-c", code, *arguments],
        env=os.environ | _ONE_THREAD | environment,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    ).stdout
