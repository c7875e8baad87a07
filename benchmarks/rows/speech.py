"""Recognition of AN4's test set."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

import adaptkit
from adaptkit import AcousticModel, Recognizer
from adaptkit.features import Batch
from adaptkit.language import Arc, Grammar, Lexicon
from adaptkit.models import GeometricDurations
from benchmarks import an4
from benchmarks.harness import Bench, Disagreement, Result, Work, agree, row
from benchmarks.workloads import Workload

_BEAMS = [round(50 * 1.08**step) for step in range(24)]
_SUCCESSORS = 20
_SEARCH_ERRORS = 0.02


@row
def recognition(bench: Bench) -> Iterator[Result]:
    """AN4 from features to words with the default model, beside Kaldi's mixtures and decoder."""
    from benchmarks import kaldi

    task, model = an4.task(bench), geometric(an4.model(bench, tied=True))
    recognizer = Recognizer(model, an4.grammar(bench))
    batches = list(recognizer.batches(task.test))
    by_name = observed(model, batches)
    names, features = list(by_name), list(by_name.values())
    words, fst = recognizer.graph.words, _transducer(recognizer)
    mixtures = kaldi.mixtures(model.mixture)

    def ours(beam: float = math.inf) -> list[Any]:
        recognizer.beam = beam
        return [(h.words, h.score) for batch in batches for h in recognizer.decode(batch)]

    def theirs(least: int, beam: float) -> list[Any]:
        decoded = kaldi.decode(fst, features, beam, mixtures, least)
        return [([words[n] for n in labels], score) for labels, score in decoded]

    def error_rate(decoded: list[Any]) -> float:
        # Homophones tie. A search that has found the best score is spared the toss of a coin.
        strings = [
            best if _is_best(score, top) else string
            for (string, score), (best, top) in zip(decoded, exact, strict=True)
        ]
        return adaptkit.score(task.test, dict(zip(names, strings, strict=True))).wer

    def keeps_rate(decoded: list[Any]) -> bool:
        return error_rate(decoded) <= error_rate(exact)

    exact, unpruned = ours(), kaldi.decode(fst, features[:10], decodable=mixtures)
    agree("The best scores", [score for _, score in exact[:10]], [score for _, score in unpruned])
    settings: dict[str, Work] = {}
    for least in 0, 20:
        beam = _narrowest(partial(theirs, least), keeps_rate)
        settings[f"Kaldi, beam {beam}, min-active {least}"] = partial(theirs, least, beam)
    best, beam = bench.fastest(settings), _narrowest(ours, keeps_rate)
    pruned, default, peer = bench.race(partial(ours, beam), ours, settings[best])
    work = f"AN4 from features to words, {len(model.mixture.means):,} Gaussians, beam {beam}"
    yield Result(work, pruned, best, peer, 5)
    yield Result("The same, exact", default, best, peer)


@row
def pruning(bench: Bench) -> Iterator[Result]:
    """A 1,000-word bigram under a beam, beside Kaldi at the same rate of search errors."""
    from benchmarks import kaldi

    recognizer = _with_bigram(geometric(an4.model(bench)), 1000)
    works = _workloads(bench, recognizer, every=2)
    # Only the CPU prunes.
    on_host = [work.to(torch.device("cpu")) for work in works]
    emissions = [
        matrix[:size].numpy()
        for work in on_host
        for matrix, size in zip(work.emissions, torch.as_tensor(work.lengths), strict=True)
    ]
    exact, fst = _scores(works), _transducer(recognizer)

    def few_errors(scores: Sequence[float]) -> bool:
        return bool(np.mean(~_is_best(scores, exact)) <= _SEARCH_ERRORS)

    def theirs(beam: float) -> list[float]:
        return [score for _, score in kaldi.decode(fst, emissions, beam)]

    ours = partial(_scores, on_host)
    beam, their_beam = _narrowest(ours, few_errors), _narrowest(theirs, few_errors)
    cost, peer = bench.race(partial(ours, beam), partial(theirs, their_beam))
    work = f"1,000-word bigram, {works[0].graph.num_states:,} states, beam {beam}"
    yield Result(work, cost, f"Kaldi, beam {their_beam}", peer, 2)


@row
def crossover(bench: Bench) -> Iterator[Result]:
    """The recogniser's default beam beside exact search, as the vocabulary grows."""
    from adaptkit.recognition.decoder import _RECOGNITION_BEAM

    for words in 200, 400, 800:
        recognizer = _with_bigram(an4.model(bench), words)
        works = _workloads(bench, recognizer, every=6)
        beam = _RECOGNITION_BEAM / recognizer.weights.posterior_scale
        pruned, exact = bench.race(partial(_scores, works, beam), partial(_scores, works))
        work = f"Default beam, bigram of {works[0].graph.num_states:,} states, duration tables"
        yield Result(work, pruned, "exact search", exact)


@row
def strings(bench: Bench) -> Iterator[Result]:
    """The ten best strings of AN4's test set, beside the one best."""
    recognizer = Recognizer(an4.model(bench), an4.grammar(bench))
    works = _workloads(bench, recognizer, every=1)

    def ten_best() -> list[float]:
        return torch.cat([work.nbest(10).score[:, 0] for work in works]).tolist()

    agree("The best scores", ten_best(), _scores(works), 1e-5)
    ten, one = bench.race(ten_best, partial(_scores, works))
    yield Result("10-best, AN4, duration tables", ten, "1-best", one, 3, "time")


def geometric(model: AcousticModel) -> AcousticModel:
    """Give the model Kaldi's only durations, with the same means, and free choice of pauses."""
    durations = GeometricDurations(model.units.num_speech_columns).to(model.device)
    durations.load_state_dict(durations.encode(torch.as_tensor(model.durations.mean)))
    model.durations, model.usage = durations.requires_grad_(False), None
    return model


def observed(model: AcousticModel, batches: Sequence[Batch]) -> dict[str, np.ndarray]:
    """Each utterance's ``(T, F)`` features as the mixtures see them."""
    return {
        utterance.id: matrix[:size].cpu().numpy()
        for batch in batches
        for utterance, matrix, size in zip(
            batch.utterances, model.observe(batch.features, batch.lengths), batch.sizes, strict=True
        )
    }


def _with_bigram(model: AcousticModel, size: int) -> Recognizer:
    """Fill the lexicon up with invented words, and draw a back-off bigram by Zipf's law."""
    generator, entries = np.random.default_rng(0), dict(model.lexicon)
    phones = [unit for spellings in entries.values() for unit in spellings[0]]
    while len(entries) < size:
        spelling = tuple(generator.choice(phones, generator.integers(3, 9)).tolist())
        entries["-".join(spelling)] = (spelling,)
    model.lexicon, words = Lexicon(entries), list(entries)
    unigram = 1 / np.arange(10, size + 10)
    unigram /= unigram.sum()
    arcs = [Arc(size, n, words[n], math.log(unigram[n])) for n in range(size)]
    for history in range(size):
        successors = generator.choice(size, _SUCCESSORS, replace=False, p=unigram)
        chances = 0.6 * unigram[successors] / unigram[successors].sum()
        arcs += [
            Arc(history, int(n), words[n], math.log(p))
            for n, p in zip(successors, chances, strict=True)
        ]
        arcs.append(Arc(history, size, None, math.log(0.4)))
    return Recognizer(model, Grammar(size + 1, size, tuple(arcs), {size: 0.0}))


def _workloads(bench: Bench, recognizer: Recognizer, every: int) -> list[Workload]:
    graph, durations = recognizer.graph.graph.to(bench.device), recognizer.log_durations()
    return [
        Workload(recognizer.model(batch.features, batch.lengths), graph, *durations, batch.lengths)
        for batch in recognizer.batches(list(an4.task(bench).test)[::every])
    ]


def _scores(works: Sequence[Workload], beam: float | None = None) -> list[float]:
    return torch.cat([work.viterbi(beam).score for work in works]).tolist()


def _transducer(recognizer: Recognizer) -> Any:
    from benchmarks import kaldi

    return kaldi.transducer(recognizer.graph.graph, *recognizer.log_durations(), determinize=True)


def _is_best(scores: Any, exact: Any) -> Any:
    return np.isclose(scores, exact, 1e-5, 0.05)


def _narrowest(search: Callable[[float], Any], good: Callable[[Any], bool]) -> int:
    for beam in _BEAMS:
        if good(search(beam)):
            return beam
    raise Disagreement("No beam comes near the exact search")
