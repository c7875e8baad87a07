"""Whole programs, each in a process of its own: compiling, starting and training."""

import json
import math
import os
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import adaptkit
from adaptkit.devices import reuse_freed_memory
from benchmarks import an4
from benchmarks.harness import Bench, Cost, Result, Unavailable, Work, peak_resident_bytes, row
from benchmarks.programs import COMMAND, python
from benchmarks.workloads import word_loop


@row
def compiling(bench: Bench) -> Iterator[Result]:
    """Compiling the exact CPU searches, and loading them from the cache afterwards."""
    if bench.tiny:
        raise Unavailable("it has no tiny form")
    with tempfile.TemporaryDirectory() as folder:
        cold, warm = (_measure("_search()", NUMBA_CACHE_DIR=folder) for _ in range(2))
    yield Result("Compiling Viterbi, N-best and forward-backward", cold, target=20, kind="seconds")
    yield Result("Importing numba and loading them from the cache", warm, kind="seconds")


@row
def training(bench: Bench) -> Iterator[Result]:
    """The CPU seconds of training on AN4 with monophones, from audio."""
    arguments = f"{str(an4.root(bench))!r}, {str(bench.device)!r}"
    _measure(f"_train({arguments}, 0.1)")  # So that every kernel is cached.
    with tempfile.TemporaryDirectory() as empty:
        cost = _measure(f"_train({arguments}, 1, {str(an4.kept_model())!r})", ADAPTKIT_CACHE=empty)
    work = f"Training on AN4, {len(an4.model(bench).mixture.means):,} Gaussians"
    yield Result(work, cost, target=20, kind="seconds")


@row
def startup(bench: Bench) -> Iterator[Result]:
    """Asking for help and recognising one file, beside importing torch."""
    model = an4.model_folder(bench, tied=True)
    audio = min((an4.root(bench) / "wav" / "an4test_clstk").glob("*/*")).resolve()
    with tempfile.TemporaryDirectory() as folder:
        manifest = Path(folder) / "one.csv"
        manifest.write_text(f'audio,speaker\n"{audio}",someone\n')
        settings = f"model={model}", f"data={manifest}", f"out={folder}/one.trn"
        programs = [
            ["import torch"],
            [COMMAND, "--help"],
            [COMMAND, "recognize", *settings, f"device={bench.device}"],
        ]
        rounds = [[_seconds(bench, program) for program in programs] for _ in range(3)]
    torch, helping, recognizing = (Cost(min(times)) for times in zip(*rounds, strict=True))
    yield Result("adaptkit --help", helping, "import torch", torch, kind="time")
    yield Result("adaptkit recognize, one file", recognizing, "import torch", torch, kind="time")
    extra = Cost(recognizing.seconds - torch.seconds)
    yield Result("The same, less importing torch", extra, target=1, kind="seconds")


@row
def english_startup(bench: Bench) -> Iterator[Result]:
    """The English model on one short file, less importing torch, once its caches are filled."""
    audio = min((an4.root(bench) / "wav" / "an4test_clstk").glob("*/*")).resolve()
    with tempfile.TemporaryDirectory() as folder:
        (names := Path(folder, "names.txt")).write_text("Boolooroo\n")
        (data := Path(folder, "one.csv")).write_text(f'audio,text\n"{audio}",Boolooroo 21\n')
        common = "model=english", f"data={data}", f"device={bench.device}"
        commands = {
            "recognize": [f"out={folder}/one.trn"],
            "recognize, with a name to guess": [f"out={folder}/one.trn", f"words={names}"],
            "align, with a word to guess": [f"out={folder}/grids", "guess_unknown=true"],
        }
        programs = [[COMMAND, k.split(",")[0], *common, *v] for k, v in commands.items()]
        rounds = [
            [_seconds(bench, each) for each in (["import torch"], *programs)] for _ in range(4)
        ]
    torch, *rest = map(min, zip(*rounds, strict=True))
    for name, seconds in zip(commands, rest, strict=True):
        work = f"adaptkit {name}, less importing torch in {torch:.1f} s"
        yield Result(work, Cost(seconds - torch), target=2, kind="seconds")


@row
def training_memory(bench: Bench) -> Iterator[Result]:
    """The memory of a brief training on ten copies of AN4, beside that on one."""
    arguments = f"{str(an4.root(bench))!r}, {str(bench.device)!r}"
    one, ten = (_measure(f"_train({arguments}, {copies})") for copies in (1, 10))
    yield Result("Brief training, ten times the speech", ten, "AN4 once", one, kind="memory")


def _seconds(bench: Bench, program: list[str]) -> float:
    def clock() -> float:
        return sum(os.times()[2:4]) if bench.clock is time.process_time else bench.clock()

    return replace(bench, clock=clock).time(lambda: python(*program))


def _measure(call: str, **environment: str) -> Cost:
    """The CPU time of a call to a function below, and the peak memory of its whole process."""
    code = f"from {__name__} import _report, _search, _train; _report(lambda: {call})"
    return Cost(*json.loads(python(code, **environment).splitlines()[-1]))


def _report(work: Work) -> None:
    start = time.process_time()
    work()
    print(json.dumps([time.process_time() - start, peak_resident_bytes()]))


def _search() -> None:
    work = word_loop(2, 1, 20)
    work.viterbi(), work.nbest(2), work.posteriors()


def _train(root: str, device: str, copies: float, out: str | None = None) -> None:
    """Train in full if the model is to be kept, and otherwise very briefly."""
    from adaptkit.training import EMTrainer, GMMRecipe

    task = adaptkit.data.an4(root)
    speech = [
        replace(each, id=each.id + "+" * copy)
        for copy in range(math.ceil(copies))
        for each in task.train[:: math.ceil(1 / copies)]
    ]
    brief = GMMRecipe(
        em=EMTrainer(gaussians=1, silence_gaussians=1, updates=1), iterations=1, tying=None
    )
    reuse_freed_memory()  # As the command does.
    model = adaptkit.train(speech, an4.lexicon(task), an4.recipe() if out else brief, device=device)
    if out:
        model.save(out)
