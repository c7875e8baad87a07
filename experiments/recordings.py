"""Alignment and recognition of spoilt recordings and transcripts.

python -m experiments.recordings
python -m experiments.recordings librispeech=LibriSpeech
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

import adaptkit
from adaptkit import AcousticModel, Recognizer
from adaptkit.adaptation import Auto
from adaptkit.data import Corpus, Noise, RecordedNoise, WhiteNoise, an4, mini_librispeech
from adaptkit.features import FrontEnd
from adaptkit.language import Arc, Grammar
from adaptkit.recognition import Aligner, Hypothesis
from adaptkit.training import GMMRecipe
from experiments import mishaps
from experiments.pretrained import remembering
from experiments.study import Settings, Study, launch

Figures = dict[str, float]

COMMANDS = ("YES", "NO", "GO", "STOP", "START", "HELP", "REPEAT", "ENTER")


@dataclass
class RecordingSettings(Settings):
    """Thresholds are chosen with ``split=dev``, which holds out a quarter of the training speakers.

    Attributes:
        librispeech: Its folder. With it, ``model=english`` aligns long recordings instead.
        checkpoint: A CTC checkpoint to try instead of a model that is trained on AN4.
    """

    split: str = "test"
    librispeech: str | None = None
    checkpoint: str | None = None


def exactly(recognizer: Recognizer, speech: Corpus) -> dict[str, Hypothesis]:
    """The alignments of the right transcripts, which the spoilt ones are measured against."""
    found = Aligner(recognizer, strict=True).align(speech)
    return {name: alignment.hypothesis for name, alignment in found.items()}


def long_transcript(recognizer: Recognizer, speech: Corpus, never_said: Sequence[str]) -> Figures:
    """One recording whose text lacks its opening, a passage and its end, and has an extra one."""
    count, times = len(speech), mishaps.word_times(speech, exactly(recognizer, speech))
    parts = [speech[count * a // 20 : count * b // 20] for a, b in ((1, 8), (10, 14), (14, 19))]
    words = [[word for each in part for word in each.words] for part in parts]
    whole = replace(mishaps.as_one(speech), words=(*words[0], *words[1], *never_said, *words[2]))
    (found,) = Aligner(recognizer).align([whole]).values()
    expected = [word for part in parts for each in part for word in times.pop(each.id)]
    omitted = [(w.start_seconds + w.end_seconds) / 2 for own in times.values() for w in own]
    marked = [any(g.start_seconds < t < g.end_seconds for g in found.gaps) for t in omitted]
    unspoken = {
        n for each in found.unspoken for n in range(each.place, each.place + len(each.labels))
    }
    extra = {len(words[0]) + len(words[1]) + n for n in range(len(never_said))}
    return {
        "minutes": speech.seconds / 60,
        "off": 100 * mishaps.count_off(found.word_intervals, expected) / len(expected),
        "omitted_words_in_gaps": 100 * float(np.mean(marked)),
        "extra_words_reported": 100 * len(unspoken & extra) / len(extra),
        "spoken_words_reported": 100 * len(unspoken - extra) / len(expected),
    }


def short_transcripts(recognizer: Recognizer, speech: Corpus) -> Figures:
    """Percentages of words that are off, and of files that are flagged."""
    aligner, clean = Aligner(recognizer), exactly(recognizer, speech)

    def off(corpus: Corpus, delay: float) -> float:
        found = aligner.align(corpus)
        count = sum(
            mishaps.count_off(
                found[name].word_intervals, mishaps.delayed(own.word_intervals, delay)
            )
            for name, own in clean.items()
        )
        return 100 * count / sum(map(len, clean.values()))

    def flagged(corpus: Corpus) -> float:
        return 100 * sum(a.verdict != "ok" for a in aligner.align(corpus).values()) / len(corpus)

    return {
        "off_when_clean": off(speech, 0),
        "off_between_other_speech": off(mishaps.between_other_speech(speech, 0.5), 0.5),
        "right_flagged": flagged(speech),
        "wrong_flagged": flagged(mishaps.with_wrong_transcripts(speech)),
    }


def levels(recognizer: Recognizer, speech: Corpus, noises: Sequence[Noise]) -> Figures:
    """Word error, and the percentage of clips of noise that get words."""
    clips = mishaps.only_noise(noises, 6, recognizer.model.front_end.sample_rate)
    return {
        "clean": word_error(recognizer, speech),
        "after_a_bang": word_error(recognizer, mishaps.after_a_bang(speech, noises)),
        "two_talkers": word_error(recognizer, mishaps.in_pairs(speech)),
        "noise_with_words": with_words(recognizer, clips),
    }


def commands(model: AcousticModel, words: Iterable[str], speech: Corpus) -> Figures:
    """With ``reject``, the percentages of other speech that fires and of commands that are lost."""
    grammar = Grammar(2, 0, tuple(Arc(0, 1, word, 0.0) for word in words), {1: 0.0})
    true = speech.filter(lambda each: grammar.log_probability(each.words) == 0)
    other = speech.filter(lambda each: grammar.log_probability(each.words) < 0)
    recognizer = Recognizer(model, grammar, reject=True)
    return {
        "commands": len(true),
        "lost": 100 - with_words(recognizer, true),
        "others": len(other),
        "fired": with_words(recognizer, other),
    }


def narrow_band(wide: Recognizer, narrow: Recognizer, speech: Corpus) -> Figures:
    figures = {}
    for spoil in (mishaps.at_8_khz, mishaps.by_telephone):
        name, own = spoil.__name__, spoil(speech)
        figures[name] = word_error(wide, own)
        figures[f"{name}_auto"] = adaptkit.score(own, Auto().recognize(wide, own)).wer
        figures[f"{name}_retrained"] = word_error(narrow, own)
    return figures


def word_error(recognizer: Recognizer, speech: Corpus) -> float:
    return adaptkit.score(speech, recognizer.recognize(speech)).wer


def with_words(recognizer: Recognizer, speech: Corpus) -> float:
    return (
        100 * sum(bool(each.words) for each in recognizer.recognize(speech).values()) / len(speech)
    )


def voiceless_noises(folder: Path | None) -> list[Noise]:
    paths = [folder / f"{name}.flac" for name in ("boiler", "helicopter", "rain")] if folder else []
    if len(found := [path for path in paths if path.exists()]) < 3:
        print(f"Only {len(found)} of the 3 recorded noises are in corpora/noise.")
    return [WhiteNoise(), *map(RecordedNoise, found)]


def on_an4(study: Study[RecordingSettings]) -> dict[str, Figures]:
    task = an4(study.root("an4"))
    train, speech = task.train.speaker_folds(4)[0]
    if study.settings.split == "test":
        train, speech = task.train, task.test
    lexicon, noises = adaptkit.read_lexicon(task.lexicon), voiceless_noises(study.root("noise"))
    never_said = [word for each in train for word in each.words][:77]
    if study.settings.checkpoint:
        recognizer = Recognizer(remembering(study.settings.checkpoint, Path(study.settings.out)))
        speech = speech[:: len(speech) // 130]
        return {
            "long transcript": long_transcript(recognizer, speech, never_said),
            "short transcripts": short_transcripts(recognizer, speech),
            "noise": {"with_words": with_words(recognizer, mishaps.only_noise(noises, 3, 16000))},
            "commands": commands(recognizer.model, COMMANDS, speech),
        }
    model, whole_words = study.train(train, lexicon), study.train(train)
    band = partial(FrontEnd, sample_rate=8000, low_hz=300, high_hz=3400)
    recognizer, narrow = Recognizer(model), study.train(train, lexicon, GMMRecipe(front_end=band))
    return {
        "long transcript": long_transcript(recognizer, speech, never_said),
        "short transcripts": short_transcripts(recognizer, speech),
        "levels": levels(recognizer, speech, noises),
        "commands": commands(model, COMMANDS, speech),
        "commands, whole words": commands(whole_words, COMMANDS, speech),
        "narrow band": narrow_band(recognizer, Recognizer(narrow), speech),
    }


def on_librispeech(study: Study[RecordingSettings]) -> dict[str, Figures]:
    settings, table = study.settings, {}
    recognizer = Recognizer(AcousticModel.load("english", settings.device))
    task, spell = (
        mini_librispeech(settings.librispeech, settings.split),
        recognizer.model.lexicon.find,
    )
    speech = task.test.filter(lambda each: all(map(spell, each.words)))
    never_said = [word for each in task.train for word in each.words if spell(word)][:77]
    table["long transcript"] = long_transcript(recognizer, speech[:80], never_said)
    table["short transcripts"] = short_transcripts(recognizer, speech[::2])
    return table


def experiment(study: Study[RecordingSettings]) -> None:
    librispeech = study.settings.librispeech is not None
    table = on_librispeech(study) if librispeech else on_an4(study)
    for name, row in table.items():
        print(name, *(f"{key} {value:.1f}" for key, value in row.items()), sep="; ")
    study.report(f"{'librispeech' if librispeech else 'an4'}-{study.settings.split}", table)


if __name__ == "__main__":
    launch("recordings", RecordingSettings, experiment)
