"""Time adaptkit beside its peers: python -m benchmarks [ROW ...]"""

import argparse
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from adaptkit import InputError
from adaptkit.devices import checked_device
from benchmarks import report, rows  # noqa: F401  (Importing the rows registers them.)
from benchmarks.harness import ROWS, Bench, Disagreement, Result, Unavailable


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 1 if any answers disagreed. A missed target is reported, but is no failure."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"no row is called {unknown[0]}; choose from {', '.join(ROWS)}")
    try:
        device = checked_device(options.device)
    except InputError as error:
        parser.error(str(error))
    if options.model is not None and not (options.model / "model.json").is_file():
        parser.error(f"{options.model} holds no model; give a folder that adaptkit train made")
    clock = time.process_time if options.cpu_time else time.perf_counter
    bench = Bench(
        device,
        options.corpora,
        options.tiny,
        clock,
        options.librispeech,
        options.model,
        options.speechocean,
    )

    results: list[Result] = []
    notes, failed, threads = [], False, torch.get_num_threads()
    print(report.machine(device), flush=True)
    try:
        for name in options.rows or ROWS:
            torch.manual_seed(0)
            torch.set_num_threads(1)
            try:
                with threadpool_limits(1, "blas"):
                    for result in ROWS[name](bench):
                        results.append(result)
                        print(f"{name}: {report.summary(result)}", file=sys.stderr, flush=True)
            except Unavailable as error:
                notes.append(f"Skipped {name}: {error}.")
            except ModuleNotFoundError as error:
                notes.append(f"Skipped {name}: it needs {error.name}, from the peers extra.")
            except Disagreement as error:
                notes.append(f"FAILED {name}: {error}.")
                failed = True
    finally:
        torch.set_num_threads(threads)
    print("", report.table(results), "", *notes, sep="\n")
    report.write(options.out, results, notes, device)
    print(f"The table and the plot are in {options.out}.")
    return int(failed)


def _parser() -> argparse.ArgumentParser:
    listing = [f"  {name:17}{row.__doc__ or ''}".splitlines()[0] for name, row in ROWS.items()]
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description="Time adaptkit beside its peers, on one thread unless a row says otherwise.",
        epilog="\n".join(["rows:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help="which to run; all by default")
    add("--device", default="cpu", help="for adaptkit and the peers in torch, such as cuda")
    add(
        "--corpora",
        type=Path,
        default=os.environ.get("ADAPTKIT_CORPORA") or None,
        help="the folder that holds an4/ and lm/; ADAPTKIT_CORPORA by default",
    )
    add("--librispeech", type=Path, metavar="DIR", help="the folder that holds train-clean-5/")
    add(
        "--model",
        type=Path,
        metavar="DIR",
        help="a model of LibriSpeech; by default one is trained",
    )
    add("--speechocean", type=Path, metavar="DIR", help="the folder of speechocean762")
    add("--out", type=Path, default=Path("results/benchmarks"), help="for the table and the plot")
    add("--cpu-time", action="store_true", help="count CPU time, for a machine that is busy")
    add("--tiny", action="store_true", help="only check the answers, on very small work")
    return parser


if __name__ == "__main__":
    sys.exit(main())
