"""What the experiments share: Hydra settings, trained models kept for reuse, and result files."""

import hashlib
import json
import logging
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf

import adaptkit
from adaptkit.data import Corpus, write_trn
from adaptkit.devices import reuse_freed_memory
from adaptkit.evaluation import Score
from adaptkit.language import Grammar, Lexicon
from adaptkit.training import GMMRecipe, Recipe


@dataclass
class Settings:
    """Every experiment's settings.

    Attributes:
        corpora: Holds ``an4/``, ``fsdd/`` and ``noise/``. Without it, corpora are downloaded.
        out: Gets a folder for each experiment, and ``models/``. Delete that to train afresh.
    """

    corpora: str | None = os.environ.get("ADAPTKIT_CORPORA")
    out: str = "results"
    device: str = "auto"


@dataclass
class PaperSettings(Settings):
    """For the studies of single methods, whose figures rest on the plainest system.

    Attributes:
        level: The front end's. ``level=null vad=true`` gives the recipes' defaults.
        vad: The recogniser's. It would take some of the insertions that a method is to remove.
    """

    level: str | None = "utterance"
    vad: bool = False


Own = TypeVar("Own", bound=Settings)


class Study(Generic[Own]):
    """One run of one experiment, which writes into ``folder``."""

    def __init__(self, settings: Own, folder: Path) -> None:
        self.settings, self.folder = settings, folder

    def root(self, name: str) -> Path | None:
        """The folder of ``an4``, ``fsdd`` or ``noise``, if there is one."""
        return None if self.settings.corpora is None else Path(self.settings.corpora) / name

    def grammar(self, name: str, given: str | None = None) -> Path:
        """The language model that is ``given``, or else the one of this name under ``corpora``."""
        if (path := given or self.root(name)) is None:
            other = ", or grammar=FILE" if hasattr(self.settings, "grammar") else ""
            raise adaptkit.InputError(f"This study needs {name} under corpora=DIR{other}.")
        return Path(path)

    def train(
        self, corpus: Corpus, lexicon: Lexicon | None = None, recipe: Recipe | None = None
    ) -> adaptkit.AcousticModel:
        """Train a model, unless some experiment already has."""
        if isinstance(self.settings, PaperSettings) and self.settings.level:
            recipe = _with_level(recipe or GMMRecipe(), self.settings.level)
        facts = [(u.id, u.words, u.audio.key) for u in corpus], lexicon and lexicon.to_dict()
        digest = hashlib.sha256(ascii((facts, recipe)).encode()).hexdigest()[:16]
        folder, device = Path(self.settings.out) / "models" / digest, self.settings.device
        if folder.exists():
            return adaptkit.AcousticModel.load(folder, device)
        return adaptkit.train(
            corpus, lexicon, recipe, out=folder, device=device, guess_unknown=bool(lexicon)
        )

    def recognizer(
        self, model: adaptkit.AcousticModel, grammar: Grammar | None = None
    ) -> adaptkit.Recognizer:
        return adaptkit.Recognizer(model, grammar, vad=getattr(self.settings, "vad", True))

    def score(self, name: str, corpus: Corpus, hypotheses: Mapping[str, Sequence[str]]) -> Score:
        """Score hypotheses, and keep them as ``hypotheses/NAME.trn``."""
        write_trn(self.folder / "hypotheses" / f"{name}.trn", hypotheses)
        return adaptkit.score(corpus, hypotheses)

    def report(self, name: str, table: Any, figure: Figure | None = None) -> None:
        """Write ``NAME.json`` and ``NAME.png``. Scores and comparisons may stand in the table."""
        whole = {"settings": asdict(self.settings), "results": table}
        text = json.dumps(whole, indent=1, default=lambda value: value.to_dict())
        (self.folder / f"{name}.json").write_text(text + "\n")
        if figure is not None:
            figure.savefig(self.folder / f"{name}.png", dpi=100, bbox_inches="tight")
        logging.getLogger(__name__).info("Wrote %s.", self.folder / f"{name}.json")


def _with_level(recipe: Any, level: str) -> Any:
    if isinstance(recipe, GMMRecipe):
        return replace(recipe, front_end=partial(recipe.front_end, level=level))
    if hasattr(recipe, "base"):
        return replace(recipe, base=_with_level(recipe.base, level))
    return recipe


def launch(name: str, settings: type[Own], experiment: Callable[[Study[Own]], Any]) -> None:
    """Run an experiment with the command line's overrides, or sweep it with ``-m``."""
    ConfigStore.instance().store(name, settings)
    sys.argv += [
        f"hydra.run.dir=${{out}}/{name}",
        f"hydra.sweep.dir=${{out}}/{name}",
        "hydra.sweep.subdir=${hydra.job.override_dirname}",
    ]

    @hydra.main(version_base="1.3", config_name=name)
    def main(config: DictConfig) -> Any:
        output = HydraConfig.get().runtime.output_dir
        reuse_freed_memory()
        chosen: Any = OmegaConf.to_object(config)
        return experiment(Study(chosen, Path(output)))

    main()
