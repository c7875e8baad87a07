import copy
import os
import socket
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from safetensors.torch import load_file, save_file
from torch import nn, optim
from torch.optim import lr_scheduler
from torch.testing import assert_close

from adaptkit import InputError, TrainingError
from adaptkit.models import GaussianMixture
from adaptkit.training import GradientTrainer, MaskedLosses, processes
from adaptkit.training.descent import gradient
from adaptkit.training.metrics import Metrics

ADAM = partial(optim.AdamW, lr=0.05)


def toy():
    """A network with dropout under a mixture, its objective, and five uneven batches."""
    torch.manual_seed(1)
    module = nn.Sequential(nn.Linear(3, 2), nn.Dropout(0.2), GaussianMixture(2, 2, 2))
    nn.init.normal_(module[2].means)
    nn.init.normal_(module[2].log_variances)
    batches = [torch.randn(1, size, 3) for size in (3, 5, 8, 9, 14)]

    def objective(batch):
        return nn.functional.cross_entropy(
            module(batch)[0], (batch[0, :, 0] > 0).long(), reduction="none"
        )

    return module, batches, objective


def stand_in(checkpoint=None):
    return SimpleNamespace(seed=0, metrics=Metrics(None), checkpoint=checkpoint)


def scalar():
    module = nn.Linear(1, 1, bias=False)
    nn.init.zeros_(module.weight)
    return module, lambda targets: (module.weight[0] - torch.tensor(targets)).square() / 2


@pytest.mark.parametrize("optimizer", [partial(optim.SGD, lr=1), optim.LBFGS])
def test_every_item_counts_equally(optimizer):
    module, objective = scalar()
    trainer = GradientTrainer(optimizer=optimizer, epochs=1, accumulate=2)
    trainer.fit(module, [[1.0], [3.0, 4.0, 8.0]], objective)
    assert module.weight.item() == pytest.approx(4)


def test_clipping_and_the_schedule_set_the_steps():
    (module, objective), run = scalar(), stand_in()
    halving = partial(lr_scheduler.ExponentialLR, gamma=0.5)
    trainer = GradientTrainer(
        optimizer=partial(optim.SGD, lr=1), schedule=halving, epochs=3, clip=2
    )
    trainer.fit(module, [[100.0]], objective, run)
    assert module.weight.item() == pytest.approx(2 + 1 + 0.5)
    assert [row["learning_rate"] for row in run.metrics.rows] == [1, 0.5, 0.25]


@pytest.mark.parametrize(("wanted", "epoch", "weight"), [(6.1, 2, 6.0), (-1.0, 0, 0.0)])
def test_validation_stops_early_and_keeps_the_best(wanted, epoch, weight):
    (module, objective), run = scalar(), stand_in()
    trainer = GradientTrainer(optimizer=partial(optim.SGD, lr=0.5), epochs=20, patience=2)
    outcome = trainer.fit(module, [[8.0]], objective, run, validation=[[wanted]])
    assert (outcome.epoch, module.weight.item()) == (epoch, weight)
    assert run.metrics.rows[-1]["epoch"] == epoch + 2 and not module.training


@pytest.mark.parametrize(("scaled", "means"), [(True, [0.5, 0.5]), (False, [0.125, 2.0])])
def test_gpd_moves_a_mean_the_same_share_whatever_its_variance(scaled, means):
    mixture = GaussianMixture(1, 2)
    mixture.log_variances.requires_grad_(False).copy_(torch.tensor([4, 0.25]).log())
    trainer = GradientTrainer(
        optimizer=partial(optim.SGD, lr=0.5), epochs=1, variance_scaled=scaled
    )
    trainer.fit(mixture, [torch.ones(1, 1, 2)], lambda frames: -mixture(frames).flatten())
    assert mixture.means[0].tolist() == pytest.approx(means)


@pytest.mark.parametrize(
    "schedule",
    [
        partial(lr_scheduler.LambdaLR, lr_lambda=lambda epoch: 1 / (1 + epoch)),
        partial(lr_scheduler.ReduceLROnPlateau, patience=0, threshold=0.5),
    ],
)
@pytest.mark.parametrize("seconds", [0, 600])
def test_a_run_stopped_again_and_again_ends_the_same(schedule, seconds, tmp_path, monkeypatch):
    monkeypatch.setattr(gradient, "_CHECKPOINT_SECONDS", seconds)
    trainer = GradientTrainer(optimizer=ADAM, schedule=schedule, epochs=4)

    def attempt(checkpoint, calls):
        (module, batches, objective), run, left = toy(), stand_in(checkpoint), iter(range(calls))

        def mortal(batch):
            if next(left, None) is None:
                raise KeyboardInterrupt
            return objective(batch)

        outcome = trainer.fit(module, batches, mortal, run, validation=batches[:1])
        return module.state_dict(), outcome, run.metrics.rows

    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            attempt(tmp_path / "progress", 9)
    resumed, expected = attempt(tmp_path / "progress", 12), attempt(None, 25)
    assert_close(resumed[0], expected[0], atol=0, rtol=0)
    assert resumed[1:] == expected[1:]

    (checkpoint,) = tmp_path.iterdir()
    checkpoint.write_bytes(checkpoint.read_bytes()[:-9])
    with pytest.raises(InputError, match="damaged checkpoint"):
        attempt(tmp_path / "progress", 25)


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_half_precision_follows_full_precision(half, monkeypatch):
    trainer = GradientTrainer(optimizer=partial(optim.SGD, lr=0.02), epochs=4, clip=5)
    (full, *inputs), (mixed, *others), seen = toy(), toy(), set()
    start = copy.deepcopy(full)
    trainer.fit(full, *inputs)
    monkeypatch.setattr(gradient, "_half_precision", lambda device: half)
    mixed[0].register_forward_hook(lambda _, __, output: seen.add(output.dtype))
    trainer.fit(mixed, *others)
    assert seen == {half} and (full[0].weight - start[0].weight).abs().max() > 0.05
    assert_close(mixed.state_dict(), full.state_dict(), atol=5e-3, rtol=0)


@pytest.mark.parametrize("optimizer", [partial(optim.SGD, lr=1), optim.LBFGS])
def test_float16_repeats_a_step_that_overflows_and_takes_any_optimiser(optimizer, monkeypatch):
    monkeypatch.setattr(gradient, "_half_precision", lambda device: torch.float16)
    module, _ = scalar()
    trainer = GradientTrainer(optimizer=optimizer, epochs=1)
    trainer.fit(module, [torch.ones(1, 1)], lambda ones: (module(ones).float() - 4).square() / 2)
    assert module.weight.item() == pytest.approx(4, abs=0.01)


def test_float16_gradients_that_are_never_finite_are_an_error(monkeypatch):
    monkeypatch.setattr(gradient, "_half_precision", lambda device: torch.float16)
    module, _ = scalar()
    with pytest.raises(TrainingError, match=r"gradient of weight is not.*mixed_precision=false"):
        GradientTrainer().fit(module, [0], lambda _: module.weight.sqrt())


def test_masked_losses_count_as_the_selected_ones():
    module, objective = scalar()
    mask = torch.tensor([True, False, True])
    trainer = GradientTrainer(optimizer=partial(optim.SGD, lr=1), epochs=1)
    trainer.fit(module, [[1.0, 50.0, 3.0]], lambda batch: MaskedLosses(objective(batch), mask))
    assert module.weight.item() == pytest.approx(2)


def test_processes_wait_for_each_other_through_a_long_pass(monkeypatch):
    asked = {}
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr(torch.distributed, "init_process_group", lambda _, **own: asked.update(own))
    processes.join("cpu")
    assert asked["timeout"].days >= 1


def test_failures_name_their_cause():
    module, _ = scalar()
    batch = SimpleNamespace(utterances=[SimpleNamespace(id="u7")])
    with pytest.raises(TrainingError, match=r"epoch 1 of fit, the loss is -inf on batch 0 \(u7\)"):
        GradientTrainer().fit(module, [batch], lambda _: module.weight.log(), stage="fit")
    with pytest.raises(TrainingError, match="gradient of weight"):
        GradientTrainer().fit(module, [batch], lambda _: module.weight.sqrt())
    with pytest.raises(InputError, match="does not depend"):
        GradientTrainer().fit(module, [batch], lambda _: copy.deepcopy(module).weight)
    with pytest.raises(InputError, match="no batches"):
        GradientTrainer().fit(module, [], lambda _: module.weight)
    with pytest.raises(InputError, match="_partial_"):
        GradientTrainer(optimizer=optim.SGD(module.parameters()))


def shared_fit(accumulate):
    module, batches, objective = toy()
    own = slice(processes.rank(), None, processes.count())
    trainer = GradientTrainer(optimizer=ADAM, epochs=3, accumulate=accumulate, clip=1)
    outcome = trainer.fit(module, batches[own], objective, validation=batches[:1][own])
    batches[1] *= torch.nan
    with pytest.raises(TrainingError, match="the loss is nan"):
        trainer.fit(*toy()[:1], batches[own], objective)
    return module.state_dict() | {"outcome": torch.tensor(outcome)}


def test_two_processes_match_one_though_their_shares_differ(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    environment = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port)}
    environment |= {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    workers = [
        subprocess.Popen(
            [sys.executable, __file__, tmp_path / rank],
            env=environment | {"RANK": rank, "WORLD_SIZE": "2"},
        )
        for rank in "01"
    ]
    try:
        assert [worker.wait(timeout=600) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    first, second = (load_file(tmp_path / rank) for rank in "01")
    assert_close(first, second, atol=0, rtol=0)
    assert_close(first, shared_fit(accumulate=2))
    assert first["outcome"][0] > 0


if __name__ == "__main__":
    processes.join("cpu")
    save_file(shared_fit(accumulate=1), sys.argv[1])
