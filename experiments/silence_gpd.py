"""Speech-silence GPD on FSDD digits, with models trained clean and one speaker left out."""

from dataclasses import dataclass, field

import torch

import adaptkit
from adaptkit.adaptation import SilenceGPD
from adaptkit.data import RecordedNoise, add_noise, fsdd, fsdd_strings
from adaptkit.evaluation import compare
from adaptkit.features import find_speech
from experiments.study import PaperSettings, Study, launch

SPEAKERS = ("george", "jackson", "lucas", "nicolas", "theo", "yweweler")
# The method's settings were chosen on these takes, in babble, boiler and white noise.
TUNING_TAKES = range(10)
NOISES = ("cafe", "helicopter", "rain")
EXTRA_PENALTIES = (0, 30, 100, 300, 1000, 3000, 10000)
METHODS = {
    "incentive, long-term": SilenceGPD(),
    "incentive, instantaneous": SilenceGPD(long_term=False),
    "blind, long-term": SilenceGPD(insertion="blind"),
    "blind, instantaneous": SilenceGPD(insertion="blind", long_term=False),
    "incentive, long-term, first pass": SilenceGPD(reference="first_pass"),
    "blind, long-term, first pass": SilenceGPD(insertion="blind", reference="first_pass"),
}


@dataclass
class Own(PaperSettings):
    """``history`` utterances come before the test in the long runs."""

    parts: list[str] = field(default_factory=lambda: ["paper", "loud", "long"])
    history: int = 1000
    long_mismatched_speakers: list[str] = field(default_factory=lambda: ["george", "theo"])


class Bench:
    def __init__(self, study: Study[Own]) -> None:
        self.study, self.root = study, study.root("fsdd")
        if (folder := study.root("noise")) is None:
            raise adaptkit.InputError("This experiment needs recorded noise. Set corpora=DIR.")
        self.noises = {name: RecordedNoise(folder / f"{name}.flac") for name in NOISES}
        self.recognizers = {
            speaker: study.recognizer(study.train(fsdd(self.root, speaker).train))
            for speaker in SPEAKERS
        }

    def matched(self, takes, speakers=SPEAKERS, count=None):
        return fsdd_strings(self.root, speakers, takes, 3, count=count)

    def mismatched(self, takes, speakers=SPEAKERS, count=None):
        digits = fsdd_strings(self.root, speakers, takes, 1, count=count, background_seconds=(1, 2))
        return add_noise(digits, list(self.noises.values()), 30)

    def noisy(self, takes, names=NOISES, snr_db=15):
        strings = fsdd_strings(self.root, SPEAKERS, takes, 3, background_seconds=(0.3, 0.8))
        return add_noise(strings, [self.noises[name] for name in names], snr_db)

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


def experiment(study: Study[Own]) -> None:
    bench, settings = Bench(study), study.settings
    methods = {name: method.recognize for name, method in METHODS.items()}
    takes = {"matched": range(10, 50), "mismatched": range(10, 20), "noisy": range(20, 40)}
    for name in takes if "paper" in settings.parts else ():
        make = getattr(bench, name)
        bench.table(name, make(takes[name]), bench.alternatives(make(TUNING_TAKES)) | methods)
    for name in NOISES if "loud" in settings.parts else ():
        tuning, corpus = (bench.noisy(part, [name], 5) for part in (TUNING_TAKES, range(40, 50)))
        defaults = dict(list(methods.items())[:2])
        bench.table(f"loud-{name}", corpus, bench.alternatives(tuning) | defaults)
    if "long" in settings.parts:
        history = bench.matched(TUNING_TAKES, count=settings.history)
        systems = {"incentive, long-term": after(history, SilenceGPD())}
        bench.table("long-matched", bench.matched(takes["matched"]), systems)

        speakers = list(settings.long_mismatched_speakers)
        history = bench.mismatched(TUNING_TAKES, speakers, settings.history)
        systems = {}
        for name in ("incentive, long-term", "blind, long-term", "blind, long-term, first pass"):
            systems |= {f"{name}, fresh": methods[name], name: after(history, METHODS[name])}
        bench.table("long-mismatched", bench.mismatched(takes["mismatched"], speakers), systems)


if __name__ == "__main__":
    launch("silence_gpd", Own, experiment)
