"""Keeping a sweep's jobs apart, and ending it with one table."""

import json
import sys
from pathlib import Path
from typing import Any

from hydra.conf import HydraConf
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from adaptkit.cli import console, outputs
from adaptkit.files import atomic_file

_RESULT = "result.json"


def separate_output(config: DictConfig, job: HydraConf) -> None:
    """Put the job's number in ``out``, unless the user has made it vary by interpolation."""
    if config.get("out") is None or OmegaConf.is_interpolation(config, "out"):
        return
    out, number = Path(str(config.out)), str(job.job.num)
    is_file = outputs.names_file(str(job.job.config_name), out)
    config.out = str(out.with_suffix(f".{number}{out.suffix}") if is_file else out / number)


def record(folder: Path, job: HydraConf, figures: dict[str, float], failure: str | None) -> None:
    """Leave a job's result in its folder, since it may have run on another machine."""
    settings = dict(override.partition("=")[::2] for override in job.overrides.task)
    _write(
        folder / _RESULT,
        {"job": int(job.job.num), "settings": settings, "figures": figures, "error": failure},
    )


class Summary(Callback):
    """Gathers the jobs' results into a table and ``results.json``. A failure gives exit code 1."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        for stale in Path(config.hydra.sweep.dir).glob(f"*/{_RESULT}"):
            stale.unlink()

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        from adaptkit.evaluation.tables import Table

        folder = Path(config.hydra.sweep.dir)
        results = [json.loads(path.read_bytes()) for path in folder.rglob(_RESULT)]
        results.sort(key=lambda result: result["job"])
        _write(folder / "results.json", results)
        keys = dict.fromkeys(key for result in results for key in result["settings"])
        varied = [key for key in keys if len({r["settings"].get(key) for r in results}) > 1]
        names = list(dict.fromkeys(name for result in results for name in result["figures"]))
        rows = [
            [
                str(result["job"]),
                "failed" if result["error"] else "done",
                *(result["settings"].get(key, "") for key in varied),
                *(
                    f"{round(result['figures'][n], 2):g}" if n in result["figures"] else ""
                    for n in names
                ),
            ]
            for result in results
        ]
        console.show(Table(["job", "status", *varied, *names], rows, labels=2 + len(varied)))
        console.show(f"Logs and results.json are in {folder}.")
        if failed := [result for result in results if result["error"]]:
            for result in failed:
                console.complain(f"job {result['job']}: {result['error']}")
            sys.exit(1)


def _write(path: Path, value: Any) -> None:
    with atomic_file(path) as temporary:
        temporary.write_text(json.dumps(value, indent=1) + "\n")
