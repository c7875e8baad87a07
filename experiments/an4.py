"""Word error on AN4 for one recipe, before and after adaptation without transcripts.

python -m experiments.an4 recipe=sat
python -m experiments.an4 recipe=sat folds=4
"""

from dataclasses import dataclass

import adaptkit
from adaptkit.adaptation import Auto
from adaptkit.data import an4
from adaptkit.evaluation import confidence_interval, pool
from adaptkit.training import GMMRecipe, HybridRecipe, MCERecipe, SATRecipe
from experiments.study import Settings, Study, launch

RECIPES = {"gmm": GMMRecipe(), "mce": MCERecipe(), "sat": SATRecipe(), "hybrid": HybridRecipe()}


@dataclass
class AN4Settings(Settings):
    """With ``folds``, cross-validate over the training speakers instead of using the test set."""

    recipe: str = "sat"
    folds: int = 0


def experiment(study: Study[AN4Settings]) -> float:
    settings, task = study.settings, an4(study.root("an4"))
    lexicon, grammar = adaptkit.read_lexicon(task.lexicon), adaptkit.read_grammar(task.grammar)
    splits = (
        task.train.speaker_folds(settings.folds) if settings.folds else [(task.train, task.test)]
    )
    name, before, after = f"{settings.recipe}-{'folds' if settings.folds else 'test'}", [], []
    for number, (train, test) in enumerate(splits):
        model = study.train(train, lexicon, RECIPES[settings.recipe])
        recognizer = adaptkit.Recognizer(model, grammar)
        before.append(study.score(f"{name}-{number}-before", test, recognizer.recognize(test)))
        after.append(
            study.score(f"{name}-{number}-after", test, Auto().recognize(recognizer, test))
        )
    comparison = adaptkit.compare(pool(before), pool(after))
    intervals = {
        "before": confidence_interval(pool(before)),
        "after": confidence_interval(pool(after)),
    }
    study.report(name, {"comparison": comparison, "wer": intervals})
    print(name, comparison, intervals, sep="\n")
    return comparison.system.wer


if __name__ == "__main__":
    launch("an4", AN4Settings, experiment)
