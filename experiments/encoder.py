"""The default recipe on AN4 over a frozen encoder from Hugging Face. It needs the hub extra.

python -m experiments.encoder name=facebook/wav2vec2-base-960h layer=8
"""

from dataclasses import dataclass
from functools import partial

import adaptkit
from adaptkit.adaptation import Auto
from adaptkit.data import an4
from adaptkit.evaluation import confidence_interval
from adaptkit.features import EncoderFrontEnd
from adaptkit.training import GMMRecipe
from experiments.study import Settings, Study, launch


@dataclass
class EncoderSettings(Settings):
    """``name`` is a model on the hub, or its folder. ``layer`` counts its transformer's from 1."""

    name: str = "facebook/wav2vec2-base-960h"
    layer: int = 8


def experiment(study: Study[EncoderSettings]) -> float:
    settings, task = study.settings, an4(study.root("an4"))
    recipe = GMMRecipe(front_end=partial(EncoderFrontEnd, settings.name, layer=settings.layer))
    lexicon, grammar = adaptkit.read_lexicon(task.lexicon), adaptkit.read_grammar(task.grammar)
    model = adaptkit.train(task.train, lexicon, recipe, device=settings.device)
    recognizer = adaptkit.Recognizer(model, grammar)
    scores = {
        "unadapted": study.score("unadapted", task.test, recognizer.recognize(task.test)),
        "auto": study.score("auto", task.test, Auto().recognize(recognizer, task.test)),
    }
    table = {name: confidence_interval(score) for name, score in scores.items()}
    print(table)
    study.report("encoder", table)
    return scores["auto"].wer


if __name__ == "__main__":
    launch("encoder", EncoderSettings, experiment)
