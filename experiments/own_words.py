"""People's own words: a list of them, their text in a language model, subtitles and commands.

python -m experiments.own_words librispeech=LibriSpeech speechocean=speechocean762 timit=timit
python -m experiments.own_words librispeech=LibriSpeech table=mixing
python -m experiments.own_words librispeech=LibriSpeech table=subtitles
python -m experiments.own_words table=commands
"""

import logging
import math
import random
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

import adaptkit
from adaptkit import AcousticModel, Corpus, Recognizer, read_grammar
from adaptkit.data import FSDD_SPEAKERS, AudioFile, Utterance, mini_librispeech, speechocean
from adaptkit.data.formats.subtitles import Cue, read_cues, read_subtitles
from adaptkit.data.formats.timed_text import write_subtitles
from adaptkit.language import Grammar, NGram, estimate_arpa
from adaptkit.language.lexicons.additions import extend_lexicon
from adaptkit.recognition import Aligner
from adaptkit.recognition.alignment import GAP_LABEL
from adaptkit.recognition.cue_times import cue_times
from adaptkit.text import fold
from experiments import mishaps, recordings
from experiments.labelled import timit
from experiments.pretrained import CHECKPOINT, remembering
from experiments.study import Settings, Study, launch
from experiments.voices import DIGITS

_UNSAID, _SENTENCES = 200, 200
_RARE = math.log(5e-6)
UNRELATED = [
    "Please send the quarterly figures to Priya by Friday",
    "The build server is down again",
    "Priya says the figures are late because the server is down",
    "Book a room for the sprint review",
    "Remind me to renew the parking permit",
]


@dataclass
class WordSettings(Settings):
    """The weights of listed words were chosen with ``split=dev``."""

    librispeech: str | None = None
    speechocean: str | None = None
    timit: str | None = None
    table: str = "lists"
    split: str = "test"


def lacking(speech: Corpus, grammar: Grammar) -> list[str]:
    known = set(map(fold, grammar.words))
    return sorted({word.title() for u in speech for word in u.words if fold(word) not in known})


def listing(speech: Corpus, other: Corpus, grammar: Grammar) -> tuple[list[str], list[str]]:
    """The words that the grammar lacks, and as many more that are never said."""
    said = lacking(speech, grammar)
    unsaid = [word for word in lacking(other, grammar) if word not in said]
    return said, random.Random(0).sample(unsaid, _UNSAID)


def figures(speech: Corpus, said: Collection[str], found: Mapping[str, Sequence[str]]) -> dict:
    """The other words are those of the utterances that have no listed one."""
    keys, hits, count, rest = set(map(fold, said)), 0, 0, []
    for utterance in speech:
        own = Counter(word for word in map(fold, utterance.words) if word in keys)
        hits += (own & Counter(map(fold, found[utterance.id]))).total()
        count, rest = count + own.total(), rest + [utterance] * (not own)
    others = adaptkit.score(Corpus(rest), {u.id: found[u.id] for u in rest})
    return {
        "listed": count,
        "recognised": round(100 * hits / count, 1),
        "others": others.words,
        "their word error": round(others.wer, 2),
        "all": round(adaptkit.score(speech, found).wer, 2),
    }


def tasks(study: Study[WordSettings]) -> dict[str, tuple[Recognizer, Corpus, list[str], list[str]]]:
    settings, table = study.settings, {}
    books = mini_librispeech(settings.librispeech, settings.split)
    english = Recognizer(AcousticModel.load("english", settings.device))
    table["english"] = english, books.test, *listing(books.test, books.train, english.grammar)
    novels = read_grammar(study.grammar("lm/novels-large.arpa.gz"))
    learners = speechocean(settings.speechocean, settings.split).test
    model = remembering(CHECKPOINT, Path(settings.out), settings.device)
    corpora = {
        "TIMIT": timit(settings.timit, settings.split)[0],
        "speechocean762": learners[:: len(learners) // _SENTENCES][:_SENTENCES],
    }
    for name, speech in corpora.items():
        # These sentences have few strange words, so the model is made to forget their rare ones.
        said = {fold(word) for utterance in speech for word in utterance.words}
        rare = {w for w in novels.words if fold(w) in said and novels.log_frequency(w) < _RARE}
        poorer = NGram((None if w in rare else w for w in novels.vocabulary), novels.automaton)
        lists = listing(speech, books.train, poorer)
        table[f"checkpoint, {name}"] = Recognizer(model, poorer), speech, *lists
        table[f"checkpoint, {name}, greedy"] = Recognizer(model), speech, *lists
    return table


def lists(study: Study[WordSettings]) -> dict[str, dict]:
    return {
        f"{name}, {kind}": figures(speech, said, own.recognize(speech))
        for name, (plain, speech, said, unsaid) in tasks(study).items()
        for kind, own in (("no list", plain), ("listed", plain.expecting([*said, *unsaid])))
    }


def mixing(study: Study[WordSettings]) -> dict[str, dict]:
    """Each reader has one chapter. Its last third is held out, and the rest is their text."""
    settings, held, text = study.settings, {}, {}
    speakers = mini_librispeech(settings.librispeech, settings.split).test.by_speaker()
    for name, speech in speakers.items():
        text[name], held[name] = speech[: 2 * len(speech) // 3], speech[2 * len(speech) // 3 :]
    test, model = sum(held.values(), Corpus()), AcousticModel.load("english", settings.device)

    def recognized(speech: Corpus, own: Corpus | list[str]) -> dict:
        made = estimate_arpa(own, path := study.folder / "mixed.arpa", base="english")
        print(made, flush=True)
        grammar, wider = read_grammar(path), model.adapted({})
        wider.lexicon = extend_lexicon(
            model.lexicon, None, needed=(), wanted=grammar.words, save_as=None
        )
        path.unlink()
        return Recognizer(wider, grammar).recognize(speech)

    found = {
        "english": Recognizer(model).recognize(test),
        "its own start": {k: v for n in held for k, v in recognized(held[n], text[n]).items()},
        "five unrelated lines": recognized(test, UNRELATED),
    }
    scores = {name: adaptkit.score(test, each) for name, each in found.items()}
    return {
        name: {
            "words": score.words,
            "word error": round(score.wer, 2),
            "errors removed": str(adaptkit.compare(scores["english"], score).errors_removed),
        }
        for name, score in scores.items()
    }


def subtitles(study: Study[WordSettings]) -> dict[str, dict]:
    """Each reader's chapter is one file. A cue's true times are from its own utterance alone."""
    settings, distances = study.settings, []
    aligner = Aligner(Recognizer(AcousticModel.load("english", settings.device)), any_word=True)
    for speech in mini_librispeech(settings.librispeech, settings.split).test.by_speaker().values():
        speech = speech[: len(speech) // 2]
        words = [
            w for own in mishaps.word_times(speech, aligner.align(speech)).values() for w in own
        ]
        write_subtitles(
            path := study.folder / "true.srt", [w for w in words if w.label != GAP_LABEL], False
        )
        true, text = read_cues(path, None), read_subtitles(path, None)
        late = [Cue(1.04 * start + 5, 1.04 * end + 5, said) for start, end, said in true]
        (found,) = aligner.align([replace(mishaps.as_one(speech), words=text)]).values()
        distances += [
            *np.abs(np.subtract(cue_times(late, text, found), [c[:2] for c in true])).max(1)
        ]
    return {
        "late": {"cues": len(distances), "within 100 ms": 100 * np.mean(np.array(distances) <= 0.1)}
    }


def commands(study: Study[WordSettings]) -> dict[str, dict]:
    """Five of FSDD's digits are the commands, and then the other five. A speaker is held out."""
    root, totals = study.root("fsdd/recordings"), defaultdict(Counter)

    def speech(names: Iterable[str], digits: Iterable[str], takes: range) -> Corpus:
        files = ((w, n, f"{DIGITS.index(w)}_{n}_{t}") for n, w, t in product(names, digits, takes))
        return Corpus(
            Utterance(key, AudioFile(root / f"{key}.wav"), n, (w,)) for w, n, key in files
        )

    for name in FSDD_SPEAKERS[3:] if study.settings.split == "test" else FSDD_SPEAKERS[:3]:
        others, test = [n for n in FSDD_SPEAKERS if n != name], speech([name], DIGITS, range(20))
        for words in DIGITS[:5], DIGITS[5:]:
            for kind, known in ("all ten digits", DIGITS), ("only the commands", words):
                model = study.train(speech(others, known, range(20, 40)))
                totals[f"trained on {kind}"].update(recordings.commands(model, words, test))
    return {
        kind: {key: round(own[key] / 6, 1) for key in ("fired", "lost")}
        for kind, own in totals.items()
    }


def experiment(study: Study[WordSettings]) -> None:
    logging.getLogger("adaptkit").setLevel(logging.ERROR)
    settings = study.settings
    table = {"lists": lists, "mixing": mixing, "subtitles": subtitles, "commands": commands}[
        settings.table
    ](study)
    print(*(f"{name}: {row}" for name, row in table.items()), sep="\n")
    study.report(f"{settings.table}-{settings.split}", table)


if __name__ == "__main__":
    launch("own_words", WordSettings, experiment)
