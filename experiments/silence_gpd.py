"""Speech-silence GPD on FSDD digits, with models trained clean and one speaker left out."""

from dataclasses import dataclass, field, replace
from functools import partial

import torch

import adaptkit
from adaptkit.adaptation import SilenceGPD
from adaptkit.data import RecordedNoise, add_noise, fsdd, fsdd_strings
from adaptkit.evaluation import compare
from adaptkit.features import FrontEnd, find_speech
from adaptkit.models import GeometricDurations
from adaptkit.training import EMTrainer, GMMRecipe
from experiments.study import PaperSettings, Study, launch

SPEAKERS = ("george", "jackson", "lucas", "nicolas", "theo", "yweweler")
# The method's settings were chosen on these takes, in babble, boiler and white noise.
TUNING_TAKES = range(10)
TEST_TAKES = {"matched": range(10, 50), "mismatched": range(10, 30), "noisy": range(30, 50)}
NOISES = ("cafe", "helicopter", "rain")
EXTRA_PENALTIES = (0, 30, 100, 300, 1000, 3000)
METHODS = {
    "incentive, long-term": SilenceGPD(),
    "incentive, instantaneous": SilenceGPD(long_term=False),
}
# A first pass sees only part of the background, and so needs far larger steps than the defaults.
AS_PUBLISHED = SilenceGPD(
    reference="first_pass",
    first_pass_penalty=0,
    incentive=300,
    gamma=0.1,
    rate=1000,
    speech_rate=10,
)
PAPER_METHODS = {
    f"{insertion}, {mode}": replace(
        AS_PUBLISHED, insertion=insertion, long_term=mode == "long-term"
    )
    for insertion in ("incentive", "blind")
    for mode in ("long-term", "instantaneous")
}
PAPER_RECIPE = GMMRecipe(
    front_end=partial(FrontEnd, kind="lpc", energy="dynamic"),
    silences=(1,),
    durations=GeometricDurations,
    em=EMTrainer(gaussians=16, silence_gaussians=128),
    adaptation=None,
)
# The paper's baselines: insertions for every hundred words. The noise is set to give as many.
PAPER_INSERTIONS = {"mismatched": 10.8, "noisy": 13.8}
MILD_SNRS = (38, 37, 36, 35, 34, 33, 32, 31, 30)


@dataclass
class Own(PaperSettings):
    """The protocol.

    Attributes:
        parts: ``paper`` is the paper's system and method, under a mismatch as mild as its own.
            ``harsh`` and ``loud`` are the defaults in far worse noise.
        history: Utterances of each speaker that the long-term forms also get before one test.
    """

    parts: list[str] = field(default_factory=lambda: ["paper", "harsh", "loud"])
    history: int = 1000
    long_speakers: list[str] = field(default_factory=lambda: ["george", "theo"])


class Bench:
    def __init__(self, study: Study[Own], recipe: GMMRecipe | None = None) -> None:
        self.study, self.root = study, study.root("fsdd")
        if (folder := study.root("noise")) is None:
            raise adaptkit.InputError("This experiment needs recorded noise. Set corpora=DIR.")
        self.noises = {name: RecordedNoise(folder / f"{name}.flac") for name in NOISES}
        self.strings = partial(fsdd_strings, self.root, leveled=True)
        self.recognizers = {
            speaker: study.recognizer(
                study.train(fsdd(self.root, speaker, leveled=True).train, recipe=recipe)
            )
            for speaker in SPEAKERS
        }

    def matched(self, takes):
        return self.strings(SPEAKERS, takes, 3)

    def mismatched(self, takes, snr_db=30, speakers=SPEAKERS, count=None):
        digits = self.strings(speakers, takes, 1, count=count, background_seconds=(0.5, 1))
        return add_noise(digits, list(self.noises.values()), snr_db)

    def noisy(self, takes, snr_db=15, names=NOISES):
        strings = self.strings(SPEAKERS, takes, 3, background_seconds=(0.3, 0.8))
        return add_noise(strings, [self.noises[name] for name in names], snr_db)

    def mild(self, name):
        """The SNR at which the baseline inserts as often as the paper's, on the tuning takes."""

        def distance(snr_db):
            corpus = getattr(self, name)(TUNING_TAKES, snr_db)
            score = adaptkit.score(corpus, self.recognize(corpus, adaptkit.Recognizer.recognize))
            return abs(100 * score.insertions / score.words - PAPER_INSERTIONS[name])

        return min(MILD_SNRS, key=distance)

    def recognize(self, corpus, work):
        parts = (work(self.recognizers[name], own) for name, own in corpus.by_speaker().items())
        return {name: words for part in parts for name, words in part.items()}

    def table(self, name, corpus, systems):
        def score(label, work):
            return self.study.score(f"{name}/{label}", corpus, self.recognize(corpus, work))

        baseline, rows = score("baseline", adaptkit.Recognizer.recognize), {}
        print(f"{name}, baseline: {baseline}")
        for label, work in systems.items():
            row = rows[label] = compare(baseline, score(label, work))
            print(f"{name}, {label}: {row.system}, removed {row.errors_removed:.1f}", flush=True)
        self.study.report(name, rows)

    def alternatives(self, tuning):
        """The cheap cures. The penalty is tuned for these very speakers and noises."""

        def errors(extra):
            return adaptkit.score(tuning, self.recognize(tuning, penalized(extra))).errors

        extra = min(EXTRA_PENALTIES, key=errors)
        return {f"penalty +{extra}": penalized(extra), "end-pointer alone": end_pointed}


def penalized(extra):
    def work(recognizer, corpus):
        penalty = recognizer.weights.insertion_penalty + extra
        weights = recognizer.weights.replace(insertion_penalty=penalty)
        return recognizer.using(weights=weights).recognize(corpus)

    return work


@torch.no_grad()
def end_pointed(recognizer, corpus):
    """Recognise with no adaptation, allowing words only where the end-pointer finds speech."""
    model, results = recognizer.model, {}
    rate, hop = model.front_end.sample_rate, model.front_end.hop_seconds
    for batch in recognizer.batches(corpus):
        emissions = model(batch.features, batch.lengths)
        for row, utterance in zip(emissions, batch.utterances, strict=True):
            silent = ~find_speech(utterance.load(rate), rate, hop).to(row.device)
            row[: len(silent)][silent, : model.units.num_speech_columns] = -torch.inf
        found = recognizer.read(recognizer.best_paths(emissions, batch.lengths), batch.sizes)
        results.update(zip((u.id for u in batch.utterances), found, strict=True))
    return results


def after(history, method):
    """Recognise once the method has run over each speaker's ``history``, without transcripts."""

    def work(recognizer, corpus):
        earlier = history.by_speaker()[corpus.speakers[0]]
        profiles = method.adapt(recognizer, earlier, supervised=False)
        return method.recognize(recognizer, corpus, profiles)

    return work


def as_published(study: Study[Own]) -> None:
    bench, settings = Bench(study, PAPER_RECIPE), study.settings
    methods = {name: method.recognize for name, method in PAPER_METHODS.items()}
    bench.table("paper-matched", bench.matched(TEST_TAKES["matched"]), methods)
    snrs = {name: bench.mild(name) for name in PAPER_INSERTIONS}
    small = SilenceGPD(reference="first_pass", first_pass_penalty=0, long_term=False)
    others = {"default steps": small.recognize, "the defaults": SilenceGPD().recognize}
    for name, snr in snrs.items():
        tuning, test = (
            getattr(bench, name)(part, snr) for part in (TUNING_TAKES, TEST_TAKES[name])
        )
        bench.table(f"paper-{name}-{snr}dB", test, bench.alternatives(tuning) | methods | others)

    given, systems = (snrs["mismatched"], list(settings.long_speakers)), {}
    history = bench.mismatched(TUNING_TAKES, *given, settings.history)
    for name in ("incentive, long-term", "blind, long-term"):
        systems |= {f"{name}, fresh": methods[name], name: after(history, PAPER_METHODS[name])}
    bench.table("paper-long", bench.mismatched(TEST_TAKES["mismatched"], *given), systems)


def experiment(study: Study[Own]) -> None:
    parts, methods = study.settings.parts, {name: each.recognize for name, each in METHODS.items()}
    if "paper" in parts:
        as_published(study)
    if "harsh" not in parts and "loud" not in parts:
        return
    bench = Bench(study)
    for name, takes in TEST_TAKES.items() if "harsh" in parts else ():
        make = getattr(bench, name)
        bench.table(name, make(takes), bench.alternatives(make(TUNING_TAKES)) | methods)
    if "loud" in parts:
        tuning, test = (bench.noisy(takes, 5) for takes in (TUNING_TAKES, TEST_TAKES["noisy"]))
        bench.table("loud", test, bench.alternatives(tuning) | methods)


if __name__ == "__main__":
    launch("silence_gpd", Own, experiment)
