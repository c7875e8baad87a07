"""How far the boundaries of ``adaptkit align`` lie from those that people marked.

python -m experiments.boundaries timit=DIR
python -m experiments.boundaries voxangeles=DIR mfa=DIR
"""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from adaptkit import AcousticModel, Corpus, Recognizer
from adaptkit.data import Interval
from adaptkit.drafting import Drafter, Whisper
from adaptkit.language import Lexicon
from adaptkit.language.lexicons.guessing import guess_pronunciations
from adaptkit.recognition import Aligner, Alignment, refinement
from adaptkit.text import split_words
from experiments.labelled import Labelled, distances, matched, timit, voxangeles
from experiments.study import Settings, Study, launch

# The sizes of the numbers of a habit.
_SCALES = np.array([0.01, 0.01, 100.0, 1.0, 0.005])


@dataclass
class BoundarySettings(Settings):
    """Attributes:
    timit: The folder of its sample, which ``model`` aligns.
    voxangeles: Its ``data/audited_aligned``, unpacked. The default recipe is trained on all of it.
    mfa: Its ``processing/forced_alignment/mfa_aligned``, unpacked.
    split: ``dev`` is the regions and the languages that the constants are fitted on.
    draft: Also time what this Whisper writes for TIMIT.
    fit: Fit the constants of the refinement on ``dev``, and print them.
    """

    timit: str | None = None
    voxangeles: str | None = None
    mfa: str | None = None
    model: str = "english"
    split: str = "test"
    draft: str | None = None
    fit: bool = False


def _corpora(study: Study[BoundarySettings]) -> Iterator[tuple[str, Labelled, Recognizer]]:
    settings = study.settings
    split = "dev" if settings.fit else settings.split
    if settings.timit:
        model, marked = AcousticModel.load(settings.model), timit(settings.timit, split)
        said = [word for utterance in marked.speech for word in utterance.words]
        model.lexicon = model.lexicon.updated(guess_pronunciations(model.lexicon, said))
        yield "TIMIT", marked, Recognizer(model, device=settings.device)
    if settings.voxangeles:
        speech, _, phones = voxangeles(settings.voxangeles)
        # Each file is one word, which is named after it.
        lexicon = Lexicon(
            {u.id: [["".join(p.label.split()) for p in phones[u.id]]] for u in speech}
        )
        model, languages = study.train(speech, lexicon), speech.speakers
        chosen = {"dev": languages[::2], "test": languages[1::2], "all": languages}[split]
        speech = speech.filter(lambda utterance: utterance.speaker in chosen)
        yield "VoxAngeles", Labelled(speech, {}, phones), Recognizer(model)


def _figures(found: Mapping[str, Alignment], marked: Labelled) -> dict[str, dict[str, float]]:
    words = {name: each.hypothesis.word_intervals for name, each in found.items()}
    phones = {name: each.hypothesis.unit_intervals for name, each in found.items()}
    table = {"words": distances(words, marked.words, ends=True)} if marked.words else {}
    if not any(each.hypothesis._units.is_ctc for each in found.values()):
        table["phones"] = distances(phones, marked.phones, ends=False)
    return table


def _drafted(whisper: Whisper, recognizer: Recognizer, marked: Labelled) -> dict[str, float]:
    words = {
        name: [replace(w, label=" ".join(split_words(w.label))) for w in draft.word_intervals]
        for name, draft in Drafter(whisper, recognizer).draft(marked.speech).items()
    }
    return distances(words, marked.words, ends=True)


def _misfit(marked: Labelled, recognizer: Recognizer) -> Callable[[np.ndarray, int], float]:
    """From a habit and a kind of boundary to its mean distance, in ms."""
    speech = marked.speech[:: max(len(marked.speech) // 250, 1)]
    found, sounds, rows = Aligner(recognizer, refine=False).align(speech), [], []
    for utterance in speech:
        own, name = found[utterance.id].hypothesis, utterance.id
        start = refinement._STEP_SECONDS * sum(map(len, sounds))
        sounds.append(refinement.spectra(utterance.audio.read(), utterance.audio.sample_rate))
        times, kinds = refinement.boundaries(own, (), len(own.columns) * own._hop_seconds)
        words: list[tuple[Interval, Interval]] = [
            *matched({name: own.word_intervals}, marked.words)
        ]
        phones = [*matched({name: own.unit_intervals}, marked.phones)]
        phones *= not recognizer.model.units.is_ctc
        pairs = [(a.start_seconds, b.start_seconds) for a, b in words + phones]
        pairs += [(a.end_seconds, b.end_seconds) for a, b in words or phones[-1:]]
        for place, truth in ((times.searchsorted(a), b) for a, b in pairs):
            if kinds[place] != refinement.FIXED:
                rows.append([*start + times[place - 1 : place + 2], start + truth, kinds[place]])
    sound, table = np.concatenate(sounds), np.array(rows).T

    def misfit(habit: np.ndarray, kind: int) -> float:
        own = table[:, table[4] == kind]
        moved = refinement.located(sound, own[:3], own[4].astype(int), [habit] * 3)
        return 1000 * abs(moved - own[3]).mean()

    return misfit


def _fit(study: Study[BoundarySettings]) -> None:
    """TIMIT counts double, since VoxAngeles has kept many of the boundaries of another aligner."""
    corpora = list(_corpora(study))
    misfits = [_misfit(marked, recognizer) for _, marked, recognizer in corpora]
    topology = "ctc" if corpora[0][2].model.units.is_ctc else "left_to_right"
    for kind, habit in enumerate(refinement.HABITS[topology]):
        start = np.array(habit) / _SCALES

        def cost(values: np.ndarray, kind: int = kind, start: np.ndarray = start) -> float:
            sizes = [misfit(values * _SCALES, kind) for misfit in misfits]
            return sum(sizes) + sizes[0] + 0.01 * np.square(values - start).sum()

        bounds = [(-10, 10), (0.3, 10), (0, 10), (0, 5), (0, 4 * (kind == refinement.WITHIN))]
        best = minimize(
            cost, start, method="L-BFGS-B", bounds=bounds, options={"eps": 0.05, "maxiter": 12}
        )
        habit = refinement.Habit(*(float(f"{value:.2g}") for value in best.x * _SCALES))
        print(habit, *(f"{misfit(np.array(habit), kind):.1f} ms" for misfit in misfits))


def experiment(study: Study[BoundarySettings]) -> None:
    logging.getLogger("adaptkit").setLevel(logging.ERROR)
    if (settings := study.settings).fit:
        return _fit(study)
    table = {}
    for name, marked, recognizer in _corpora(study):
        Aligner(recognizer).align(Corpus(marked.speech[:2]))  # Compiles the search.
        for refine in (False, True):
            start = time.process_time()
            found = Aligner(recognizer, refine=refine).align(marked.speech)
            print(f"refine={refine}: {time.process_time() - start:.1f} CPU s")
            table |= {
                f"{name}, {k}, refine={refine}": v for k, v in _figures(found, marked).items()
            }
        if settings.draft and marked.words:
            table[f"{name}, drafted words"] = _drafted(Whisper(settings.draft), recognizer, marked)
        if settings.mfa and not marked.words:
            theirs = voxangeles(settings.mfa).phones
            theirs = {u.id: theirs[u.id] for u in marked.speech if u.id in theirs}
            table[f"{name}, phones, MFA"] = distances(theirs, marked.phones, ends=False)
    for name, row in table.items():
        print(name, *(f"{key} {value}" for key, value in row.items()), sep="; ")
    study.report(settings.split, table)


if __name__ == "__main__":
    launch("boundaries", BoundarySettings, experiment)
