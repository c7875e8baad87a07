"""Discriminative against maximum-likelihood training, on speakers that neither has heard."""

from dataclasses import dataclass, field

import adaptkit
from adaptkit.data import an4, fsdd
from adaptkit.evaluation import compare, pool
from adaptkit.training import GMMRecipe, MCERecipe
from experiments.study import PaperSettings, Study, launch


@dataclass
class Own(PaperSettings):
    """``fsdd_speakers`` are left out in turn, to try the same settings on whole-word models."""

    folds: int = 4
    fsdd_speakers: list[str] = field(default_factory=lambda: ["george", "nicolas", "yweweler"])


def experiment(study: Study[Own]) -> None:
    def both(name, train, test, lexicon=None, grammar=None):
        scores = []
        for label, recipe in (("ml", GMMRecipe()), ("mce", MCERecipe())):
            recognizer = study.recognizer(study.train(train, lexicon, recipe), grammar)
            scores.append(study.score(f"{name}-{label}", test, recognizer.recognize(test)))
        return scores

    def pooled(pairs, unit="speaker"):
        return compare(*(pool(scores) for scores in zip(*pairs, strict=True)), unit=unit)

    task = an4(study.root("an4"))
    words = adaptkit.read_lexicon(task.lexicon), adaptkit.read_grammar(task.grammar)
    splits = enumerate(task.train.speaker_folds(study.settings.folds))
    folds = [both(f"fold{number}", *split, *words) for number, split in splits]
    table = {
        "AN4, first fold, on which the settings were chosen": pooled(folds[:1]),
        "AN4, the other folds": pooled(folds[1:]),
        "AN4, all folds": pooled(folds),
        "AN4, test set": pooled([both("test", task.train, task.test, *words)], "utterance"),
    }
    tasks = {name: fsdd(study.root("fsdd"), name) for name in study.settings.fsdd_speakers}
    if digits := [both(name, each.train, each.test) for name, each in tasks.items()]:
        table["FSDD"] = pooled(digits, "utterance")
    for name, comparison in table.items():
        print(f"{name}: {comparison}")
    study.report("mce", table)


if __name__ == "__main__":
    launch("mce", Own, experiment)
