"""MAP adaptation of durations, of means and of both, in babble.

python -m experiments.duration_map
python -m experiments.duration_map corpus=an4 snrs=[inf,18,12] floors=[20] min_samples=[]
"""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

import adaptkit
from adaptkit.adaptation import MAP, Adaptation, Chain, DurationMAP
from adaptkit.data import FSDD_SPEAKERS, Babble, Corpus, add_noise, an4, fsdd, fsdd_strings
from adaptkit.evaluation import Comparison, Score, compare, pool
from adaptkit.features import FrontEnd
from adaptkit.language import Grammar, Lexicon
from adaptkit.models import GaussianDurations
from adaptkit.recognition import Recognizer
from adaptkit.training import EMTrainer, GMMRecipe
from experiments.study import PaperSettings, Study, launch

ADAPT_TAKES, TUNING_TAKES, TEST_TAKES = range(10), range(10, 20), range(10, 50)
Table = dict[str, dict[str, Comparison]]


@dataclass
class DurationSettings(PaperSettings):
    """The protocol. Each fold of speakers gets the floor and the weights that suit the others.

    Attributes:
        corpus: ``fsdd`` has a fold for each of 6 speakers, and ``an4`` four folds of 74 in all.
        strings: FSDD's four-digit strings to adapt on.
        min_samples: Swept at the first SNR.
        floors: Spectral floors, in dB below the speech. The baseline chooses one for each SNR.
        duration_weights: With ``penalties``, the grid on which each system is tuned at each SNR.
    """

    corpus: str = "fsdd"
    strings: int = 11
    snrs: tuple[float, ...] = (math.inf, 18, 12, 6, 0)
    min_samples: tuple[int, ...] = (1, 2, 3, 4, 5)
    floors: tuple[float, ...] = (50.0, 20.0, 15.0)
    duration_weights: tuple[float, ...] = (1.5, 3, 6, 12, 24)
    penalties: tuple[float, ...] = (10, 80, 160, 250, 350)


class Fold(NamedTuple):
    """``adapt``, ``tuning`` and ``test`` are of the same speakers, whom ``train`` lacks."""

    train: Corpus
    adapt: Corpus
    tuning: Corpus
    test: Corpus
    lexicon: Lexicon | None = None
    grammar: Grammar | None = None


def fsdd_folds(study: Study[DurationSettings]) -> tuple[dict[str, Fold], Babble]:
    root, folds = study.root("fsdd"), {}
    for speaker in FSDD_SPEAKERS:
        strings = partial(fsdd_strings, root, speaker, leveled=True)
        folds[speaker] = Fold(
            fsdd(root, speaker, leveled=True).train,
            strings(ADAPT_TAKES, 4, count=study.settings.strings),
            strings(TUNING_TAKES, 3),
            strings(TEST_TAKES, 3),
        )
    return folds, Babble(an4(study.root("an4")).train)


def an4_folds(study: Study[DurationSettings]) -> tuple[dict[str, Fold], Babble]:
    """Each speaker's utterances go to adaptation and to the test by turns."""
    task, folds = an4(study.root("an4")), {}
    words = adaptkit.read_lexicon(task.lexicon), adaptkit.read_grammar(task.grammar)
    for number, (train, unseen) in enumerate(task.train.speaker_folds(4)):
        speakers = list(unseen.by_speaker().values())
        adapt, test = (Corpus(u for own in speakers for u in own[turn::2]) for turn in (0, 1))
        tuning = Corpus(u for own in speakers[::2] for u in own[1::2])
        folds[f"fold{number}"] = Fold(train, adapt, tuning, test, *words)
    return folds, Babble(task.test, talkers=10)


def paper_recipe(floor_db: float, whole_words: bool = True) -> GMMRecipe:
    band = {"num_filters": 14, "low_hz": 300.0, "high_hz": 3400.0}
    front_end = partial(
        FrontEnd, hop_seconds=0.0125, **band, num_cepstra=10, deltas=1, floor_db=floor_db
    )
    durations = partial(GaussianDurations, max_frames=32, truncate=True)
    return GMMRecipe(
        front_end=front_end,
        states=8 if whole_words else 3,
        durations=durations,
        em=EMTrainer(gaussians=8),
        adaptation=None,
    )


def systems(base: Recognizer, speech: Corpus, least: int = 1) -> dict[str, dict[str, Recognizer]]:
    """For each system, each speaker's recogniser."""
    means, durations = MAP(min_samples=least), DurationMAP(min_samples=least)
    methods: dict[str, Adaptation] = {"means": means, "durations": durations}
    methods["both"] = Chain(means, durations)
    return {"baseline": dict.fromkeys(speech.speakers, base)} | {
        name: {speaker: base.adapted(p) for speaker, p in method.adapt(base, speech).items()}
        for name, method in methods.items()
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


def compared(scores: dict[tuple[str, str], list[Score]], unit: str = "utterance") -> Table:
    table: Table = defaultdict(dict)
    for (column, system), folds in scores.items():
        table[column][system] = compare(pool(scores[column, "baseline"]), pool(folds), unit=unit)
    return table


def reproduce(study: Study[DurationSettings]) -> dict:
    settings = study.settings
    folds, babble = {"fsdd": fsdd_folds, "an4": an4_folds}[settings.corpus](study)
    grid = list(itertools.product(settings.duration_weights, settings.penalties))
    snrs = {"clean" if snr == math.inf else f"{snr:g}dB": snr for snr in settings.snrs}

    @cache
    def adapted(name: str, floor: float, least: int) -> dict[str, dict[str, Recognizer]]:
        fold = folds[name]
        model = study.train(fold.train, fold.lexicon, paper_recipe(floor, not fold.lexicon))
        return systems(study.recognizer(model, fold.grammar), fold.adapt, least)

    @cache
    def own_errors(name: str, floor: float, system: str, snr: str) -> np.ndarray:
        tuning, own = add_noise(folds[name].tuning, babble, snrs[snr]), adapted(name, floor, 1)
        return sum(grid_errors(own[system][s], c, grid) for s, c in tuning.by_speaker().items())

    def others_errors(name: str, floor: float, system: str, snr: str) -> np.ndarray:
        return sum(own_errors(other, floor, system, snr) for other in folds if other != name)

    by_snr, by_samples, chosen = defaultdict(list), defaultdict(list), defaultdict(dict)
    runs = [(by_snr, snr, snr, 1) for snr in snrs]
    runs += [(by_samples, f"min{n}", next(iter(snrs)), n) for n in settings.min_samples]
    for name, (scores, column, snr, least) in itertools.product(folds, runs):
        test = add_noise(folds[name].test, babble, snrs[snr])
        floor = min(settings.floors, key=lambda f: others_errors(name, f, "baseline", snr).min())
        for system, own in adapted(name, floor, least).items():
            point, found = grid[others_errors(name, floor, system, snr).argmin()], {}
            chosen[f"{snr}-{system}"][name] = floor, *point
            for speaker, speech in test.by_speaker().items():
                found |= weighted(own[speaker], *point).recognize(speech)
            scores[column, system].append(study.score(f"{column}-{system}-{name}", test, found))
    unit = "speaker" if settings.corpus == "an4" else "utterance"
    return {
        "snr": compared(by_snr, unit),
        "min_samples": compared(by_samples, unit),
        "both against means": {
            snr: compare(pool(by_snr[snr, "means"]), pool(by_snr[snr, "both"]), unit=unit)
            for snr in snrs
        },
        "chosen": chosen,
    }


def with_defaults(study: Study[DurationSettings]) -> Table:
    """The default recipe, weights and methods, adapted on five takes of each digit as recorded."""
    root, scores = study.root("fsdd"), defaultdict(list)
    for speaker in FSDD_SPEAKERS:
        task, test = fsdd(root, speaker), fsdd_strings(root, speaker, TEST_TAKES, 3)
        for system, own in systems(study.recognizer(study.train(task.train)), task.adapt).items():
            found = own[speaker].recognize(test)
            scores["clean", system].append(study.score(f"defaults-{system}-{speaker}", test, found))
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
    corpus = study.settings.corpus
    results = reproduce(study) | {"defaults": with_defaults(study) if corpus == "fsdd" else {}}
    study.report(corpus, results, plot(results))
    for part in ("snr", "min_samples", "defaults"):
        for column, row in results[part].items():
            for system, comparison in row.items():
                removed = f"{comparison.errors_removed:.1f}% removed"
                print(f"{part} {column} {system}: {comparison.system}; {removed}")


if __name__ == "__main__":
    launch("duration_map", DurationSettings, main)
