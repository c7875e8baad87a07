"""What ``draft=`` does with noise, and what its labels are worth beside true transcripts.

python -m experiments.drafts table=noise librispeech=LibriSpeech
python -m experiments.drafts table=labels librispeech=LibriSpeech speechocean=speechocean762
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

import adaptkit
from adaptkit import AcousticModel, Corpus, Recognizer
from adaptkit.adaptation import Auto
from adaptkit.data import AudioArray, RecordedNoise, mini_librispeech, speechocean
from adaptkit.data.sound.audio import seeded
from adaptkit.drafting import Drafter, Whisper
from adaptkit.recognition import Aligner
from experiments import mishaps
from experiments.dictation import CORPORA
from experiments.recordings import voiceless_noises
from experiments.study import Settings, Study, launch

_RATE, _NOISE_SECONDS = 16000, 300


@dataclass
class DraftSettings(Settings):
    """Attributes:
    clips: Of each noise, at levels 50 dB apart.
    every: Take one of speechocean762's speakers in so many.
    """

    librispeech: str | None = None
    speechocean: str | None = None
    draft: str = "openai/whisper-small"
    table: str = "noise"
    split: str = "test"
    clips: int = 10
    every: int = 4


def noise(study: Study[DraftSettings], drafter: Drafter) -> dict[str, object]:
    """The share of clips that get any word, and the words in five minutes inside a talk."""
    settings, whisper = study.settings, drafter.whisper
    noises = [*voiceless_noises(study.root("noise")), RecordedNoise(study.root("noise/cafe.flac"))]
    clips = mishaps.only_noise(noises, settings.clips, _RATE)
    alone = [whisper.write([clip.load(_RATE).numpy()], "en")[0] for clip in clips]
    speech = mini_librispeech(settings.librispeech, settings.split).test[:4]
    before, after = (mishaps.as_one(half).audio.read() for half in (speech[:2], speech[2:]))
    sound = np.concatenate(
        [
            samples * 0.3 * before.std() / samples.std()
            for n, each in enumerate(noises)
            for samples in [each.draw(_RATE * _NOISE_SECONDS // len(noises), _RATE, seeded(n))]
        ]
    )
    talk = replace(speech[0], audio=AudioArray(np.concatenate([before, sound, after]), _RATE))
    start, (found,) = len(before) / _RATE, drafter.draft([talk]).values()
    windows = np.array_split(sound.astype(np.float32), _NOISE_SECONDS // 30)
    return {
        "clips": len(clips),
        "with words": sum(bool(drafter.draft([clip])[clip.id]) for clip in clips),
        "with words, by Whisper alone": sum(map(bool, alone)),
        "words in the talk's noise": sum(
            start < word.start_seconds < start + _NOISE_SECONDS for word in found.word_intervals
        ),
        "the same by Whisper alone": sum(map(len, whisper.write(windows, "en"))),
    }


def labels(study: Study[DraftSettings], drafter: Drafter) -> dict[str, object]:
    """Each speaker's first half adapts the model, and the second is scored."""
    settings, table = study.settings, {}
    corpora = {
        "mini_librispeech": (mini_librispeech(settings.librispeech, settings.split).test, 1),
        "speechocean": (speechocean(settings.speechocean, settings.split).test, settings.every),
    }
    for name, (speech, every) in corpora.items():
        voices = [*speech.by_speaker().values()][::every]
        enrolment = Corpus(u for own in voices for u in own[: len(own) // 2])
        test = Corpus(u for own in voices for u in own[len(own) // 2 :])
        drafted = Corpus(
            part for each in drafter.draft(enrolment).values() for part in each.sentences
        )
        grammar = adaptkit.read_grammar(study.grammar(CORPORA[name][1]))
        recognizer = Recognizer(drafter.recognizer.model, grammar)
        true = Aligner(recognizer, any_word=True).sentences(enrolment)
        profiles = {
            "unadapted": None,
            "its own words": Auto().adapt(recognizer, enrolment, supervised=False),
            "drafts": Auto().adapt(recognizer, drafted),
            "transcripts": Auto().adapt(recognizer, true),
        }
        scores = {
            k: adaptkit.score(test, recognizer.recognize(test, p)) for k, p in profiles.items()
        }
        for key, score in scores.items():
            removed = adaptkit.compare(scores["unadapted"], score).errors_removed
            table[f"{name}, {key}"] = f"{score.wer:.1f}% of {score.words} words; {removed}% fewer"
    return table


def experiment(study: Study[DraftSettings]) -> None:
    logging.getLogger("adaptkit").setLevel(logging.ERROR)
    settings = study.settings
    recognizer = Recognizer(AcousticModel.load("english", settings.device))
    drafter = Drafter(Whisper(settings.draft, settings.device), recognizer, "en")
    table = {"noise": noise, "labels": labels}[settings.table](study, drafter)
    print(*(f"{key}: {value}" for key, value in table.items()), sep="\n")
    study.report(f"{settings.table}-{settings.split}", table)


if __name__ == "__main__":
    launch("drafts", DraftSettings, experiment)
