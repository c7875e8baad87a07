"""On-line against off-line MAP, over long streams of FSDD triples in changing noise."""

import logging
from collections import defaultdict
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from adaptkit.adaptation import MAP, OnlineMAP
from adaptkit.data import (
    FSDD_SPEAKERS,
    Babble,
    Corpus,
    Noise,
    RecordedNoise,
    WhiteNoise,
    add_noise,
    an4,
    fsdd,
    fsdd_strings,
)
from adaptkit.evaluation import Score, compare, pool
from adaptkit.features import FrontEnd
from adaptkit.models import BoundedDurations, ConstrainedDurations, GeometricDurations
from adaptkit.recognition import Hypothesis, Recognizer
from adaptkit.training import EMTrainer, GMMRecipe
from experiments.study import PaperSettings, Study, launch

OFFLINE_TAKES, TEST_TAKES = range(9), range(10, 50)
FRESH = 10 * len(TEST_TAKES) // 3  # Triples before a recording is heard again.
HALF_VOCABULARY = {"zero", "one", "two", "three", "four"}
SYSTEMS = {
    "bounds": ("unadapted", "off-line", "verified", "always", "confident"),
    "no_bounds": ("unadapted", "off-line", "verified"),
    "flat_bounds": ("unadapted", "verified"),
    "half_vocabulary": ("unadapted", "confident"),
    "defaults": ("unadapted", "verified", "confident"),
}
DURATIONS = {
    "bounds": ConstrainedDurations,
    "no_bounds": GeometricDurations,
    "flat_bounds": BoundedDurations,
    "half_vocabulary": BoundedDurations,
}
# These two are trials for unsupervised adaptation, and keep the digits' levels as recorded.
UNLEVELED = ("half_vocabulary", "defaults")
Results = dict[str, dict[str, list[Score]]]


@dataclass
class OnlineSettings(PaperSettings):
    """The protocol.

    Attributes:
        utterances: In each speaker's stream.
        block: Utterances to a point of the curves.
        snrs: Each utterance draws one, in training and in test.
        conditions: ``defaults`` uses the default recipe, and no noise. The others use the paper's
            system, with the durations in ``DURATIONS``.
    """

    utterances: int = 1000
    block: int = 100
    snrs: tuple[float, ...] = (20, 15, 10, 5)
    weight: float = OnlineMAP.weight
    every: int = OnlineMAP.every
    conditions: tuple[str, ...] = tuple(SYSTEMS)


def noises(study: Study) -> list[Noise]:
    folder = study.root("noise")
    if folder is not None and folder.is_dir():
        return [RecordedNoise(path) for path in sorted(folder.glob("*.flac"))]
    logging.getLogger(__name__).warning("There is no noise folder: using babble and white noise.")
    return [Babble(an4(study.root("an4")).train), WhiteNoise()]


def paper_recipe(condition: str) -> GMMRecipe:
    return GMMRecipe(
        front_end=partial(FrontEnd, normalization="recursive"),
        durations=DURATIONS[condition],
        em=EMTrainer(gaussians=2, silence_gaussians=8),
        adaptation=None,
    )


def prepare(
    study: Study[OnlineSettings], condition: str, speaker: str
) -> tuple[Recognizer, Corpus]:
    root, count, snrs = study.root("fsdd"), study.settings.utterances, study.settings.snrs
    leveled = condition not in UNLEVELED
    train = fsdd(root, speaker, leveled=leveled).train
    stream = fsdd_strings(root, speaker, TEST_TAKES, 3, 0, count, leveled=leveled)
    if condition == "defaults":
        return study.recognizer(study.train(train)), stream
    if condition == "half_vocabulary":
        stream = fsdd_strings(root, speaker, TEST_TAKES, 3, 0, 12 * count, name="half")
        stream = stream.filter(lambda u: set(u.words or ()) <= HALF_VOCABULARY)[:count]
    recipe, noise = paper_recipe(condition), noises(study)
    model = study.train(add_noise(train, noise, snrs), recipe=recipe)
    return study.recognizer(model), add_noise(stream, noise, snrs, seed=1)


def recognize(
    study: Study[OnlineSettings], system: str, recognizer: Recognizer, corpus: Corpus
) -> dict[str, Hypothesis]:
    (speaker,), settings = corpus.speakers, study.settings
    if system == "unadapted":
        return recognizer.recognize(corpus)
    if system == "off-line":
        clean = fsdd_strings(study.root("fsdd"), speaker, OFFLINE_TAKES, 3, leveled=True)
        return recognizer.recognize(corpus, MAP().adapt(recognizer, clean))
    method = OnlineMAP(weight=settings.weight, every=settings.every, accept=system)
    stream = method.stream(recognizer, speaker)
    return {utterance.id: stream.feed(utterance) for utterance in corpus}


def part(scores: list[Score], span: slice) -> Score:
    return pool(Score(score.utterances[span]) for score in scores)


def curve(score: Score, block: int) -> list[float]:
    return [part([score], slice(n, n + block)).ser for n in range(0, score.sentences, block)]


def tabulate(results: Results, block: int) -> dict:
    spans = {"whole": slice(None), "fresh": slice(FRESH), "end": slice(-2 * block, None)}
    table: dict = defaultdict(dict)
    for condition, systems in results.items():
        for system, scores in systems.items():
            row: dict = {
                name: compare(part(systems["unadapted"], span), part(scores, span))
                for name, span in spans.items()
            }
            row["curves"] = dict(zip(FSDD_SPEAKERS, (curve(s, block) for s in scores), strict=True))
            table[condition][system] = row
    return table


def plot(table: dict, block: int) -> Figure:
    figure = Figure(figsize=(9, 2.8 * ((len(table) + 1) // 2)), layout="constrained")
    for number, (condition, systems) in enumerate(table.items(), 1):
        axes = figure.add_subplot((len(table) + 1) // 2, 2, number)
        for system, row in systems.items():
            rates = np.mean(list(row["curves"].values()), axis=0)
            color = f"C{SYSTEMS['bounds'].index(system)}"
            axes.plot(block * np.arange(1, len(rates) + 1), rates, ".-", color=color, label=system)
        axes.set(xlabel="Utterances", ylabel="String error rate (%)", ylim=(0, None))
        axes.set_title(condition.replace("_", " ").capitalize(), loc="left")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=5)
    return figure


def main(study: Study[OnlineSettings]) -> None:
    results: Results = defaultdict(lambda: defaultdict(list))
    for condition in study.settings.conditions:
        for speaker in FSDD_SPEAKERS:
            recognizer, corpus = prepare(study, condition, speaker)
            for system in SYSTEMS[condition]:
                found = recognize(study, system, recognizer, corpus)
                score = study.score(f"{condition}-{system}-{speaker}", corpus, found)
                results[condition][system].append(score)
                print(f"{condition} {speaker} {system}: {score}", flush=True)
    table = tabulate(results, study.settings.block)
    study.report("online", table, plot(table, study.settings.block))
    for condition, systems in table.items():
        for system, row in systems.items():
            rate, removed = row["whole"].system.ser, row["whole"].sentence_errors_removed
            print(f"{condition} {system}: {rate:.1f}% of strings wrong; {removed:.1f}% removed")


if __name__ == "__main__":
    launch("online_map", OnlineSettings, main)
