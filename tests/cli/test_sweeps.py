import json
import subprocess
import sys
from pathlib import Path

import pytest
from omegaconf import OmegaConf


@pytest.fixture
def scoring(tmp_path):
    """A sweep of `score`, whose word error rates are 0, 50 and a failure."""
    for name, text in {"ref": "a b", "right": "a b", "half": "a c"}.items():
        (tmp_path / f"{name}.trn").write_text(f"{text} (one)\n")
    return ["score", "ref=ref.trn", "-m", "hydra.sweep.dir=sweep", "out=s.json"]


def results():
    return json.loads(Path("sweep/results.json").read_text())


def test_a_failed_job_logs_its_error_and_the_rest_go_on(adaptkit, scoring):
    printed = adaptkit(*scoring, "hyp=right.trn,missing.trn,half.trn", status=1)
    assert [result["figures"].get("wer") for result in results()] == [0, None, 50]
    assert "missing.trn" in Path("sweep/1/job.log").read_text()
    assert [line.split()[1] for line in printed.splitlines() if line[:2] in ("0 ", "1 ", "2 ")] == [
        *("done", "failed", "done")
    ]
    assert json.loads(Path("s.2.json").read_text())["wer"] == 50


def test_each_job_of_a_sweep_gets_its_own_output(adaptkit, files):
    common = {"model": files / "model", "data": files / "adapt.csv", "out": "p"}
    adaptkit("adapt", "-m", **common, method="map,map+duration")
    assert len(list(Path("p").glob("[01]/*.safetensors"))) == 4


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers(adaptkit, scoring, launcher):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher.partition('_')[0]}_launcher")
    words = [*scoring, "hyp=half.trn,missing.trn", f"hydra/launcher={launcher}"]
    ended = subprocess.run(
        [sys.executable, "-m", "adaptkit", *words], capture_output=True, text=True
    )
    assert ended.returncode == 1 and "failed" in ended.stdout, ended.stderr
    assert [result["figures"].get("wer") for result in results()] == [50, None]


def test_optuna_finds_the_lowest_error(adaptkit, scoring):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    sweeper = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=6", "hydra.sweeper.sampler.seed=0"]
    adaptkit(*scoring, "hyp=half.trn,right.trn", *sweeper)
    best = OmegaConf.load("sweep/optimization_results.yaml")
    assert best.best_value == 0 and "right.trn" in best.best_params.hyp and len(results()) == 6
