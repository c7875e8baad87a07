"""Mini LibriSpeech, a model of it and the trigrams, for the rows that need a large vocabulary."""

from functools import cache
from pathlib import Path

import adaptkit
from adaptkit import AcousticModel
from adaptkit.data import Corpus, Task
from adaptkit.files import cache_folder
from benchmarks.harness import Bench, Unavailable


def trigram(bench: Bench, size: str) -> Path:
    """The ``small`` or the ``large`` one."""
    name = f"lm/novels-{size}.arpa.gz"
    if bench.tiny:
        raise Unavailable("it has no tiny form")
    if bench.corpora is None or not (bench.corpora / name).is_file():
        raise Unavailable(f"it needs a trigram; give --corpora, the folder that holds {name}")
    return bench.corpora / name


@cache
def task(bench: Bench) -> Task:
    if bench.librispeech is None:
        raise Unavailable("it needs LibriSpeech; give --librispeech, which holds train-clean-5/")
    try:
        return adaptkit.data.mini_librispeech(bench.librispeech, split="dev")
    except adaptkit.InputError as error:
        raise Unavailable(str(error).rstrip(".")) from error


def sample(bench: Bench, minutes: float) -> Corpus:
    """About so much of the dev speakers' speech, evenly spaced."""
    dev = task(bench).test
    return dev[:: max(1, round(dev.seconds / (60 * minutes)))]


def model_folder(bench: Bench) -> Path:
    """The model that was given, or else the default recipe's, which is trained once."""
    if bench.model is not None:
        return bench.model
    corpus, folder = task(bench), cache_folder() / "benchmarks"
    folder /= f"librispeech-{adaptkit.__version__}"
    if not folder.exists():
        lexicon = adaptkit.read_lexicon(str(corpus.lexicon))
        adaptkit.train(corpus.train, lexicon, guess_unknown=True, device=bench.device).save(folder)
    return folder


def model(bench: Bench) -> AcousticModel:
    return AcousticModel.load(model_folder(bench), bench.device).requires_grad_(False)
