"""Adapt to each of speechocean762's speakers on ten transcribed sentences, and test on ten others.

python -m experiments.enrollment root=speechocean762
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import adaptkit
from adaptkit.adaptation import Auto
from adaptkit.data import Corpus, speechocean
from adaptkit.data.sources.download import corpus_folder
from adaptkit.data.sources.openslr import SPEECHOCEAN
from adaptkit.evaluation import Score, confidence_interval, pool
from adaptkit.language.lexicons.additions import extend_lexicon
from experiments.dictation import CORPORA
from experiments.study import Settings, Study, launch

_SENTENCES = 10
_AGES = {"6 to 8": range(9), "9 to 15": range(9, 16), "adult": range(16, 200)}


@dataclass
class EnrollmentSettings(Settings):
    """The model must not have been trained on the speakers of ``split``.

    Attributes:
        root: The corpus's folder. Without it, the corpus is downloaded.
        grammar: An ARPA file; by default the corpus's own under ``corpora``.
        every: Take one speaker in so many.
    """

    root: str | None = None
    split: str = "test"
    grammar: str | None = None
    model: str = "english"
    every: int = 1


def experiment(study: Study[EnrollmentSettings]) -> float:
    settings = study.settings
    speech = speechocean(settings.root, settings.split).test
    speech = sum([*speech.by_speaker().values()][:: settings.every], Corpus())
    grammar = adaptkit.read_grammar(study.grammar(CORPORA["speechocean"][1], settings.grammar))
    model = adaptkit.AcousticModel.load(settings.model, settings.device)
    model.lexicon = extend_lexicon(
        model.lexicon, None, needed=(), wanted=grammar.words, save_as=None
    )
    recognizer, test, after = adaptkit.Recognizer(model, grammar), Corpus(), {}
    for own in speech.by_speaker().values():  # All the profiles at once would fill the memory.
        test += own[_SENTENCES:]
        after |= recognizer.recognize(own[_SENTENCES:], Auto().adapt(recognizer, own[:_SENTENCES]))
        print(f"{len(test) // _SENTENCES} of {len(speech.speakers)} speakers", end="\r", flush=True)
    unadapted = study.score(f"{settings.split}-unadapted", test, recognizer.recognize(test))
    adapted = study.score(f"{settings.split}-adapted", test, after)

    scores, table = (unadapted.by_speaker(), adapted.by_speaker()), {}
    folder = corpus_folder(SPEECHOCEAN, settings.root, "train/spk2age")
    folder /= "test" if settings.split == "test" else "train"
    for group, speakers in _groups(speech, folder).items():
        row = table[group] = _row(*([own[name] for name in speakers] for own in scores))
        print(group, *(f"{key} {value}" for key, value in row.items()), sep="; ")
    study.report(settings.split, table)
    return adapted.wer


def _groups(speech: Corpus, folder: Path) -> dict[str, list[str]]:
    ages, sexes = (
        dict(map(str.split, (folder / name).read_text().splitlines()))
        for name in ("spk2age", "spk2gender")
    )
    groups = {"all": list(speech.speakers)}
    for label, years in _AGES.items():
        for sex in "fm":
            groups[f"{label}, {sex}"] = [
                name for name in speech.speakers if int(ages[name]) in years and sexes[name] == sex
            ]
    return {group: speakers for group, speakers in groups.items() if speakers}


def _row(before: list[Score], after: list[Score]) -> dict[str, Any]:
    """The intervals are by a bootstrap over speakers."""
    unadapted, adapted = pool(before), pool(after)
    return {
        "speakers": len(before),
        "worse": sum(new.errors > old.errors for old, new in zip(before, after, strict=True)),
        "unadapted": confidence_interval(unadapted, unit="speaker"),
        "adapted": confidence_interval(adapted, unit="speaker"),
        "errors_removed": adaptkit.compare(unadapted, adapted, unit="speaker").errors_removed,
    }


if __name__ == "__main__":
    launch("enrollment", EnrollmentSettings, experiment)
