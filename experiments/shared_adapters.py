"""Train the shared adapters that ship for a checkpoint, into ``shared_adapters/model``.

python -m experiments.shared_adapters
"""

from dataclasses import dataclass, replace

import adaptkit
from adaptkit.data import AudioFile, Corpus, Utterance, mini_librispeech, speechocean
from adaptkit.features.end_pointer import find_speech
from adaptkit.training import AdapterRecipe
from experiments.english import training_speech
from experiments.pretrained import CHECKPOINT
from experiments.study import Settings, Study, launch

# Short sentences of native speakers, which the network already gets right and must not forget.
_NATIVE_UTTERANCES, _NATIVE_SECONDS = 160, 9
_HELD_OUT = slice(17, None, 50)
_RATE, _HOP_SECONDS, _MARGIN_SECONDS = 16000, 0.01, 0.1


@dataclass
class SharedAdapterSettings(Settings):
    """A corpus whose folder is not given is downloaded. Its dev speakers are left out."""

    model: str = CHECKPOINT
    librispeech: str | None = None
    speechocean: str | None = None
    epochs: int = 2
    rate: float = 5e-4


def _trimmed(utterance: Utterance) -> Utterance:
    """The silence at the ends of the learners' files would take a fifth of the time."""
    times = _HOP_SECONDS * find_speech(utterance.load(_RATE), _RATE, _HOP_SECONDS).nonzero()
    if not len(times):
        return utterance
    start = max(float(times[0]) - _MARGIN_SECONDS, 0)
    end = min(float(times[-1]) + _MARGIN_SECONDS, utterance.audio.seconds)
    return replace(utterance, audio=AudioFile(utterance.audio.path, start, end))


def experiment(study: Study[SharedAdapterSettings]) -> None:
    settings = study.settings
    learners = Corpus(map(_trimmed, training_speech(speechocean(settings.speechocean, "dev"))))
    natives = training_speech(mini_librispeech(settings.librispeech, "dev"))
    natives = natives.filter(lambda utterance: utterance.audio.seconds < _NATIVE_SECONDS)
    adaptkit.train(
        learners + natives[:: max(len(natives) // _NATIVE_UTTERANCES, 1)][:_NATIVE_UTTERANCES],
        recipe=AdapterRecipe(epochs=settings.epochs, rate=settings.rate),
        model=adaptkit.AcousticModel.load(settings.model, settings.device),
        out=study.folder / "model",
        held_out=learners.speakers[_HELD_OUT],
        device=settings.device,
    )


if __name__ == "__main__":
    launch("shared_adapters", SharedAdapterSettings, experiment)
