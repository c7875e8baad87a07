"""Several regions of a speaker space under one beam, beside a single search."""

from collections.abc import Callable, Iterator
from functools import partial

from hydra import compose, initialize_config_module
from hydra.utils import instantiate

import adaptkit
from adaptkit import AcousticModel, Recognizer
from adaptkit.adaptation import SpeakerSpace
from adaptkit.recognition.regions import RegionSearch
from benchmarks import an4
from benchmarks.harness import Bench, Disagreement, Result, row

_NARROW_BEAM, _WIDE_BEAM, _CHECKED = 5.0, 30.0, 10


@row
def regions(bench: Bench) -> Iterator[Result]:
    """Five regions of the paper's speaker space on AN4, beside one."""
    model, test = _model(bench), an4.task(bench).test
    recognizer, scale = Recognizer(model, an4.grammar(bench)), model.weights.posterior_scale
    features = [recognizer.batches([utterance])[0].features for utterance in test]

    def searcher(count: int) -> Callable[..., list[tuple[str, ...]]]:
        """Searches emissions that are computed beforehand, exactly if there is no beam."""
        centers, log_priors = model.priors["speakers"].regions(count)
        search = RegionSearch(recognizer, count)
        emissions = [model.emissions(x.expand(count, -1, -1), None, centers) for x in features]

        def words(beam: float | None = None, first: int | None = None) -> list[tuple[str, ...]]:
            if beam is None:
                return [search.separate(each, log_priors)[0].words for each in emissions]
            return [search.shared(e, log_priors, beam / scale).words for e in emissions[:first]]

        return words

    five, one = searcher(5), searcher(1)
    exact = five()
    if five(_WIDE_BEAM, _CHECKED) != exact[:_CHECKED]:
        raise Disagreement("A wide shared beam and separate searches differ")
    ours, theirs = bench.race(five, one)
    yield Result("5 speaker regions, exact", ours, "1 region", theirs, None, "time")
    for beam in _NARROW_BEAM, SpeakerSpace().beam:
        lost = sum(a != b for a, b in zip(five(beam), exact, strict=True))
        ours, theirs = bench.race(partial(five, beam), partial(one, beam))
        work = f"5 speaker regions, shared beam of {beam:g}, {lost} of {len(test)} strings changed"
        yield Result(work, ours, "1 region, same beam", theirs, 2.5, "time")


def _model(bench: Bench) -> AcousticModel:
    task, kept = an4.task(bench), an4.kept_model()
    folder = kept.with_name(f"{kept.name}-speaker-space")
    if not folder.exists():
        with initialize_config_module("adaptkit.conf", version_base="1.3"):
            config = compose("run", ["recipe=hybrid", "recipe/network=paper"])
        recipe = instantiate(config.recipe, _convert_="all")
        adaptkit.train(task.train, an4.lexicon(task), recipe, device=bench.device).save(folder)
    return AcousticModel.load(folder, bench.device).requires_grad_(False)
