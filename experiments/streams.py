"""On-line adaptation without transcripts, beside none and beside off-line ``auto``.

python -m experiments.streams
python -m experiments.streams corpus=mini_librispeech root=LibriSpeech
python -m experiments.streams corpus=speechocean root=speechocean762 offline_every=5
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import adaptkit
from adaptkit import Recognizer
from adaptkit.adaptation import Auto
from adaptkit.data import FSDD_SPEAKERS, Corpus
from adaptkit.evaluation import Score, pool
from adaptkit.language.lexicons.additions import extend_lexicon
from experiments import online_map
from experiments.dictation import CORPORA
from experiments.study import Study, launch


@dataclass
class StreamSettings(online_map.OnlineSettings):
    """FSDD's streams are those of the on-line MAP study. The others are one for each speaker.

    Attributes:
        root: The folder of ``mini_librispeech`` or ``speechocean``.
        model: For those two.
        offline_every: Only one stream in so many is also recognised off-line, which is slow.
    """

    conditions: tuple[str, ...] = ("half_vocabulary", "defaults")
    corpus: str = "fsdd"
    root: str | None = None
    split: str = "test"
    model: str = "english"
    offline_every: int = 1


def streams(study: Study[StreamSettings]) -> Iterator[tuple[str, Recognizer, Corpus]]:
    settings = study.settings
    if settings.corpus == "fsdd":
        for condition in settings.conditions:
            for speaker in FSDD_SPEAKERS:
                yield f"{condition} {speaker}", *online_map.prepare(study, condition, speaker)
        return
    read, language_model = CORPORA[settings.corpus]
    grammar = adaptkit.read_grammar(study.grammar(language_model))
    model = adaptkit.AcousticModel.load(Path(settings.model), settings.device)
    model.lexicon = extend_lexicon(
        model.lexicon, None, needed=(), wanted=grammar.words, save_as=None
    )
    recognizer = Recognizer(model, grammar)
    for speaker, own in read(settings.root, settings.split).test.by_speaker().items():
        yield speaker, recognizer, own


def second_half(score: Score) -> Score:
    return Score(score.utterances[len(score.utterances) // 2 :])


def experiment(study: Study[StreamSettings]) -> None:
    scores: dict[str, list[Score]] = {"unadapted": [], "on-line": [], "off-line": []}
    table: dict = {"ends": {}}
    every = study.settings.offline_every
    for number, (name, recognizer, speech) in enumerate(streams(study)):
        stream = Auto().stream(recognizer, name)
        found = {
            "unadapted": recognizer.recognize(speech),
            "on-line": {each.id: stream.feed(each) for each in speech},
        }
        if number % every == 0:
            found["off-line"] = Auto().recognize(recognizer, speech)
        for system, hypotheses in found.items():
            scores[system].append(study.score(f"{name}-{system}", speech, hypotheses))
        ends = [second_half(scores[system][-1]) for system in found]
        table["ends"][name] = adaptkit.compare(*ends[:2])
        print(name, "second half:", *(f"{end.wer:.1f}" for end in ends), flush=True)
    changes = [each.wer_difference for each in table["ends"].values()]
    table["worse"] = sum(change.value > 0 for change in changes)
    table["significantly worse"] = sum(change.low > 0 for change in changes)
    print(f"Of {len(changes)}, {table['worse']} end worse, {table['significantly worse']} surely.")
    for label, part in ("whole", lambda score: score), ("second half", second_half):
        none, online, offline = (list(map(part, own)) for own in scores.values())
        pairs = {"on-line": (none, online), "off-line": (none[::every], offline)}
        pairs["on-line, on the same streams"] = none[::every], online[::every]
        table[label] = {key: adaptkit.compare(*map(pool, pair)) for key, pair in pairs.items()}
        print(label, *(f"{key}: {value}" for key, value in table[label].items()), sep="\n")
    study.report(f"{study.settings.corpus}-{study.settings.split}", table)


if __name__ == "__main__":
    launch("streams", StreamSettings, experiment)
