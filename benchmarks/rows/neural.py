"""The search as a neural model uses it, and a device beside the CPU: ``make benchmark-gpu``."""

import copy
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from adaptkit import Graph, Recognizer, log_partition, train, viterbi
from adaptkit.data import synthetic
from adaptkit.data.sound.torchaudio_loader import load_torchaudio
from adaptkit.features import Batch
from adaptkit.losses import MCELoss
from adaptkit.models import GaussianMixture, StateBigram
from adaptkit.recognition.decoder import transcripts_of
from adaptkit.training import EMTrainer, GMMRecipe, GradientTrainer, MaskedLosses, TrainingRun
from benchmarks.harness import Bench, Result, Work, agree, row
from benchmarks.workloads import Workload, word_loop

_CPU = torch.device("cpu")


@row
def ctc(bench: Bench) -> Iterator[Result]:
    """CTC's loss and alignment, graphs included, beside torch's and torchaudio's."""
    batch, frames, size = bench.size((32, 750, 200), (2, 12, 4))
    labels = torch.randint(1, 32, (batch, size))
    # A model part of the way through training: each label stands out a little at its time.
    logits, times = torch.randn(batch, frames, 32), torch.arange(frames)
    due = labels[:, times * size // frames] * (times * size % frames < size)
    logits.scatter_add_(2, due[..., None], torch.full((batch, frames, 1), 3.0))
    logits, targets = logits.to(bench.device).requires_grad_(), labels.to(bench.device)
    emissions, sizes = logits.detach().log_softmax(2), ([frames] * batch, [size] * batch)
    forced_align = load_torchaudio().functional.forced_align

    def differentiated(loss: Callable[[Tensor], Tensor]) -> tuple[Tensor, ...]:
        losses = loss(logits.log_softmax(2))
        return losses, *torch.autograd.grad(losses.sum(), logits)

    ours = partial(differentiated, lambda x: -log_partition(x, list(map(Graph.ctc, labels))))
    theirs = partial(
        differentiated,
        lambda x: torch.nn.functional.ctc_loss(x.transpose(0, 1), targets, *sizes, 0, "none"),
    )
    for found, expected in zip(ours(), theirs(), strict=True):
        agree("The losses or their gradients", found, expected, 5e-3)
    work, (cost, peer) = f"{batch} x {frames} frames, {size} labels", bench.race(ours, theirs)
    on_cpu = bench.device == _CPU
    yield Result(f"CTC loss and gradient, {work}", cost, "ctc_loss", peer, 10 if on_cpu else None)

    def align() -> Tensor:
        return viterbi(emissions, list(map(Graph.ctc, labels))).score

    def force() -> Tensor:
        pairs = zip(emissions.split(1), targets.split(1), strict=True)
        return torch.stack([forced_align(*pair)[1].sum() for pair in pairs])

    agree("The best scores", align(), force())
    cost, peer = bench.race(align, force)
    yield Result(f"CTC alignment, {work}", cost, "forced_align", peer, 4 if on_cpu else None)


@row
def kernels(bench: Bench) -> Iterator[Result]:
    """The searches and the mixtures on ``--device``, beside one thread of the CPU."""
    loop = word_loop(*bench.size((100, 128, 300), (3, 2, 40)), longest=16)
    states, batch, frames = bench.size((2000, 24, 180), (20, 2, 9))
    pairs = torch.randint(states * states, (15 * states,))
    bigram = StateBigram.estimate(states, pairs, torch.ones(len(pairs))).graph()
    denominator = Workload(torch.randn(batch, frames, states), bigram)
    mixture, speech = GaussianMixture(states, 39, 16), torch.randn(batch, frames, 39)
    torch.nn.init.normal_(mixture.means, std=0.5)
    columns = torch.randint(states, (batch, frames))

    def jobs(device: torch.device) -> dict[str, Work]:
        words, mmi, own = loop.to(device), denominator.to(device), copy.deepcopy(mixture).to(device)
        features, aligned = speech.to(device), columns.to(device)
        return {
            "Viterbi, word loop": lambda: words.viterbi().score,
            "Forward-backward, word loop": lambda: words.posteriors()[1],
            "Forward-backward, MMI's denominator": lambda: mmi.posteriors()[1],
            "Mixture scoring": lambda: own(features).detach(),
            "Mixture statistics": lambda: own.statistics(features, aligned >= 0, aligned)[0].sum_x,
        }

    for (name, ours), theirs in zip(jobs(bench.device).items(), jobs(_CPU).values(), strict=True):
        agree(f"The answers of {name}", ours(), theirs(), 5e-3)
        cost, peer = bench.race(ours, theirs)
        yield Result(f"{name}, on {bench.device}", cost, "one thread of the CPU", peer)


@row
def epoch(bench: Bench) -> Iterator[Result]:
    """An epoch of EM and one of MCE on ``--device``, beside one thread of the CPU."""
    corpus = synthetic(*bench.size((40, 0, 50), (2, 0, 4))).train
    em, frames = EMTrainer(gaussians=bench.size(8, 1), silence_gaussians=2), 100 * corpus.seconds
    model = train(corpus, recipe=GMMRecipe(em=em, iterations=1, adaptation=None), device="cpu")

    def jobs(device: torch.device) -> dict[str, Work]:
        own, loss = copy.deepcopy(model).to(device), MCELoss()
        data = TrainingRun(corpus, own.lexicon, device=device).data(own.front_end, corpus)
        recognizer, trainer = Recognizer(own), GradientTrainer(epochs=1)

        def losses(batch: Batch) -> MaskedLosses:
            values = loss(
                recognizer, own(batch.features, batch.lengths), batch.lengths, transcripts_of(batch)
            )
            return MaskedLosses(values, values.isfinite())

        return {
            "EM": partial(em.iterate, own, data),
            "MCE": partial(trainer.fit, own, data, losses),
        }

    for (name, ours), theirs in zip(jobs(bench.device).items(), jobs(_CPU).values(), strict=True):
        cost, peer = bench.race(ours, theirs)
        work = f"An epoch of {name} on {bench.device}, {frames / cost.seconds:,.0f} frames a second"
        yield Result(work, cost, "one thread of the CPU", peer)
