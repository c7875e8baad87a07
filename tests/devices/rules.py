"""Jobs that only the simulated device can do: breaking its rules, and watching it."""

from unittest import TestCase, mock

import numpy as np
import torch

from adaptkit.devices import checked_device
from adaptkit.models import DurationStats, GaussianMixture
from adaptkit.search import Graph, log_partition, nbest, viterbi
from adaptkit.training import EMTrainer
from tests.devices import jobs
from tests.devices.simulator import NAME, state

# Each is given two ones on the device.
MISTAKES = {
    "arithmetic": lambda x: x + torch.ones(2),
    "joining a scalar": lambda x: torch.stack([x[0], torch.tensor(1.0)]),
    "adding to a CPU scalar": lambda x: torch.zeros(()).add_(x[0]),
    "indexing a CPU tensor": lambda x: torch.ones(2)[x.long()],
    "gathering by a CPU index": lambda x: x.gather(0, torch.tensor([0])),
    "scattering CPU values": lambda x: x.index_put((x.long(),), torch.ones(2)),
    "numpy": lambda x: x.numpy(),
    "implicit numpy": np.asarray,
    "integer product": lambda x: x.long() @ x.long(),
    "CPU generator": lambda x: x.normal_(generator=torch.Generator()),
}


def make(mistake):
    MISTAKES[mistake](torch.ones(2, device=NAME))


def allowed_mixing():
    x = torch.empty(2, device=NAME).copy_(torch.tensor([1.0, 4.0]))
    return (x[torch.tensor([1, 0])] * torch.tensor(2.0)).tolist()


def train_with_a_stray_floor():
    floor = EMTrainer.floor
    with mock.patch.object(EMTrainer, "floor", lambda *arguments: floor(*arguments).cpu()):
        jobs.training(NAME, "gmm")


def waits_in_an_e_step():
    """How often the host waits: for the scores and statistics, and then to read one."""
    mixture, frames = GaussianMixture(3, 4, 2).to(NAME), torch.randn(2, 9, 4, device=NAME)
    before = state.waits
    columns = mixture(frames, torch.tensor([9, 5], device=NAME)).argmax(2)
    _, likelihood = mixture.statistics(frames, columns >= 0, columns)
    mixture.transform_statistics(frames, columns >= 0, columns, frames)
    DurationStats.from_paths(columns, columns, 3)
    during = state.waits - before
    likelihood.item()
    return during, state.waits - before


def without_float64():
    """The device that is chosen, the warnings, and the searches' results there and on the CPU."""
    with mock.patch.object(state, "has_float64", False):
        with TestCase().assertLogs("adaptkit.devices") as logs:
            device = checked_device(NAME)
        return device.type, logs.output, _searches(NAME), _searches("cpu")


def _searches(device):
    torch.manual_seed(0)
    emissions = torch.randn(2, 5, 2).to(device).requires_grad_()
    table = torch.randn(2, 3).to(device).requires_grad_()
    problem = emissions, two_states(), [5, 3], table
    scores = viterbi(*problem).score + nbest(*problem, count=2).score[:, 0]
    scores = scores + log_partition(*problem)
    results = [scores, *torch.autograd.grad(scores.sum(), (emissions, table))]
    assert {each.device.type for each in results} == {device}
    return torch.cat([each.flatten() for each in results]).tolist()


def two_states():
    return Graph.from_dense(torch.zeros(2), torch.zeros(2, 2), torch.zeros(2))
