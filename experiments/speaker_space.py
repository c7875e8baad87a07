"""Ström's experiment on AN4, by cross-validation over the training speakers."""

from dataclasses import dataclass, field, replace

from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.utils import instantiate
from matplotlib.figure import Figure

import adaptkit
from adaptkit import AcousticModel
from adaptkit.adaptation import SpeakerSpace
from adaptkit.data import an4
from adaptkit.evaluation import Score, compare, pool
from adaptkit.training import HybridRecipe, Recipe, SATRecipe, TrainingRun
from experiments.study import PaperSettings, Study, launch

# The beam is wide, so that pruning plays no part in the comparison.
METHODS = {
    "instantaneous": SpeakerSpace(mode="instantaneous", beam=16.0),
    "accumulating": SpeakerSpace(mode="accumulating", beam=16.0),
    "sum": SpeakerSpace(mode="instantaneous", approximation="sum"),
    "continuous": SpeakerSpace(),
}
LENGTHS = {"1": (1, 1), "2-3": (2, 3), "4-5": (4, 5), "6-7": (6, 7), "8+": (8, 99)}


@dataclass
class Own(PaperSettings):
    """``network`` is ``paper`` or ``large``. ``test`` uses AN4's test set, not folds."""

    network: str = "paper"
    systems: list[str] = field(default_factory=lambda: ["plain", "independent", *METHODS])
    folds: list[int] = field(default_factory=lambda: [1, 2, 3])  # Settings were chosen on fold 0.
    test: bool = False


@dataclass
class SharedBase(Recipe):
    """Lets all the networks of a fold start from the same stored mixtures."""

    recipe: SATRecipe
    study: Study = field(repr=False)

    def fit(self, run: TrainingRun) -> AcousticModel:
        return self.recipe.develop(run)

    def develop(self, run: TrainingRun) -> AcousticModel:
        return self.study.train(run.corpus, run.lexicon, self)


def paper_recipe(study: Study, dimensions: int = 2) -> HybridRecipe:
    """``recipe=hybrid recipe/network=paper``, at the study's level."""
    settings = [
        "recipe=hybrid",
        "recipe/network=paper",
        f"recipe.dimensions={dimensions}",
        f"recipe.base.base.front_end.level={study.settings.level or 'null'}",
    ]
    hydra = GlobalHydra.instance()
    running, hydra.hydra = hydra.hydra, None  # A sweep needs the study's own Hydra back.
    with initialize_config_module("adaptkit.conf", version_base="1.3"):
        recipe = instantiate(compose("run", settings).recipe, _convert_="all")
    GlobalHydra.instance().hydra = running
    return replace(recipe, base=SharedBase(recipe.base, study))


def experiment(study: Study[Own]) -> None:
    own, task = study.settings, an4(study.root("an4"))
    lexicon, grammar = adaptkit.read_lexicon(task.lexicon), adaptkit.read_grammar(task.grammar)
    recipe = {"paper": paper_recipe(study), "large": HybridRecipe()}[own.network]
    name = own.network + "-test" * own.test
    folds = task.train.speaker_folds(4)
    splits = {0: (task.train, task.test)} if own.test else {n: folds[n] for n in own.folds}
    scores: dict[str, list[Score]] = {system: [] for system in ["unadapted", *own.systems]}
    for number, (train, test) in splits.items():
        model = study.train(train, lexicon, recipe)
        for system, results in scores.items():
            used = model
            if system == "plain":
                used = study.train(train, lexicon, replace(recipe, dimensions=0))
            elif system == "independent":
                used = recipe.remove_speakers(
                    model, TrainingRun(train, lexicon, None, model.device)
                )
            recognizer = study.recognizer(used, grammar)
            method = METHODS.get(system)
            found = method.recognize(recognizer, test) if method else recognizer.recognize(test)
            results.append(study.score(f"{name}-{number}-{system}", test, found))
            print(f"{name} {number} {system}: {results[-1]}", flush=True)
    pooled = {system: pool(results) for system, results in scores.items()}
    unit = "utterance" if own.test else "speaker"
    table = {key: compare(pooled["unadapted"], each, unit=unit) for key, each in pooled.items()}
    for system, row in table.items():
        print(f"{system}: {row.system.errors} errors, SER {row.system.ser:.1f}%. {row}")
    study.report(name, table)
    study.report(f"{name}-length", *by_length(pooled))


def by_length(scores: dict[str, Score]) -> tuple[dict, Figure]:
    """Word and sentence accuracy against the number of words said."""
    table = {
        system: {
            label: Score(tuple(u for u in score.utterances if least <= u.words <= most))
            for label, (least, most) in LENGTHS.items()
        }
        for system, score in scores.items()
        if system != "plain" and not system.endswith("sum")
    }
    figure = Figure((8, 3), layout="constrained")
    for axes, rate, what in zip(
        figure.subplots(1, 2), ("wer", "ser"), ("Word accuracy", "Sentences correct"), strict=True
    ):
        for system, parts in table.items():
            values = [100 - getattr(part, rate) for part in parts.values()]
            axes.plot(list(parts), values, marker="o", label=system)
        axes.set(xlabel="Words in the utterance", ylabel=f"{what}, %")
    axes.legend(frameon=False)
    return table, figure


if __name__ == "__main__":
    launch("speaker_space", Own, experiment)
