"""Train the shared adapters that ship for a checkpoint, into ``shared_adapters/model``.

python -m experiments.shared_adapters
"""

import random
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

import adaptkit
from adaptkit.data import AudioArray, AudioFile, Corpus, Utterance, mini_librispeech, speechocean
from adaptkit.features.end_pointer import find_speech
from adaptkit.training import AdapterRecipe
from experiments.english import training_speech
from experiments.pretrained import CHECKPOINT
from experiments.study import Settings, Study, launch

# Short sentences of native speakers, which the network already gets right and must not forget.
_NATIVE_UTTERANCES, _NATIVE_SECONDS = 160, 9
_HELD_OUT = slice(17, None, 50)
_RATE, _HOP_SECONDS, _MARGIN_SECONDS = 16000, 0.01, 0.1
# A prior that has heard only sentences drops the letters of single words.
_PHRASE_WORDS, _PAUSE_SECONDS, _LIST_PHRASES = 2, 0.12, (1, 1, 1, 3, 5)


@dataclass
class SharedAdapterSettings(Settings):
    """A corpus whose folder is not given is downloaded. Its dev speakers are left out."""

    model: str = CHECKPOINT
    librispeech: str | None = None
    speechocean: str | None = None
    epochs: int = 1
    rate: float = 5e-4


def _trimmed(utterance: Utterance) -> Utterance:
    """The silence at the ends of the learners' files would take a fifth of the time."""
    times = _HOP_SECONDS * find_speech(utterance.load(_RATE), _RATE, _HOP_SECONDS).nonzero()
    if not len(times):
        return utterance
    start = max(float(times[0]) - _MARGIN_SECONDS, 0)
    end = min(float(times[-1]) + _MARGIN_SECONDS, utterance.audio.seconds)
    return replace(utterance, audio=AudioFile(utterance.audio.path, start, end))


def _phrases(speech: Corpus, english: adaptkit.Recognizer) -> Iterator[Utterance]:
    """The words, and pairs of words, that stand between two pauses."""
    speech = speech.filter(lambda each: all(map(english.model.lexicon.find, each.words)))
    for utterance, found in zip(speech, english.align(speech).values(), strict=True):
        words = found.word_intervals
        gaps = [1, *(b.start_seconds - a.end_seconds for a, b in pairwise(words)), 1]
        for first, end in pairwise(np.flatnonzero(np.array(gaps) >= _PAUSE_SECONDS)):
            if words and end - first <= _PHRASE_WORDS:
                start = max(words[first].start_seconds - min(gaps[first] / 2, 0.3), 0)
                stop = words[end - 1].end_seconds + min(gaps[end] / 2, 0.3)
                stop = min(stop, utterance.audio.seconds)
                audio, said = AudioFile(utterance.audio.path, start, stop), utterance.words
                yield Utterance(
                    f"{utterance.id}-{first}", audio, utterance.speaker, said[first:end]
                )


def _lists(phrases: Corpus) -> Iterator[Utterance]:
    """Each speaker's phrases, alone or joined in no order, as commands and numbers are said."""
    order = random.Random(0)
    for own in phrases.by_speaker().values():
        left = order.sample(list(own), len(own))
        while left:
            parts = [left.pop() for _ in range(min(order.choice(_LIST_PHRASES), len(left)))]
            samples = np.concatenate([part.load(_RATE) for part in parts])
            words = tuple(word for part in parts for word in part.words)
            yield replace(parts[0], audio=AudioArray(samples, _RATE), words=words)


def experiment(study: Study[SharedAdapterSettings]) -> None:
    settings = study.settings
    learners = training_speech(speechocean(settings.speechocean, "dev"))
    natives = training_speech(mini_librispeech(settings.librispeech, "dev"))
    english = adaptkit.Recognizer(adaptkit.AcousticModel.load("english", settings.device))
    lists = Corpus(_lists(Corpus(_phrases(learners[::7] + natives, english))))
    natives = natives.filter(lambda utterance: utterance.audio.seconds < _NATIVE_SECONDS)
    natives = natives[:: max(len(natives) // _NATIVE_UTTERANCES, 1)][:_NATIVE_UTTERANCES]
    adaptkit.train(
        lists + natives + map(_trimmed, learners),
        recipe=AdapterRecipe(epochs=settings.epochs, rate=settings.rate),
        model=adaptkit.AcousticModel.load(settings.model, settings.device),
        out=study.folder / "model",
        held_out=learners.speakers[_HELD_OUT],
        device=settings.device,
    )


if __name__ == "__main__":
    launch("shared_adapters", SharedAdapterSettings, experiment)
