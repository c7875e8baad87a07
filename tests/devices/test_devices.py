"""Every recipe and method on a second device: a GPU under ``make test-gpu``, else a simulation."""

import os
from concurrent.futures import ThreadPoolExecutor
from operator import attrgetter

import numpy as np
import pytest
import torch

from adaptkit import InputError, devices, train
from adaptkit.cli.usage import choices
from adaptkit.data import Corpus
from adaptkit.devices import checked_device
from adaptkit.features import FrontEnd
from adaptkit.language import Lexicon
from adaptkit.models.projection import Projection, affine
from adaptkit.search import viterbi
from adaptkit.training import GMMRecipe, TrainingRun
from tests.checkpoints import tiny
from tests.devices import jobs, rules

REAL = os.environ.get("ADAPTKIT_TEST_DEVICE", "cpu") != "cpu"
FULL = "gmm recipe.covariance=full recipe.em.algorithm=baum_welch"
# A GPU rounds in its own way, after which an alignment may go another way too.
CLOSE = {"rel": 0.02, "abs": 0.05} if REAL else {"rel": 0.002, "abs": 0.005}


@pytest.mark.parametrize("mistake", rules.MISTAKES)
def test_the_simulation_refuses_what_cuda_refuses(simulate, mistake):
    with pytest.raises((RuntimeError, TypeError), match=r"simulated|on a GPU"):
        simulate(rules.make, mistake)


def test_the_simulation_allows_what_cuda_allows(simulate):
    assert simulate(rules.allowed_mixing) == [8.0, 2.0]


def test_a_tensor_planted_on_the_cpu_stops_training(simulate):
    with pytest.raises(RuntimeError, match="same device"):
        simulate(rules.train_with_a_stray_floor)


def test_mixtures_never_wait_for_the_device(simulate):
    assert simulate(rules.waits_in_an_e_step) == (0, 1)


@pytest.mark.parametrize(
    ("recipe", "large_vocabulary", "stage"),
    [("sat", False, "sequence_final"), ("mce", True, "sequence"), ("hybrid", True, "lattice_free")],
)
def test_a_gradient_step_waits_once_and_so_searches_nothing_on_the_cpu(
    simulate, recipe, large_vocabulary, stage
):
    pytest.importorskip("triton")
    waits = simulate(rules.waits_in_gradient_steps, recipe, large_vocabulary)
    assert stage in waits and set(waits.values()) == {1}


def test_loading_overlaps_the_work_of_the_device(simulate):
    threads, waits, weights = simulate(rules.loading)
    assert all(name.startswith("adaptkit-loader") for name in threads)
    # Each batch is loaded before the host waits for the step before it, and draws the same.
    assert waits == [0, 0, 1, 2]
    assert weights[0] == pytest.approx(weights[1], abs=1e-7)


@pytest.mark.parametrize(
    ("gigabytes", "hours", "frames"), [(80, 100, 150_000), (8, 100, 42_949), (80, 0.5, 8000)]
)
def test_batches_suit_the_device_and_the_corpus(gigabytes, hours, frames, monkeypatch):
    monkeypatch.setattr(devices, "capacity", lambda _: devices.Capacity(100, gigabytes << 30))
    monkeypatch.setattr(Corpus, "seconds", 3600 * hours)
    corpus, lexicon = jobs.task().train, Lexicon.whole_words(["one"])
    assert TrainingRun(corpus, lexicon).batch_frames == frames
    loaders = TrainingRun(corpus, lexicon, batch_frames=1).data(FrontEnd(8000), corpus).loaders
    assert sum(map(len, loaders)) == len(corpus)


def test_transforms_keep_full_precision():
    projection, features = Projection(3, 1, 4), torch.randn(1, 5, 3)
    projection.matrix.normal_()
    transform, lengths = torch.randn(4, 5), torch.tensor([5])
    expected = affine(projection(features, lengths), transform)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(affine(projection(features, lengths), transform), expected)


@pytest.mark.filterwarnings("ignore:.*CUDA is not available")
@pytest.mark.parametrize(
    "name",
    ["cuda.matmul", "cudnn.conv", "cudnn.rnn", "mkldnn.matmul", "mkldnn.conv", "mkldnn.rnn"],
)
def test_tf32_is_off_until_the_last_user_of_full_precision_leaves(name, request):
    operation = attrgetter(name)(torch.backends)
    before, operation.fp32_precision = operation.fp32_precision, "tf32"
    request.addfinalizer(lambda: setattr(operation, "fp32_precision", before))
    device = torch.device("cpu" if "mkldnn" in name else "cuda")
    # The loader's threads overlap like this: the first to come is the first to go.
    with ThreadPoolExecutor(1) as thread:
        other = devices.full_precision(device)
        with devices.full_precision(device):
            assert operation.fp32_precision == "ieee"
            thread.submit(other.__enter__).result()
        meanwhile = operation.fp32_precision
        thread.submit(other.__exit__, None, None, None).result()
    assert (meanwhile, operation.fp32_precision) == ("ieee", "tf32")


def test_an_expanded_tensor_can_be_pinned(monkeypatch):
    def pin_as_torch_does(tensor):
        return torch.empty_strided(tensor.shape, tensor.stride()).copy_(tensor)

    if not REAL:
        monkeypatch.setattr(torch.Tensor, "pin_memory", pin_as_torch_does)
    expanded = torch.arange(3.0).expand(2, 3)
    assert devices.pinned(expanded, torch.device("cuda")).tolist() == [[0, 1, 2]] * 2


def test_training_can_ask_for_repeatable_sums(monkeypatch):
    class Spy(GMMRecipe):
        def fit(self, run):
            raise KeyboardInterrupt(torch.are_deterministic_algorithms_enabled())

    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":16:8")
    with pytest.raises(KeyboardInterrupt, match="True"):
        train(jobs.task().train, recipe=Spy(), deterministic=True)
    assert not torch.are_deterministic_algorithms_enabled()


def test_a_device_without_float64_gives_way_to_the_cpu_but_can_search(simulate):
    device, warnings, scores, expected = simulate(rules.without_float64)
    assert device == "cpu"
    assert "no float64" in warnings[0]
    np.testing.assert_allclose(scores, expected)


def test_a_missing_device_is_named():
    with pytest.raises(InputError, match="device=cuda:99 cannot be used"):
        checked_device("cuda:99")


@pytest.mark.parametrize("lengths", [[5, 6], torch.tensor([5, 6])])
def test_lengths_on_the_host_are_checked_before_the_search(lengths):
    # Nothing reads them once they are on the meta device, just as on a GPU.
    with pytest.raises(InputError, match="Item 1 has length 6, but there are 5 frames"):
        viterbi(torch.empty(2, 5, 2, device="meta"), rules.two_states(), lengths)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"kind": "lpc", "energy": "dynamic", "normalization": "recursive"},
        {"kind": "lpc_mel", "energy": "none", "normalization": "mean_variance"},
    ],
)
def test_the_front_end(on_both, settings):
    np.testing.assert_allclose(*on_both(jobs.features, settings), atol=0.01)


def test_autocast_leaves_the_features_alone():
    device = "cuda" if REAL else "cpu"
    front_end, waveforms = FrontEnd(8000).to(device), jobs.task().train[0].load(8000)[None]
    expected = front_end(waveforms.to(device))[0]
    with torch.autocast(device, torch.float16):
        assert torch.equal(front_end(waveforms.to(device))[0], expected)


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_mixtures(on_both, covariance):
    np.testing.assert_allclose(*on_both(jobs.mixture, covariance), rtol=1e-3, atol=1e-3)


def test_the_recurrent_network(on_both):
    # A GPU's convolutions may keep only ten bits.
    np.testing.assert_allclose(*on_both(jobs.recurrent_network), rtol=0.01, atol=0.02)


@pytest.mark.parametrize("name", choices("recipe/durations"))
def test_durations(on_both, name):
    fit, expected = on_both(jobs.durations, name)
    assert fit == pytest.approx(expected, **CLOSE)


@pytest.mark.parametrize("recipe", [*(n for n in choices("recipe") if n != "adapters"), FULL])
def test_training(on_both, recipe):
    fit, expected = on_both(jobs.training, recipe)
    # A GPU draws other random numbers for a network.
    assert fit == pytest.approx(expected, **{"abs": 0.5} if REAL and recipe == "hybrid" else CLOSE)


@pytest.mark.skipif(not REAL, reason="needs a GPU: make test-gpu")
@pytest.mark.parametrize("recipe", ["mce", "hybrid"])
def test_training_in_mixed_precision(on_both, recipe):
    fit, expected = on_both(jobs.mixed_precision_training, recipe)
    assert fit == pytest.approx(expected, abs=0.5)


def test_resuming_saving_and_loading(on_both, tmp_path):
    recipe = "mce recipe/sequence=network_mmi"
    fit, expected = on_both(jobs.resumed_training, recipe, tmp_path / "model")
    assert fit == pytest.approx(expected, **CLOSE)


@pytest.mark.parametrize("recipe", ["sat", "hybrid"])
def test_recognition(on_both, recipe):
    (words, numbers), expected = on_both(jobs.recognition, recipe)
    assert words == expected[0]
    assert numbers == pytest.approx(expected[1], **CLOSE)


@pytest.mark.parametrize(
    ("method", "recipes"),
    [
        *((name, ["gmm", "hybrid"]) for name in choices("method") if name != "adapter"),
        ("auto", ["sat"]),
        ("auto", ["hybrid"]),
        ("map method.covariance_weight=5 method.mixture_weight=5 method.min_samples=2", [FULL]),
        ("fmllr+online_map+silence_gpd", [FULL]),
        ("speaker_space method.mode=accumulating", ["hybrid"]),
    ],
    ids=lambda value: value if isinstance(value, str) else value[0].split()[0],
)
def test_adaptation(on_both, method, recipes, tmp_path):
    found, expected = on_both(jobs.adaptation, method, recipes, tmp_path)
    assert found == pytest.approx(expected, **CLOSE)


@pytest.mark.skipif(not REAL, reason="needs a GPU: make test-gpu")
def test_a_checkpoint_with_its_recipe_and_its_method(on_both, tmp_path):
    found, expected = on_both(jobs.checkpoint, tiny.save(tmp_path / "tiny"), tmp_path)
    assert found == pytest.approx(expected, rel=0.02)
