"""Train the English model, and write it to ``english/model/`` in the form that the package ships.

torchrun --nproc-per-node=2 -m experiments.english
"""

from dataclasses import dataclass, replace
from pathlib import Path

import adaptkit
from adaptkit import processes
from adaptkit.data import Corpus, Task, an4, mini_librispeech, speechocean
from adaptkit.data.sources.english import ENGLISH
from adaptkit.models import storage
from adaptkit.training import HybridRecipe
from adaptkit.training.networks.network import network_trainer
from experiments.study import Settings, Study, launch

RECIPE = HybridRecipe(degraded=6, trainer=network_trainer(0.005, 28))
# One speaker in so many is held out until the last stage. Left to chance, most would be AN4's.
_HELD_OUT = {"mini_librispeech": 20, "speechocean": 8, "an4": 37}
# Training tunes its weights under a trigram of its own transcripts, on mostly short sentences.
# These gave fewer errors on LibriSpeech's dev speakers under a general trigram, and serve the
# held-out speakers of speechocean762 too.
_WEIGHTS = {"language": 6.0, "insertion_penalty": 4.0, "duration": 1.6, "posterior_scale": 0.13}
# Its bias beside pauses on those speakers, against the alignments of ``recipe=gmm``.
_OVERHANG = 2, 5


@dataclass
class EnglishSettings(Settings):
    """A corpus whose folder is not given is downloaded."""

    librispeech: str | None = None
    speechocean: str | None = None


def training_speech(task: Task) -> Corpus:
    """With names that cannot clash with another corpus's."""
    return Corpus(
        replace(each, id=f"{task.name}-{each.id}", speaker=f"{task.name}-{each.speaker}")
        for each in task.train
    )


def experiment(study: Study[EnglishSettings]) -> None:
    settings, corpus, held_out = study.settings, Corpus(), []
    for task in (
        mini_librispeech(settings.librispeech),
        speechocean(settings.speechocean),
        an4(study.root("an4")),
    ):
        own = training_speech(task)
        corpus += own
        held_out += own.speakers[:: _HELD_OUT[task.name]]
    trained = Path(settings.out) / "models" / ENGLISH
    adaptkit.train(
        corpus,
        adaptkit.read_lexicon(ENGLISH),
        RECIPE,
        out=trained,
        held_out=held_out,
        guess_unknown=True,
        device=settings.device,
    )
    if processes.rank() == 0:
        pack(trained, study.folder / "model")


def pack(trained: Path, folder: Path) -> None:
    """Write a copy that names its dictionary and its language model, and holds neither."""
    description, tensors = storage.read_model(trained)
    usage = description["usage"]
    usage["pauses"] = {word: round(chance, 4) for word, chance in usage["pauses"].items()}
    rarer = {
        word: {units: round(ratio, 4) for units, ratio in variants.items() if ratio < 1}
        for word, variants in usage["variants"].items()
    }
    usage["variants"] = {word: variants for word, variants in rarer.items() if variants}
    named = {"lexicon": ENGLISH, "grammar": ENGLISH, "overhang": _OVERHANG}
    storage.write_model(folder, description | named | {"weights": _WEIGHTS}, tensors)


if __name__ == "__main__":
    launch("english", EnglishSettings, experiment)
