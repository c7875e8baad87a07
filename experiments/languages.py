"""Word error in other languages, with no dictionary, on cepstra or on a pretrained encoder.

python -m experiments.languages corpus=mboshi root=full_corpus_newsplit
python -m experiments.languages corpus=persian root=FOLDER encoder=openai/whisper-base
"""

import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import adaptkit
from adaptkit.adaptation import Auto
from adaptkit.data import AudioFile, Corpus, Utterance, read_corpus
from adaptkit.evaluation import confidence_interval
from adaptkit.features import EncoderFrontEnd
from adaptkit.language import Letters, estimate_arpa
from adaptkit.text import fold
from experiments.study import Settings, Study, launch


@dataclass
class LanguageSettings(Settings):
    """The default recipe, with a trigram of the training text.

    Attributes:
        encoder, layer: A checkpoint to take in the place of cepstra.
        every: Above 1, train on one utterance in so many and test on others of the training set,
            to choose settings.
        adapted: Also recognise with ``method=auto``.
    """

    corpus: str = "mboshi"
    root: str = "???"
    encoder: str | None = None
    layer: int | None = None
    every: int = 1
    adapted: bool = False


def mboshi(root: Path) -> tuple[Corpus, Corpus]:
    """The corpus's own division, whose two parts have the same three speakers."""

    def utterance(path: Path) -> Utterance:
        text = path.with_suffix(".mb.cleaned").read_text(encoding="utf-8")
        return Utterance(path.stem, AudioFile(path), path.stem.split("_")[0], text)

    train, dev = (Corpus(map(utterance, sorted(root.glob(f"{n}/*.wav")))) for n in ("train", "dev"))
    return train, dev


def persian(root: Path) -> tuple[Corpus, Corpus]:
    """Every third speaker by amount of speech, from the third, is tested on new sentences."""
    speech = read_corpus(root / "validated.tsv") + read_corpus(root / "other.tsv")
    ranked = sorted(speech.by_speaker().values(), key=lambda own: (-len(own), own[0].speaker))
    test = Corpus(utterance for own in ranked[2::3] for utterance in own)
    said = {utterance.words for utterance in test}
    return speech.filter(lambda u: u.speaker not in test.speakers and u.words not in said), test


def experiment(study: Study[LanguageSettings]) -> float:
    settings, started = study.settings, time.process_time()
    text, test = {"mboshi": mboshi, "persian": persian}[settings.corpus](Path(settings.root))
    train = text
    if settings.every > 1:
        train, test = text[:: settings.every], text[1 :: 3 * settings.every]
        text = text.filter(lambda utterance, names={u.id for u in test}: utterance.id not in names)
    name = f"{settings.corpus}-{Path(settings.encoder or 'cepstra').name}-{settings.layer}"
    estimate_arpa(text, arpa := study.folder / f"{name}.arpa")
    encoder = settings.encoder and partial(EncoderFrontEnd, settings.encoder, layer=settings.layer)
    model = adaptkit.train(train, Letters(), front_end=encoder, device=settings.device)
    recognizer = adaptkit.Recognizer(model, adaptkit.read_grammar(arpa))
    systems = {"unadapted": recognizer.recognize}
    systems |= {"auto": partial(Auto().recognize, recognizer)} if settings.adapted else {}
    known = {fold(word) for utterance in text for word in utterance.words}
    words = [fold(word) for utterance in test for word in utterance.words]
    table = {
        "hours, speakers": [
            (round(part.seconds / 3600, 2), len(part.speakers)) for part in (train, test)
        ],
        "words, % unseen": (
            len(words),
            round(100 * sum(w not in known for w in words) / len(words), 1),
        ),
        "training CPU seconds": round(time.process_time() - started),
    }
    for system, recognize in systems.items():
        score = study.score(f"{name}-{system}", test, recognize(test))
        table[system] = confidence_interval(score)
    print(name, "".join(model.units.lengths), table)
    study.report(name, table)
    return score.wer


if __name__ == "__main__":
    launch("languages", LanguageSettings, experiment)
