"""Several regions of a speaker space under one beam, beside a single search."""

from collections.abc import Iterator
from functools import partial

import torch
from hydra import compose, initialize_config_module
from hydra.utils import instantiate

import adaptkit
from adaptkit import AcousticModel, Recognizer
from adaptkit.adaptation import SpeakerSpace
from adaptkit.recognition import Hypothesis
from adaptkit.recognition.regions import RegionSearch
from benchmarks import an4
from benchmarks.harness import Bench, Result, Work, agree, row


@row
def regions(bench: Bench) -> Iterator[Result]:
    """Five regions of the paper's speaker space on AN4, beside one."""
    model, method, test = _model(bench), SpeakerSpace(), an4.task(bench).test
    recognizer, beam = Recognizer(model, an4.grammar(bench)), method.beam
    beam /= model.weights.posterior_scale

    def searches(count: int) -> tuple[Work, Work]:
        """One that shares the beam and one that is exact, of emissions computed beforehand."""
        centers, log_priors = model.priors["speakers"].regions(count)
        search, emissions = RegionSearch(recognizer, count), []
        for utterance in test:
            (batch,) = recognizer.batches([utterance])
            emissions.append(model.emissions(batch.features.expand(count, -1, -1), None, centers))
        return (
            lambda: [search.shared(each, log_priors, beam) for each in emissions],
            lambda: [search.separate(each, log_priors)[0] for each in emissions],
        )

    def scores(hypotheses: list[Hypothesis]) -> list[float]:
        return [hypothesis.score for hypothesis in hypotheses]

    with torch.no_grad():
        (shared, separate), (single, exact) = searches(method.regions), searches(1)
        agree("The best scores", scores(shared()), scores(separate()))
        whole = partial(SpeakerSpace(mode="instantaneous").recognize, recognizer, test)
        costs = bench.race(shared, single, exact, whole, partial(recognizer.recognize, test))
    work = "5 speaker regions under one beam"
    yield Result(work, costs[0], "1 region, same beam", costs[1], 2.5, "time")
    yield Result(work, costs[0], "1 region, exact", costs[2], 2.5, "time")
    yield Result(f"{work}, with the network", costs[3], "unadapted", costs[4], None, "time")


def _model(bench: Bench) -> AcousticModel:
    task, kept = an4.task(bench), an4.kept_model()
    folder = kept.with_name(f"{kept.name}-speaker-space")
    if not folder.exists():
        with initialize_config_module("adaptkit.conf", version_base="1.3"):
            config = compose("run", ["recipe=hybrid", "recipe/network=paper"])
        recipe = instantiate(config.recipe, _convert_="all")
        adaptkit.train(task.train, an4.lexicon(task), recipe, device=bench.device).save(folder)
    return AcousticModel.load(folder, bench.device).requires_grad_(False)
