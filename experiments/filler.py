"""How far right and wrong transcripts trail a model's filler. Its cost should lie between them.

python -m experiments.filler model=english
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from adaptkit import AcousticModel, Corpus, Recognizer, read_corpus, read_lexicon
from adaptkit.data import an4
from adaptkit.hub import names_checkpoint
from adaptkit.recognition.decoder import transcripts_of
from adaptkit.recognition.filler import filler_cost
from experiments import mishaps
from experiments.pretrained import remembering
from experiments.study import Settings, Study, launch


@dataclass
class FillerSettings(Settings):
    """By default the default recipe is trained on most of AN4, and hears its other speakers.

    Attributes:
        data: Transcribed speech that ``model`` has not heard.
    """

    model: str | None = None
    data: str | None = None


@torch.no_grad()
def margins(recognizer: Recognizer, speech: Corpus) -> np.ndarray:
    """Each utterance's, for a frame of speech, in the units of the emissions."""
    found = []
    for batch in recognizer.batches(speech):
        emissions = recognizer.model(batch.features, batch.lengths)
        paths = recognizer.best_paths(emissions, batch.lengths, transcripts_of(batch))
        fit = recognizer.fit(emissions, paths.columns, paths.durations)
        found += (fit.margin.sum(1) / fit.speech.sum(1))[paths.score.isfinite()].tolist()
    return np.array(found) * filler_cost(recognizer.model)


def experiment(study: Study[FillerSettings]) -> None:
    settings, task = study.settings, an4(study.root("an4"))
    train, speech = task.train.speaker_folds(4)[0]
    if settings.model is None:
        model = study.train(train, read_lexicon(task.lexicon))
    elif names_checkpoint(settings.model):
        model = remembering(settings.model, Path(settings.out))
    else:
        model = AcousticModel.load(settings.model, settings.device)
    speech = read_corpus(settings.data) if settings.data else speech
    speech = speech.filter(lambda u: all(map(model.lexicon.find, u.words)))
    speech, table = speech[:: len(speech) // 100 + 1], {"cost": filler_cost(model)}
    for name, corpus in ("right", speech), ("wrong", mishaps.with_wrong_transcripts(speech)):
        quantiles = np.quantile(margins(Recognizer(model), corpus), [0.05, 0.5, 0.95])
        table[f"{name}: 5%, median, 95%"] = quantiles.round(2).tolist()
    print(table)
    study.report("filler", table)


if __name__ == "__main__":
    launch("filler", FillerSettings, experiment)
