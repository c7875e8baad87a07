"""MAP adaptation of durations, of means and of both, on FSDD strings in babble."""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from matplotlib.figure import Figure

import adaptkit
from adaptkit.adaptation import MAP, Adaptation, Chain, DurationMAP
from adaptkit.data import FSDD_SPEAKERS, Babble, Corpus, add_noise, an4, fsdd, fsdd_strings
from adaptkit.evaluation import Comparison, Score, compare, pool
from adaptkit.features import FrontEnd
from adaptkit.models import GaussianDurations
from adaptkit.recognition import Recognizer
from adaptkit.training import EMTrainer, GMMRecipe
from experiments.study import PaperSettings, Study, launch

ADAPT_TAKES, TUNING_TAKES, TEST_TAKES = range(10), range(10, 20), range(10, 50)
Table = dict[str, dict[str, Comparison]]


@dataclass
class DurationSettings(PaperSettings):
    """The protocol. Each speaker gets the floor and the weights that suit the other five.

    Attributes:
        strings: Four-digit strings to adapt on.
        min_samples: Swept at the first SNR.
        floors: Spectral floors, in dB below the speech. The baseline chooses one for each SNR.
        duration_weights: With ``penalties``, the grid on which each system is tuned at each SNR.
    """

    strings: int = 11
    snrs: tuple[float, ...] = (math.inf, 18, 12, 6, 0)
    min_samples: tuple[int, ...] = (1, 2, 3, 4, 5)
    floors: tuple[float, ...] = (50.0, 20.0, 15.0)
    duration_weights: tuple[float, ...] = (1.5, 3, 6, 12, 24)
    penalties: tuple[float, ...] = (10, 80, 160, 250, 350)


def paper_recipe(floor_db: float) -> GMMRecipe:
    band = {"num_filters": 14, "low_hz": 300.0, "high_hz": 3400.0}
    front_end = partial(
        FrontEnd, hop_seconds=0.0125, **band, num_cepstra=10, deltas=1, floor_db=floor_db
    )
    durations = partial(GaussianDurations, max_frames=32, truncate=True)
    return GMMRecipe(
        front_end=front_end,
        states=8,
        durations=durations,
        em=EMTrainer(gaussians=8),
        adaptation=None,
    )


def systems(base: Recognizer, speech: Corpus, least: int = 1) -> dict[str, Recognizer]:
    means, durations = MAP(min_samples=least), DurationMAP(min_samples=least)
    methods: dict[str, Adaptation] = {"means": means, "durations": durations}
    methods["both"] = Chain(means, durations)
    return {"baseline": base} | {
        name: base.adapted(*method.adapt(base, speech).values()) for name, method in methods.items()
    }


def weighted(recognizer: Recognizer, duration: float, penalty: float) -> Recognizer:
    weights = recognizer.weights.replace(language=10, duration=duration, insertion_penalty=penalty)
    return recognizer.using(weights=weights)


@torch.no_grad()
def grid_errors(recognizer: Recognizer, corpus: Corpus, grid: list) -> np.ndarray:
    """The errors at each point of the grid. The emissions are scored only once."""
    errors = np.zeros(len(grid))
    for batch in recognizer.batches(corpus):
        emissions = recognizer.model(batch.features, batch.lengths)
        truth = {utterance.id: utterance.words for utterance in batch.utterances}
        for index, point in enumerate(grid):
            own = weighted(recognizer, *point)
            found = own.read(own.best_paths(emissions, batch.lengths), batch.sizes)
            errors[index] += adaptkit.score(truth, dict(zip(truth, found, strict=True))).errors
    return errors


def compared(scores: dict[tuple[str, str], list[Score]]) -> Table:
    table: Table = defaultdict(dict)
    for (column, system), folds in scores.items():
        table[column][system] = compare(pool(scores[column, "baseline"]), pool(folds))
    return table


def reproduce(study: Study[DurationSettings]) -> dict:
    settings, root = study.settings, study.root("fsdd")
    babble = Babble(an4(study.root("an4")).train)
    grid = list(itertools.product(settings.duration_weights, settings.penalties))
    snrs = {"clean" if snr == math.inf else f"{snr:g}dB": snr for snr in settings.snrs}

    @cache
    def adapted(speaker: str, floor: float, least: int = 1) -> dict[str, Recognizer]:
        model = study.train(fsdd(root, speaker).train, recipe=paper_recipe(floor))
        speech = fsdd_strings(root, speaker, ADAPT_TAKES, 4, count=settings.strings)
        return systems(study.recognizer(model), speech, least)

    @cache
    def own_errors(speaker: str, floor: float, system: str, snr: str) -> np.ndarray:
        tuning = add_noise(fsdd_strings(root, speaker, TUNING_TAKES, 3), babble, snrs[snr])
        return grid_errors(adapted(speaker, floor)[system], tuning, grid)

    def others_errors(speaker: str, floor: float, system: str, snr: str) -> np.ndarray:
        return sum(own_errors(s, floor, system, snr) for s in FSDD_SPEAKERS if s != speaker)

    by_snr, by_samples, chosen = defaultdict(list), defaultdict(list), defaultdict(dict)
    runs = [(by_snr, snr, snr, 1) for snr in snrs]
    runs += [(by_samples, f"min{n}", next(iter(snrs)), n) for n in settings.min_samples]
    for speaker, (scores, column, snr, least) in itertools.product(FSDD_SPEAKERS, runs):
        test = add_noise(fsdd_strings(root, speaker, TEST_TAKES, 3), babble, snrs[snr])
        floor = min(settings.floors, key=lambda f: others_errors(speaker, f, "baseline", snr).min())
        for system, own in adapted(speaker, floor, least).items():
            point = grid[others_errors(speaker, floor, system, snr).argmin()]
            chosen[f"{snr}-{system}"][speaker] = floor, *point
            found = weighted(own, *point).recognize(test)
            scores[column, system].append(study.score(f"{column}-{system}-{speaker}", test, found))
    return {"snr": compared(by_snr), "min_samples": compared(by_samples), "chosen": chosen}


def with_defaults(study: Study[DurationSettings]) -> Table:
    """The default recipe, weights and methods, adapted on five takes of each digit."""
    root, scores = study.root("fsdd"), defaultdict(list)
    for speaker in FSDD_SPEAKERS:
        task, test = fsdd(root, speaker), fsdd_strings(root, speaker, TEST_TAKES, 3)
        for system, own in systems(study.recognizer(study.train(task.train)), task.adapt).items():
            name = f"defaults-{system}-{speaker}"
            scores["clean", system].append(study.score(name, test, own.recognize(test)))
    return compared(scores)


def plot(results: dict) -> Figure:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    labels = {"snr": "Babble", "min_samples": "Minimum samples of a word"}
    for axes, (key, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        columns = results[key]
        for system in ("baseline", "means", "durations", "both"):
            axes.plot([row[system].system.wer for row in columns.values()], "o-")
        axes.set_xticks(range(len(columns)), [name.removeprefix("min") for name in columns])
        axes.set(xlabel=label, ylabel="Word error rate (%)", ylim=(0, None))
    figure.legend(["baseline", "means", "durations", "both"], loc="outside upper center", ncols=4)
    return figure


def main(study: Study[DurationSettings]) -> None:
    results = reproduce(study) | {"defaults": with_defaults(study)}
    study.report("durations", results, plot(results))
    for part in ("snr", "min_samples", "defaults"):
        for column, row in results[part].items():
            for system, comparison in row.items():
                removed = f"{comparison.errors_removed:.1f}% removed"
                print(f"{part} {column} {system}: {comparison.system}; {removed}")


if __name__ == "__main__":
    launch("duration_map", DurationSettings, main)
