"""Supervised against unsupervised sequential MAP, from three starting models."""

import random
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from matplotlib.figure import Figure

import adaptkit
from adaptkit.adaptation import MAP
from adaptkit.data import FSDD_SPEAKERS, Corpus, an4, fsdd, fsdd_strings
from adaptkit.evaluation import compare
from adaptkit.features import FrontEnd
from adaptkit.language import ClassBigram, Lexicon
from adaptkit.models import HistogramDurations
from adaptkit.recognition import Recognizer, UnitRecognizer
from adaptkit.training import EMTrainer, GMMRecipe
from experiments.study import PaperSettings, Study, launch

DIGITS = {
    "zero": "Z IY R OW",
    "one": "W AH N",
    "two": "T UW",
    "three": "TH R IY",
    "four": "F AO R",
    "five": "F AY V",
    "six": "S IH K S",
    "seven": "S EH V AH N",
    "eight": "EY T",
    "nine": "N AY N",
}
FOUR_DIGITS = f"""#JSGF V1.0;
grammar code;
public <code> = <digit> <digit> <digit> <digit>;
<digit> = {" | ".join(DIGITS)};
"""


@dataclass
class SequentialSettings(PaperSettings):
    """The protocol.

    Attributes:
        corpus: ``an4``; or ``fsdd``, which has more sentences a speaker but only the best model.
        sentences: How many to adapt on. An AN4 speaker has about 8 to spare.
        alpha: The paper's weight for the means.
        beta: Its weight for the covariances.
    """

    corpus: str = "an4"
    sentences: tuple[int, ...] = (2, 4, 8)
    alpha: float = 15.0
    beta: float = 50.0


class Fold(NamedTuple):
    """A starting model, and pairs of one speaker's adaptation and test speech."""

    name: str
    recognizer: Recognizer
    trials: list[tuple[Corpus, Corpus]]


def paper_recipe(sample_rate: int, dynamic: bool) -> GMMRecipe:
    analysis = {"kind": "lpc_mel", "lpc_order": 14, "num_cepstra": 10, "hop_seconds": 0.008}
    extras = {"deltas": int(dynamic), "energy": "peak" if dynamic else "none"}
    return GMMRecipe(
        front_end=partial(FrontEnd, sample_rate=sample_rate, **analysis, **extras),
        tying=None,
        covariance="full",
        durations=HistogramDurations,
        em=EMTrainer(gaussians=1, silence_gaussians=1, updates=1),
        iterations=10,
        adaptation=None,
    )


def an4_folds(study: Study) -> Iterator[Fold]:
    task = an4(study.root("an4"))
    thirty = [speaker for n, speaker in enumerate(task.train.speakers) if n % 5 < 2]
    train, lexicon = (
        task.train.filter(lambda u: u.speaker in thirty),
        adaptkit.read_lexicon(task.lexicon),
    )
    grammar = ClassBigram.estimate([u.words for u in train], 10, lexicon).grammar()
    trials = []
    for speaker, own in (task.train + task.test).by_speaker().items():
        order = random.Random(speaker).sample(list(own), len(own))
        for test in () if speaker in thirty else (order[::3], order[1::3], order[2::3]):
            trials.append((Corpus(u for u in order if u not in test), Corpus(test)))
    six = train.filter(lambda u: u.speaker in thirty[::5])
    for name, corpus in {"SI6": six, "SI30": train, "SI30-dynamic": train}.items():
        model = study.train(corpus, lexicon, paper_recipe(12000, name.endswith("dynamic")))
        yield Fold(name, study.recognizer(model, grammar), trials)


def fsdd_folds(study: Study) -> Iterator[Fold]:
    root, path = study.root("fsdd"), study.folder / "code.gram"
    path.write_text(FOUR_DIGITS)
    lexicon = Lexicon({word: [phones.split()] for word, phones in DIGITS.items()})
    for speaker in FSDD_SPEAKERS:
        model = study.train(fsdd(root, speaker).train, lexicon, paper_recipe(8000, dynamic=True))
        spare = [take for take in range(50) if take % 5 < 2]
        trial = [
            fsdd_strings(root, speaker, t, 4) for t in (spare, sorted({*range(50)} - {*spare}))
        ]
        yield Fold(
            "SI5-dynamic", study.recognizer(model, adaptkit.read_grammar(path)), [tuple(trial)]
        )


def systems(settings: SequentialSettings) -> dict[tuple[str, int], MAP | None]:
    plain, most = (
        MAP(weight=settings.alpha, covariance_weight=settings.beta),
        max(settings.sentences),
    )
    methods = {
        (kind, n): plain for n in settings.sentences for kind in ("supervised", "unsupervised")
    }
    methods["alternating", most] = replace(plain, alternate=True)
    methods["confidence-weighted", most] = replace(plain, confidence_power=1.0)
    return {("unadapted", 0): None} | methods


def plot(table: dict) -> Figure:
    figure = Figure(figsize=(1.5 + 2.6 * len(table), 5), layout="constrained")
    panels = figure.subplots(2, len(table), sharex=True, squeeze=False)
    for column, (name, levels) in zip(panels.T, table.items(), strict=True):
        for axes, (level, rows) in zip(column, levels.items(), strict=True):
            for kind in ("supervised", "unsupervised"):
                line = [row for row in rows if row["system"] in (kind, "unadapted")]
                rates = [row["against_unadapted"].system.wer for row in line]
                axes.plot([row["sentences"] for row in line], rates, "o-", label=kind)
            axes.set_ylabel(f"{level.capitalize()} error rate (%)")
        column[0].set_title(name, loc="left")
        column[1].set_xlabel("Adaptation sentences")
    panels[0, 0].legend()
    return figure


def main(study: Study[SequentialSettings]) -> None:
    folds = {"an4": an4_folds, "fsdd": fsdd_folds}.get(study.settings.corpus)
    if folds is None:
        raise adaptkit.InputError(f"corpus must be an4 or fsdd, not {study.settings.corpus}.")
    said, found = defaultdict(Corpus), defaultdict(lambda: defaultdict(dict))
    for name, words, trials in folds(study):
        levels = {"word": words, "phone": UnitRecognizer(words.model)}
        tested = Corpus(utterance for _, test in trials for utterance in test)
        said[name, "word"] += tested
        said[name, "phone"] += levels["phone"].references(tested)
        for (kind, count), method in systems(study.settings).items():
            for speech, test in trials:
                supervised = kind == "supervised"
                profiles = method and method.adapt(words, speech[:count], supervised=supervised)
                for level, recognizer in levels.items():
                    found[name, level][kind, count] |= recognizer.recognize(test, profiles)

    table: dict = defaultdict(lambda: defaultdict(list))
    for (name, level), hypotheses in found.items():
        scores = {
            (kind, count): study.score(f"{name}-{level}-{kind}-{count}", said[name, level], own)
            for (kind, count), own in hypotheses.items()
        }
        for (kind, count), score in scores.items():
            gain = compare(scores["unadapted", 0], score)
            gap = compare(scores.get(("supervised", count), score), score)
            row = {"against_unadapted": gain, "against_supervised": gap}
            table[name][level].append({"system": kind, "sentences": count} | row)
            print(f"{name} {level} {kind} {count}: {score}; {gap.wer_difference:+.2f} behind")
    study.report(study.settings.corpus, table, plot(table))


if __name__ == "__main__":
    launch("sequential_map", SequentialSettings, main)
