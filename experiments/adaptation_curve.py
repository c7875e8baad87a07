"""Word error against seconds of transcribed speech, for every method that suits mixtures.

Also learnt adaptation against MAP's best weight, and auto with wrong transcripts. FSDD, leaving
one speaker out. Takes 0 to 34 are for adapting, and takes 35 to 49 for testing.
"""

import copy
import logging
import random
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from matplotlib.figure import Figure

from adaptkit import score
from adaptkit.adaptation import (
    FMLLR,
    MAP,
    MLLR,
    Adaptation,
    Auto,
    Chain,
    DurationMAP,
    LearnedMAP,
    OnlineMAP,
    SilenceGPD,
)
from adaptkit.data import FSDD_SPEAKERS, Corpus, RecordedNoise, add_noise, fsdd, fsdd_strings
from adaptkit.evaluation import Score, compare, pool
from adaptkit.training import PriorTrainer, TrainingRun
from experiments.study import PaperSettings, Study, launch

METHODS: dict[str, Adaptation] = {
    "duration": DurationMAP(),
    "silence_gpd": SilenceGPD(),
    "online_map": OnlineMAP(),
    "mllr": MLLR(),
    "fmllr": FMLLR(),
    "map": MAP(),
    "map_duration": Chain(MAP(), DurationMAP()),
    "learned": LearnedMAP(),
    "auto": Auto(),
}
BOLD = {"learned": "tab:cyan", "auto": "black"}
ADAPTING, TESTING = range(35), range(35, 50)
# The pace of someone who reads digits from a prompt.
PACE = {"pause_seconds": (0.1, 0.4), "background_seconds": (0.2, 0.5)}

Scores = dict[str, dict[str, list[Score]]]


@dataclass
class CurveSettings(PaperSettings):
    """Attributes:
    seconds: Of audio to adapt on, pauses included. 0 is one word.
    draws: How many random choices of that audio to pool, for each of ``seconds``.
    weights: MAP's, of which the best on the test speech is the baseline at 5 s.
    """

    seconds: list[float] = field(default_factory=lambda: [0, 2.5, 5, 15, 60, 300])
    draws: list[int] = field(default_factory=lambda: [2, 2, 5, 1, 1, 1])
    weights: list[float] = field(default_factory=lambda: [1, 2, 5, 10])


class Speaker:
    """One fold."""

    def __init__(self, study: Study[CurveSettings], name: str) -> None:
        self.name, self.root = name, study.root("fsdd")
        self.training = fsdd(self.root, name).train
        self.recognizer = study.recognizer(study.train(self.training))
        self.test = fsdd_strings(self.root, name, TESTING, 3)
        self.strings = fsdd_strings(self.root, name, ADAPTING, 3, **PACE)

    def draws(self, seconds: float, count: int) -> Iterator[Corpus]:
        """Random strings that come nearest to ``seconds``, or all that there are."""
        for draw in range(count):
            if not seconds:
                yield fsdd_strings(self.root, self.name, ADAPTING, 1, draw, count=1, **PACE)
                continue
            chosen, total = [], 0.0
            generator = random.Random(f"{self.name} {draw}")
            for string in generator.sample(list(self.strings), len(self.strings)):
                if chosen and total + string.audio.seconds / 2 > seconds:
                    break
                chosen.append(string)
                total += string.audio.seconds
            yield Corpus(chosen)

    def score(self, method: Adaptation | None = None, speech: Corpus | None = None) -> Score:
        profiles = method.adapt(self.recognizer, speech) if method and speech else None
        return score(self.test, self.recognizer.recognize(self.test, profiles))


def mislabeled(speech: Corpus, words: list[str]) -> Corpus:
    """Every third utterance gets random words."""
    generator, result = random.Random(speech[0].id), list(speech)
    for index in range(0, len(result), 3):
        while result[index].words == speech[index].words:
            wrong = generator.choices(words, k=len(speech[index].words or ()))
            result[index] = replace(speech[index], words=tuple(wrong))
    return Corpus(result)


def against_map(speaker: Speaker, settings: CurveSettings, row: dict[str, list[Score]]) -> None:
    """MAP's other weights, and the prior before any gradient step."""
    model, moments = copy.deepcopy(speaker.recognizer.model), copy.copy(speaker)
    PriorTrainer(episodes=0).fit(model, TrainingRun(speaker.training, model.lexicon))
    moments.recognizer = moments.recognizer.using(model)
    for speech in speaker.draws(5, settings.draws[settings.seconds.index(5)]):
        row["moments"].append(moments.score(LearnedMAP(), speech))
        for weight in settings.weights:
            row[f"map {weight:g}"].append(speaker.score(MAP(weight=weight), speech))


def with_wrong_transcripts(speaker: Speaker, study: Study[CurveSettings], scores: Scores) -> None:
    conditions = [("quiet", speaker, 2.5), ("quiet", speaker, 7.5), ("quiet", speaker, 30)]
    if (folder := study.root("noise")) is not None:
        noisy, rain = copy.copy(speaker), RecordedNoise(folder / "rain.flac")
        noisy.test, noisy.strings = (add_noise(c, rain, 10) for c in (noisy.test, noisy.strings))
        conditions += [("rain", noisy, 7.5)]
    else:
        print("Without corpora=DIR there is no recorded rain, so that row is left out.")
    for name, one, seconds in conditions:
        speech = mislabeled(next(one.draws(seconds, 1)), sorted(one.recognizer.model.lexicon))
        for key, method in {"none": None, "map": MAP(), "auto": Auto()}.items():
            scores[f"{name} {seconds:g} s"][key].append(one.score(method, speech))


def plot(points: list[dict]) -> Figure:
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes, seconds = figure.subplots(), [point["seconds"] for point in points]
    axes.axhline(points[0]["wer"]["none"], color="grey", linestyle=":", label="none")
    for name in METHODS:
        style = {"color": BOLD[name], "lw": 2.5} if name in BOLD else {"lw": 1}
        axes.plot(seconds, [point["wer"][name] for point in points], ".-", label=name, **style)
    axes.set(xscale="log", ylim=(0, None), ylabel="Word error rate (%)")
    axes.set_xlabel("Seconds of transcribed audio, pauses included")
    axes.set_title("FSDD digits joined into strings, leaving one speaker out", loc="left")
    axes.set_xticks(
        seconds, ["one word", *(f"{round(value, int(value < 4)):g}" for value in seconds[1:])]
    )
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def main(study: Study[CurveSettings]) -> None:
    # That one word is too little for some method is what the curve is there to show.
    logging.getLogger("adaptkit.adaptation").setLevel(logging.ERROR)
    settings, lengths = study.settings, defaultdict(list)
    curve: Scores = defaultdict(lambda: defaultdict(list))
    wrong: Scores = defaultdict(lambda: defaultdict(list))
    for name in FSDD_SPEAKERS:
        speaker = Speaker(study, name)
        unadapted = speaker.score()
        for seconds, count in zip(settings.seconds, settings.draws, strict=True):
            for speech in speaker.draws(seconds, count):
                lengths[f"{seconds:g}"].append(speech.seconds)
                curve[f"{seconds:g}"]["none"].append(unadapted)
                for key, method in METHODS.items():
                    curve[f"{seconds:g}"][key].append(speaker.score(method, speech))
        against_map(speaker, settings, curve["5"])
        with_wrong_transcripts(speaker, study, wrong)
        logging.getLogger(__name__).info("Finished %s.", name)

    points = []
    for key, row in curve.items():
        pooled = {name: pool(parts) for name, parts in row.items()}
        best = min((name for name in METHODS if name != "auto"), key=lambda n: pooled[n].errors)
        points.append(
            {
                "seconds": sum(lengths[key]) / len(lengths[key]),
                "wer": {name: each.wer for name, each in pooled.items()},
                "best": best,
                "auto_against_best": compare(pooled[best], pooled["auto"]),
                "auto_against_none": compare(pooled["none"], pooled["auto"]),
            }
        )
    study.report("adaptation", points, plot(points))
    five = {name: pool(parts) for name, parts in curve["5"].items()}
    best = min((n for n in five if n.split()[0] == "map"), key=lambda n: five[n].errors)
    against = {name: compare(five[best], five[name]) for name in ("moments", "learned", "auto")}
    study.report("against_map", {"none": five["none"], "best": best, **against})
    table = {
        key: {name: compare(pool(row["none"]), pool(row[name])) for name in ("map", "auto")}
        for key, row in wrong.items()
    }
    study.report("wrong_transcripts", table)


if __name__ == "__main__":
    launch("adaptation_curve", CurveSettings, main)
