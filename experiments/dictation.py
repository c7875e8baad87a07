"""Word error on ordinary English under an n-gram model, before and after adaptation.

python -m experiments.dictation root=LibriSpeech recipe=sat
python -m experiments.dictation root=speechocean762 corpus=speechocean split=dev widened=true
"""

import time
from dataclasses import dataclass
from pathlib import Path

import adaptkit
from adaptkit.adaptation import Auto
from adaptkit.data import mini_librispeech, speechocean
from adaptkit.evaluation import confidence_interval
from benchmarks.sphinx import Sphinx
from experiments.an4 import RECIPES
from experiments.study import Settings, Study, launch

CORPORA = {
    "mini_librispeech": (mini_librispeech, "lm/novels-large.arpa.gz"),
    "speechocean": (speechocean, "lm/speechocean-bigram.arpa.gz"),
}


@dataclass
class DictationSettings(Settings):
    """Settings are chosen with ``split=dev``.

    Attributes:
        root: The corpus's folder. Without it, the corpus is downloaded.
        grammar: An ARPA file; by default the corpus's own under ``corpora``.
        model: A trained model, or ``english``, to use instead of training ``recipe``.
        adapted: Also recognise with ``method=auto``.
        widened: Also recognise with twice the default beam and twice the tokens.
        sphinx: Also recognise with PocketSphinx's own model, under the same grammar.
    """

    corpus: str = "mini_librispeech"
    root: str | None = None
    split: str = "test"
    grammar: str | None = None
    recipe: str = "gmm"
    model: str | None = None
    adapted: bool = True
    widened: bool = False
    sphinx: bool = False


def experiment(study: Study[DictationSettings]) -> float:
    settings = study.settings
    read, language_model = CORPORA[settings.corpus]
    task = read(settings.root, settings.split)
    arpa = study.grammar(language_model, settings.grammar)
    grammar = adaptkit.read_grammar(arpa)
    started = time.process_time()
    if settings.model is None:
        lexicon = adaptkit.read_lexicon(task.lexicon)
        model = study.train(task.train, lexicon, RECIPES[settings.recipe])
    else:
        model = adaptkit.AcousticModel.load(Path(settings.model), settings.device)
    print(f"Training or loading the model took {time.process_time() - started:.0f} CPU seconds.")
    recognizer = adaptkit.Recognizer(model, grammar)
    systems = {"unadapted": recognizer.recognize}
    if settings.adapted:
        systems["auto"] = lambda speech: Auto().recognize(recognizer, speech)
    if settings.widened:
        wide = recognizer.using()
        wide.beam, wide.max_tokens = (2 * limit for limit in recognizer.pruning)
        systems["widened"] = wide.recognize
    if settings.sphinx:
        systems["sphinx"] = Sphinx(arpa).recognize

    # Every system finds the prefix tree built and the features cached.
    recognizer.recognize(task.test[:1])
    list(recognizer.batches(task.test))
    trained = settings.recipe if settings.model is None else Path(settings.model).name
    name, scores, table = f"{settings.corpus}-{settings.split}-{trained}", {}, {}
    for system, recognize in systems.items():
        started = time.process_time()
        hypotheses = recognize(task.test)
        row = table[system] = {"cpu_seconds": round(time.process_time() - started, 1)}
        scores[system] = study.score(f"{name}-{system}", task.test, hypotheses)
        row["wer"] = confidence_interval(scores[system])
        if system != "unadapted":
            row["comparison"] = adaptkit.compare(scores["unadapted"], scores[system])
        print(system, *row.values(), flush=True)
    study.report(name, table)
    return scores.get("auto", scores["unadapted"]).wer


if __name__ == "__main__":
    launch("dictation", DictationSettings, experiment)
