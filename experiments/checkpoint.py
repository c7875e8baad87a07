"""A CTC checkpoint on speech that it never heard: greedy, and under an n-gram model.

python -m experiments.checkpoint speechocean=speechocean762 timit=timit
"""

from dataclasses import dataclass
from itertools import product
from pathlib import Path

import adaptkit
from adaptkit import AcousticModel, Corpus, Recognizer
from adaptkit.data import an4, speechocean
from adaptkit.evaluation import confidence_interval
from benchmarks.ctc_peers import Peers
from experiments.labelled import timit
from experiments.pretrained import CHECKPOINT, emissions_of, remembering
from experiments.study import Settings, Study, launch

# flashlight's weight, for logs to base 10, and its score for each word.
GRID = list(product((0, 0.5, 1, 1.5, 2, 3, 4), (-1, 0, 1, 3)))


@dataclass
class CheckpointSettings(Settings):
    """The defaults for checkpoints were chosen with ``split=dev``.

    Attributes:
        speechocean, timit: Their folders.
        peer: Also decode with flashlight, whose weights are tuned on each corpus's dev part.
    """

    model: str = CHECKPOINT
    speechocean: str | None = None
    timit: str = "???"
    split: str = "test"
    peer: bool = True


def corpora(study: Study[CheckpointSettings], split: str) -> dict[str, tuple[Corpus, Path]]:
    learners, letters = speechocean(study.settings.speechocean, split).test, an4(study.root("an4"))
    trigram = study.grammar("lm/novels-large.arpa.gz")
    return {
        "speechocean": (
            learners[:: len(learners) // 200][:200],
            study.grammar("lm/speechocean-bigram.arpa.gz"),
        ),
        "an4": (letters.test if split == "test" else letters.train[::7], trigram),
        "timit": (timit(study.settings.timit, split)[0], trigram),
    }


def flashlight(model: AcousticModel, arpa: Path, dev: Corpus, test: Corpus) -> dict[str, list[str]]:
    peers = Peers(model, arpa)
    frames = {part: list(map(peers.columns, emissions_of(model, part))) for part in (dev, test)}

    def decode(speech: Corpus, weights: tuple[float, float], size: int) -> dict[str, list[str]]:
        found = map(peers.flashlight(*weights, size), frames[speech])
        return {utterance.id: words for utterance, words in zip(speech, found, strict=True)}

    best = min(GRID, key=lambda weights: adaptkit.score(dev, decode(dev, weights, 50)).errors)
    print("flashlight's weights:", best)
    return decode(test, best, 100)


def experiment(study: Study[CheckpointSettings]) -> None:
    settings, table = study.settings, {}
    model = remembering(settings.model, Path(settings.out), settings.device)
    general = adaptkit.read_grammar("english")
    english, dev = AcousticModel.load("english", settings.device), corpora(study, "dev")
    for name, (speech, arpa) in corpora(study, settings.split).items():
        grammar = adaptkit.read_grammar(arpa)
        found = {
            "n-gram": Recognizer(model, grammar).recognize(speech),
            "greedy": Recognizer(model).recognize(speech),
            "general": Recognizer(model, general).recognize(speech),
            "english": Recognizer(english, grammar).recognize(speech),
            "english, general": Recognizer(english).recognize(speech),
        }
        if settings.peer:
            found["flashlight"] = flashlight(model, arpa, dev[name][0], speech)
        scores = {key: study.score(f"{name}-{key}", speech, words) for key, words in found.items()}
        table[name] = {key: confidence_interval(score) for key, score in scores.items()}
        print(name, scores["greedy"].words, *(f"{k} {v}" for k, v in table[name].items()), sep="; ")
    study.report(settings.split, table)


if __name__ == "__main__":
    launch("checkpoint", CheckpointSettings, experiment)
