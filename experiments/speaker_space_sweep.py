"""One size of the paper's speaker space. Sweep it: -m dimensions=1,2,4,8 regions=1,2,5,10,null"""

from dataclasses import dataclass, field

import adaptkit
from adaptkit.adaptation import SpeakerSpace
from adaptkit.data import an4
from adaptkit.evaluation import pool
from experiments.speaker_space import paper_recipe
from experiments.study import PaperSettings, Study, launch


@dataclass
class Own(PaperSettings):
    """One region is no adaptation, more accumulate, and ``null`` is the continuous mode."""

    dimensions: int = 2
    regions: int | None = 5
    folds: list[int] = field(default_factory=lambda: [0, 1])


def experiment(study: Study[Own]) -> float:
    own, task = study.settings, an4(study.root("an4"))
    lexicon, grammar = adaptkit.read_lexicon(task.lexicon), adaptkit.read_grammar(task.grammar)
    method = SpeakerSpace()
    if own.regions is not None:
        method = SpeakerSpace(mode="accumulating", regions=own.regions, beam=6.0)
    scores = []
    for number in own.folds:
        train, test = task.train.speaker_folds(4)[number]
        model = study.train(train, lexicon, paper_recipe(study, own.dimensions))
        found = method.recognize(study.recognizer(model, grammar), test)
        scores.append(study.score(f"fold{number}", test, found))
    print(f"dimensions={own.dimensions} regions={own.regions}: {pool(scores)}", flush=True)
    study.report("sweep", pool(scores))
    return pool(scores).wer


if __name__ == "__main__":
    launch("speaker_space_sweep", Own, experiment)
