"""Jobs that only the simulated device can do: breaking its rules, and watching it."""

import threading
from unittest import TestCase, mock

import numpy as np
import torch

from adaptkit.data import AudioArray, Utterance
from adaptkit.devices import checked_device, upload
from adaptkit.features import FeatureLoader, FrontEnd
from adaptkit.models import DurationStats, GaussianMixture
from adaptkit.search import Graph, cpu, log_partition, nbest, ops, viterbi
from adaptkit.training import EMTrainer, GradientTrainer, TrainingRun
from adaptkit.training.descent import gradient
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
    lengths, before = torch.tensor([9, 5], device=NAME), state.waits
    columns = mixture(frames, lengths).argmax(2)
    _, likelihood = mixture.statistics(frames, columns >= 0, columns)
    mixture.transform_statistics(frames, columns >= 0, columns, frames)
    DurationStats.from_paths(columns, columns, 3)
    during = state.waits - before
    likelihood.item()
    return during, state.waits - before


def waits_in_gradient_steps(recipe, large_vocabulary):
    """For each stage, the most that the host waits in any step. The search counts as a GPU's."""
    from adaptkit.search.gpu import launch

    waits, step = {}, gradient._Descent._step

    def counted(descent, *arguments):
        before = state.waits
        step(descent, *arguments)
        waits[descent.stage] = max(waits.get(descent.stage, 0), state.waits - before)

    def free(search):
        def run(problem, *arguments):
            before = state.waits
            found = [part.to(NAME) for part in search(ops._on_host(problem), *arguments)]
            state.waits = before
            return found

        return run

    with (
        mock.patch.object(gradient._Descent, "_step", counted),
        mock.patch.object(TrainingRun, "has_large_vocabulary", large_vocabulary),
        mock.patch.object(ops, "_on_gpu", return_value=True),
        mock.patch.object(launch, "viterbi", free(lambda own: cpu.best_paths(own, 1, np.inf))),
        mock.patch.object(launch, "partition", free(cpu.partition)),
        mock.patch.dict(jobs.SMALL, search="auto"),
    ):
        jobs._train(NAME, recipe, batch_frames=1000)
    return waits


def loading():
    """The threads that read the audio, and the order in which steps load and wait."""
    threads, events = set(), []

    class Watched(AudioArray):
        def read(self):
            threads.add(threading.current_thread().name)
            return super().read()

    class Batches(list):
        def __getitem__(self, index):
            events.append(state.waits - before)
            return torch.rand(1)

    speech = [Utterance(str(n), Watched(np.ones(800), 8000), "ann") for n in range(4)]
    loader = FeatureLoader(FrontEnd(8000).to(NAME), speech, max_frames=1, cache=False)
    assert [batch.utterances[0].id for batch in loader] == list("0123")
    weights = []
    for device in "cpu", NAME:
        module, trainer = torch.nn.Linear(1, 1, bias=False), GradientTrainer(epochs=1)
        torch.nn.init.ones_(module.weight)
        module, before = module.to(device), state.waits
        events.clear()

        def objective(batch, module=module, device=device):
            return module(upload(batch - torch.rand(1), torch.device(device)))

        trainer.fit(module, Batches("abcd"), objective)
        weights.append(module.weight.item())
    return threads, [count - events[0] for count in events], weights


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
