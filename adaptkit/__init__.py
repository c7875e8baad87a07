"""Train HMM speech recognisers in PyTorch, and adapt them to a speaker.

The names here are the ones that most programs need. The rest are in the subpackages.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from adaptkit.moved import MovedModules

if TYPE_CHECKING:
    from adaptkit.assessment import assess
    from adaptkit.data import Corpus, Utterance, read_corpus
    from adaptkit.errors import AdaptkitError, InputError, TrainingError
    from adaptkit.evaluation import compare, score
    from adaptkit.language import read_grammar, read_lexicon
    from adaptkit.models import AcousticModel, Profile
    from adaptkit.recognition import Recognizer
    from adaptkit.search import Graph, log_partition, nbest, viterbi
    from adaptkit.training import train

__version__ = "0.1.0"

sys.meta_path.append(MovedModules())

__all__ = [
    "AcousticModel",
    "AdaptkitError",
    "Corpus",
    "Graph",
    "InputError",
    "Profile",
    "Recognizer",
    "TrainingError",
    "Utterance",
    "assess",
    "compare",
    "log_partition",
    "nbest",
    "read_corpus",
    "read_grammar",
    "read_lexicon",
    "score",
    "train",
    "viterbi",
]

# Imported on first use, so that `adaptkit --help` does not wait for torch.
_HOMES = {
    "adaptation": (),
    "assessment": ("assess",),
    "data": ("Corpus", "Utterance", "read_corpus"),
    "drafting": (),
    "errors": ("AdaptkitError", "InputError", "TrainingError"),
    "evaluation": ("compare", "score"),
    "features": (),
    "language": ("read_grammar", "read_lexicon"),
    "losses": (),
    "models": ("AcousticModel", "Profile"),
    "recognition": ("Recognizer",),
    "search": ("Graph", "log_partition", "nbest", "viterbi"),
    "training": ("train",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name == home or name in names:
            module = importlib.import_module(f"adaptkit.{home}")
            return module if name == home else getattr(module, name)
    raise AttributeError(f"module 'adaptkit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_HOMES]
