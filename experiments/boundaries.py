"""How far a model's word boundaries lie from the synthetic corpus's true ones, and from gmm's.

python -m experiments.boundaries root=LibriSpeech
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

import adaptkit
from adaptkit.data import Corpus, Interval, mini_librispeech, synthetic
from experiments.an4 import RECIPES
from experiments.study import Settings, Study, launch

Words = Mapping[str, Sequence[Interval]]


@dataclass
class BoundarySettings(Settings):
    """The default recipe is trained on LibriSpeech, unless some experiment already has.

    Attributes:
        root: LibriSpeech's folder. Without it, the corpus is downloaded.
    """

    root: str | None = None
    split: str = "test"
    model: str = "english"


def experiment(study: Study[BoundarySettings]) -> None:
    settings = study.settings
    task, digits = mini_librispeech(settings.root, settings.split), synthetic(test_speakers=10).test
    model = adaptkit.AcousticModel.load(settings.model, settings.device)
    mixtures = study.train(task.train, adaptkit.read_lexicon(task.lexicon), RECIPES["gmm"])
    speech = task.test.filter(lambda each: all(map(model.lexicon.find, each.words or ())))
    print(f"The lexicon has every word of {len(speech)} of the {len(task.test)} utterances.")
    truth = {each.id: each.audio.word_intervals for each in digits}
    table = {
        "model against gmm": offsets(aligned(model, speech), aligned(mixtures, speech)),
        "model against the synthetic truth": offsets(aligned(model, digits), truth),
        "gmm against the synthetic truth": offsets(aligned(mixtures, digits), truth),
    }
    for name, row in table.items():
        print(name, *(f"{key} {value}" for key, value in row.items()), sep="; ")
    study.report(settings.split, table)


def aligned(model: adaptkit.AcousticModel, speech: Corpus) -> Words:
    found = adaptkit.Recognizer(model).align(speech)
    return {name: hypothesis.word_intervals for name, hypothesis in found.items()}


def offsets(found: Words, reference: Words) -> dict[str, float]:
    """In milliseconds. A positive bias is late, and the reference says where the pauses are."""
    errors: dict[str, list[float]] = {"between_words": [], "after_a_pause": [], "before_one": []}
    for name, words in reference.items():
        starts, ends = {w.start_seconds for w in words}, {w.end_seconds for w in words}
        for own, other in zip(found[name], words, strict=True):
            kind = "between_words" if other.start_seconds in ends else "after_a_pause"
            errors[kind].append(1000 * (own.start_seconds - other.start_seconds))
            kind = "between_words" if other.end_seconds in starts else "before_one"
            errors[kind].append(1000 * (own.end_seconds - other.end_seconds))
    distances = abs(np.concatenate(list(errors.values())))
    figures = {f"bias_{kind}": np.mean(values) for kind, values in errors.items()}
    figures |= {"mean_distance": distances.mean(), "over_50_ms": 100 * (distances > 50.5).mean()}
    return {name: round(float(value), 1) for name, value in figures.items()}


if __name__ == "__main__":
    launch("boundaries", BoundarySettings, experiment)
