"""What is asked of the Triton back end alone."""

import json
import os
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from adaptkit import devices
from adaptkit.errors import InputError
from adaptkit.search import Graph, gpu, log_partition, ops, viterbi
from adaptkit.search.functions import _problem
from tests.search.cases import DEVICE, Allocations, best_score, gradients, random_case, word_loop

pytest.importorskip("triton")

from adaptkit.search.gpu import launch, probe

interpreted = pytest.mark.skipif(DEVICE != "cpu", reason="needs Triton's interpreter")


def small_search(frames=3):
    emissions = torch.randn(1, frames, 2, dtype=torch.float64, device=DEVICE, requires_grad=True)
    return emissions, word_loop(np.random.default_rng(0), 2, 2).to(DEVICE)


def check_against_reference(emissions, graph):
    for search in (best_score, log_partition):
        pair = [search(emissions, graph, backend=b) for b in ("triton", "reference")]
        assert pair[1].isfinite().all()
        assert_close(*pair)
        assert_close(*(gradients(score, [emissions, graph.weights]) for score in pair))


def test_every_kernel_compiles_for_nvidia_and_amd():
    output = subprocess.check_output(
        [sys.executable, "-m", "tests.search.compile_kernels"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"TRITON_INTERPRET": "0"},
        timeout=900,
    )
    builds = [json.loads(line) for line in output.splitlines()]
    barriers = {"forward": 3, "backward": 3, "forward_stage": 1, "backward_stage": 0}
    mixtures = {"score_states", "sum_frames", "sum_gaussians"}
    kernels = {*barriers, "arrange", "backtrace", *mixtures}
    expected = {(target, kernel) for target in (80, 90, "gfx942") for kernel in kernels}
    assert {(each["target"], each["kernel"]) for each in builds} == expected
    for each in builds:
        assert each["bytes"] > 0 and not each["tf32"]
        assert each["layout_changes"] == 0 or each["kernel"] in mixtures
        # Other kinds of barrier order shared memory only.
        assert each["barriers"] == ["all"] * barriers.get(each["kernel"], 0)
        # Scores are reduced at hubs and once a frame. The topology is reduced only by `arrange`.
        assert each["reductions"] <= {"forward": 6, "backward": 3}.get(each["kernel"], 7)


@interpreted
def test_leaving_out_any_barrier_is_caught_as_a_race(watcher):
    emissions, _ = small_search(frames=1)
    graph = Graph([0], [Graph.START, 1, 0, 1], [1, 0, 1, Graph.END], num_junctions=1)
    log_partition(emissions, graph, backend="triton")
    assert len(watcher.barriers) == 6
    for barrier in sorted(watcher.barriers):
        watcher.ignored = barrier
        with pytest.raises(Exception, match="race: "):
            log_partition(emissions, graph, backend="triton")


@pytest.mark.parametrize(
    ("search", "kernels"),
    [
        (launch.viterbi, ["arrange", "forward", "backtrace"]),
        (lambda problem: launch.partition(problem, counts=False), ["arrange", "forward"]),
        (
            lambda problem: launch.partition(problem, counts=True),
            ["arrange", "forward", "arrange", "backward"],
        ),
    ],
)
def test_launches_do_not_grow_with_the_input_or_read_the_device(search, kernels, monkeypatch):
    """A meta tensor has no values, so any attempt to bring one to the host raises."""
    calls = []

    def record(name, values):
        calls.append(name)
        assert all(x.is_meta for x in tree_leaves(values) if isinstance(x, torch.Tensor)), name

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            result = function(*arguments, **(options or {}))
            record(function, (arguments, result))
            return result

    def launches(batch, frames):
        emissions = torch.empty(batch, frames, 2, device="meta")
        problem = _problem(emissions, small_search()[1], None, torch.zeros(2, 3), None, "triton")
        calls.clear()
        with Recorder():
            search(problem)
        return list(calls)

    monkeypatch.setattr(launch, "_launch", lambda kernel, *a, **k: record(kernel.__name__, a))
    assert launches(2, 5) == launches(64, 100_000)
    assert [call for call in calls if isinstance(call, str)] == kernels


@pytest.mark.skipif(DEVICE != "cuda", reason="needs a GPU")
def test_auto_uses_the_kernels_and_never_waits_for_the_gpu():
    emissions, graph = small_search()
    log_partition(emissions, graph)
    torch.cuda.set_sync_debug_mode("error")
    try:
        total = viterbi(emissions, graph).score + log_partition(emissions, graph)
        (counts,) = gradients(total, [emissions])
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert counts.sum().item() == pytest.approx(2 * 3)


def test_an_impossible_length_scores_nan_since_raising_would_wait_for_the_device():
    emissions, graph = small_search()
    emissions = emissions.expand(4, -1, -1)
    lengths = torch.tensor([-1, 4, 2**32 + 2, 3], device=emissions.device)
    best = viterbi(emissions, graph, lengths, backend="triton")
    assert (best.states[:3] == -1).all()
    for score in (best.score, log_partition(emissions, graph, lengths, backend="triton")):
        assert score.isnan().tolist() == [True, True, True, False]


def test_ties_go_to_the_first_arc_even_at_a_hub():
    graph = word_loop(np.random.default_rng(0), 40, 1)
    graph = graph.with_weights(torch.zeros(graph.num_arcs))
    emissions = torch.zeros(1, 4, 1, dtype=torch.float64, device=DEVICE)
    found, expected = (viterbi(emissions, graph, backend=b) for b in ("triton", "reference"))
    assert torch.equal(found.arcs, expected.arcs)


def test_many_hubs_in_one_block():
    sources, targets = np.divmod(np.arange(3 * 60), 60)
    pairs = [(sources, targets + 3), (targets + 3, sources), ([Graph.START, 1], [0, Graph.END])]
    ends = [np.concatenate(part) for part in zip(*pairs, strict=True)]
    weights = torch.randn(len(ends[0]), dtype=torch.float64, requires_grad=True)
    graph = Graph(np.arange(63) % 2, *ends, weights)
    emissions, _ = small_search()
    check_against_reference(emissions, graph)


@pytest.fixture
def spreading(monkeypatch):
    """Three small programs take even the smallest graph in turn."""
    monkeypatch.setattr(gpu, "_fault", lambda *build: None)
    monkeypatch.setattr(
        launch, "choose_grid", lambda *_: launch.Grid(4 if DEVICE == "cpu" else 128, 3)
    )


@pytest.mark.usefixtures("spreading")
@pytest.mark.parametrize("seed", range(2))
def test_a_spread_search_gives_the_same_answers(seed):
    case = random_case(seed, frames=3, states=14, junctions=2, holes=0.03)
    for search in (best_score, log_partition):
        pair = [case.run(search, backend) for backend in ("triton", "reference")]
        assert pair[1].isfinite().any()
        assert_close(*pair)
        assert_close(*(gradients(score, case.leaves) for score in pair))


@pytest.mark.usefixtures("spreading")
def test_a_spread_search_scores_nan_as_the_others_do():
    emissions, graph = small_search(frames=1)
    emissions = emissions.detach().repeat(3, 2, 1)
    emissions[0] = torch.nan
    lengths = torch.tensor([2, 3, 2], device=DEVICE)
    scores = log_partition(emissions.requires_grad_(), graph, lengths, backend="triton")
    assert scores.isnan().tolist() == [True, True, False]


@pytest.fixture
def launches(monkeypatch):
    """On a device of 100 multiprocessors and 8 GB: each launch's kernel and programs."""
    found = []
    monkeypatch.setattr(devices, "capacity", lambda device: devices.Capacity(100, 8 << 30))

    def record(kernel, problem, parts, *arguments, **constants):
        found.append((kernel.__name__, len(problem.emissions) * parts))

    monkeypatch.setattr(launch, "_launch", record)
    return found


def on_meta(graph, batch, frames):
    emissions = torch.empty(batch, frames, 100, device="meta")
    return _problem(emissions, graph, None, None, None, "triton")


@pytest.mark.parametrize("search", [launch.viterbi, partial(launch.partition, counts=True)])
def test_a_large_loop_is_searched_within_the_memory_of_the_device(search, launches):
    problem = on_meta(word_loop(np.random.default_rng(0), 130_000, 100), 26, 300)
    assert 26 * 300 * problem.num_nodes * 8 > 16e9
    with Allocations() as allocations:
        search(problem)
    assert 1 << 30 < allocations.peak < 2.1 * (1 << 30)


def test_a_large_denominator_of_mmi_spreads_over_the_device(launches):
    def denominator(arcs):
        sources = np.arange(2000).repeat(arcs // 2000)
        return Graph(np.arange(2000) % 100, sources, (sources + np.arange(arcs)) % 2000)

    launch.partition(on_meta(denominator(60_000), 24, 180), counts=True)
    stages = [programs for name, programs in launches if name.endswith("stage")]
    assert len(stages) == 2 * (180 + 2) and min(stages) == 24 * 16
    for arcs, batch in (60_000, 100), (20_000, 24):
        launches.clear()
        launch.partition(on_meta(denominator(arcs), batch, 180), counts=True)
        assert len(launches) == 4


def test_a_batch_in_parts_gives_the_same_answers(monkeypatch):
    monkeypatch.setattr(launch, "items_at_once", lambda *_: 2)
    emissions, graph = small_search(frames=2)
    check_against_reference(torch.randn_like(emissions.expand(3, -1, -1)).requires_grad_(), graph)


def test_a_level_of_junctions_wider_than_a_block():
    junctions, state = np.arange(1, 601), np.zeros(600, int)
    sources = np.concatenate([[Graph.START, 0], state, junctions])
    targets = np.concatenate([[0, Graph.END], junctions, state])
    weights = torch.randn(len(sources), dtype=torch.float64, requires_grad=True)
    graph = Graph([0], sources, targets, weights, num_junctions=600)
    check_against_reference(small_search(frames=2)[0], graph)


@pytest.fixture
def first_use(monkeypatch):
    """Forget what is known about the device, and let ``auto`` take it for a GPU."""
    monkeypatch.setattr(ops, "_GPU_TYPES", (DEVICE,))
    for name in ("_missing", "_fault", "_warn_once"):
        monkeypatch.setattr(gpu, name, cache(getattr(gpu, name).__wrapped__))


def lose_the_tail_counts(monkeypatch):
    def partition(*arguments, sound=launch.partition):
        result = sound(*arguments)
        result.tails.zero_()
        return result

    monkeypatch.setattr(launch, "partition", partition)


def fail_with(error):
    def fail(*arguments, **options):
        raise error

    return lambda monkeypatch: monkeypatch.setattr(launch, "_launch", fail)


def uninstall_triton(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.delitem(sys.modules, "adaptkit.search.gpu.backtrace")
    monkeypatch.delitem(sys.modules, launch.__name__)
    monkeypatch.delattr(gpu, "launch")


@pytest.mark.usefixtures("first_use")
@pytest.mark.parametrize(
    ("sabotage", "reason"),
    [
        (lose_the_tail_counts, "wrong answer"),
        (fail_with(RuntimeError("Failed to find C compiler")), "Failed to find C compiler"),
        (uninstall_triton, "Triton is not installed"),
    ],
)
def test_auto_warns_once_and_falls_back_to_the_cpu(sabotage, reason, monkeypatch, caplog):
    sabotage(monkeypatch)
    emissions, graph = small_search()
    for search in (best_score, log_partition):
        assert_close(search(emissions, graph), search(emissions, graph, backend="reference"))
    (warning,) = caplog.records
    assert warning.levelname == "WARNING" and reason in warning.message
    with pytest.raises(InputError, match=reason):
        viterbi(emissions, graph, backend="triton")


@pytest.mark.usefixtures("first_use")
def test_a_beam_or_too_large_an_item_goes_to_the_cpu(launches, monkeypatch, caplog):
    emissions, graph = small_search()
    expected = viterbi(emissions, graph, backend="numba", beam=0.1).score
    assert_close(viterbi(emissions, graph, beam=0.1).score, expected)
    monkeypatch.setattr(devices, "capacity", lambda device: devices.Capacity(100, 1000))
    assert_close(log_partition(emissions, graph), log_partition(emissions, graph, backend="numba"))
    assert not launches and "quarter of the device's memory" in caplog.text


@pytest.mark.usefixtures("first_use")
def test_a_full_device_is_not_taken_for_a_broken_one(monkeypatch):
    fail_with(torch.OutOfMemoryError())(monkeypatch)
    for _ in range(2):
        with pytest.raises(torch.OutOfMemoryError):
            viterbi(*small_search())


@pytest.mark.usefixtures("first_use")
def test_each_build_is_probed_once(monkeypatch):
    probed = []
    monkeypatch.setattr(probe, "matches_reference", lambda *build: not probed.append(build[1:3]))
    for dtype, words in [(torch.float32, 2), (torch.float64, 2), (torch.float32, 99)] * 2:
        emissions = torch.zeros(1, 0, 2, dtype=dtype, device=DEVICE)
        viterbi(emissions, word_loop(np.random.default_rng(0), words, 2))
    assert probed == [(torch.float32, 128), (torch.float64, 128), (torch.float32, 512)]


@interpreted
@pytest.mark.usefixtures("first_use")
def test_triton_refuses_cpu_tensors_outside_the_interpreter(monkeypatch):
    monkeypatch.setattr(launch, "INTERPRETED", False)
    with pytest.raises(InputError, match="the tensors are on cpu"):
        viterbi(*small_search(), backend="triton")
