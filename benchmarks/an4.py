"""AN4 and a model of it, for the rows that need real speech."""

from functools import cache
from pathlib import Path

import adaptkit
from adaptkit import AcousticModel
from adaptkit.data import Task
from adaptkit.files import cache_folder
from adaptkit.language import Grammar, Lexicon
from adaptkit.training import GMMRecipe
from benchmarks.harness import Bench, Unavailable


def root(bench: Bench) -> Path:
    if bench.tiny:
        raise Unavailable("it has no tiny form")
    if bench.corpora is None or not (bench.corpora / "an4").is_dir():
        raise Unavailable("it needs AN4; give --corpora, the folder that holds an4/")
    return bench.corpora / "an4"


@cache
def task(bench: Bench) -> Task:
    return adaptkit.data.an4(root(bench))


def lexicon(corpus: Task) -> Lexicon:
    return adaptkit.read_lexicon(str(corpus.lexicon))


@cache
def grammar(bench: Bench) -> Grammar:
    return adaptkit.read_grammar(str(task(bench).grammar))


def recipe(tied: bool = False) -> GMMRecipe:
    """The default, or else monophones, which come to about 1,600 Gaussians."""
    return GMMRecipe() if tied else GMMRecipe(tying=None)


def kept_model(tied: bool = False) -> Path:
    """Where the recipe's model is kept. The ``training`` row replaces that of monophones."""
    return cache_folder() / "benchmarks" / f"an4-{adaptkit.__version__}{'-tied' * tied}"


def model_folder(bench: Bench, tied: bool = False) -> Path:
    corpus, folder = task(bench), kept_model(tied)
    if not folder.exists():
        trained = adaptkit.train(corpus.train, lexicon(corpus), recipe(tied), device=bench.device)
        trained.save(folder)
    return folder


def model(bench: Bench, tied: bool = False) -> AcousticModel:
    return AcousticModel.load(model_folder(bench, tied), bench.device).requires_grad_(False)
