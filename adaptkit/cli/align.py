"""``adaptkit align``."""

import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from adaptkit import processes
from adaptkit.cli import interrupts
from adaptkit.cli.backups import is_edited, replacing
from adaptkit.cli.console import show
from adaptkit.cli.drafts import apart, drafted, transcribed
from adaptkit.cli.loading import DataSettings, ModelSettings, WordSettings
from adaptkit.cli.outputs import refuse_inputs
from adaptkit.cli.sharing import collected, own_share
from adaptkit.data import AudioFile, Corpus, Interval, write_ctm, write_textgrid
from adaptkit.data.formats import textgrids
from adaptkit.data.formats.entries import some
from adaptkit.data.formats.writing import write_table
from adaptkit.errors import InputError, MissingTranscriptError
from adaptkit.files import refuse_overwriting, safe_name, safe_names
from adaptkit.models import AcousticModel
from adaptkit.recognition import Aligner, Alignment
from adaptkit.recognition.confidence import implausible_words

if TYPE_CHECKING:
    from adaptkit.adaptation import Adaptation

logger = logging.getLogger(__name__)

_TABLE, _WORDS, _PHONES = "verdicts.csv", "words.ctm", "phones.ctm"
_COLUMNS = (
    "id",
    "verdict",
    "score",
    "speaker",
    "reason",
    "untranscribed",
    "unspoken",
    "odd",
    "textgrid",
)
# More of a speaker's speech than this would cost time and memory, and move no boundary.
_ADAPTATION_SECONDS = 600


def align(
    model: ModelSettings,
    words: WordSettings,
    data: DataSettings,
    out: Path,
    method: "Adaptation | None" = None,
    strict: bool = False,
    refine: bool = True,
) -> dict[str, float]:
    try:
        speech = data.read(need_text=model.draft is None)
    except MissingTranscriptError as error:
        raise InputError(
            f"{error} Or draft them: give draft=openai/whisper-small, or run "
            "`adaptkit recognize format=manifest`."
        ) from None
    given, known = speech.corpus, speech.profiles
    grids = _textgrid_paths(given, out)
    refuse_inputs([*grids.values(), out / _TABLE, out / _WORDS, out / _PHONES], given)
    written, bare = apart(given)
    recognizer = words.recognizer(model.open(), out / "guesses.txt", written)
    usable = {u.id for u in Aligner(recognizer).usable(written, words.skip_unknown) + bare}
    corpus = given.filter(lambda utterance: utterance.id in usable)
    share = own_share(corpus, method is not None)
    drafts, recognizer = drafted(model, recognizer, share.filter(lambda u: u.words is None), known)
    share, aligner = transcribed(share, drafts), Aligner(recognizer, strict, bool(drafts), refine)
    alignments = aligner.align(share, known)
    if method is not None:
        known = (known or {}) | method.adapt(recognizer, _sample(share, alignments), known)
        alignments = aligner.align(share, known)
    alignments = collected(alignments, [utterance.id for utterance in corpus])
    if processes.rank():
        return {}

    rows = [
        {"id": u.id, "speaker": u.speaker} | _row(alignments.get(u.id), recognizer.model)
        for u in given
    ]
    for name, cause in speech.failures.items():
        rows.append({"id": name, "verdict": "failed", "score": "0", "reason": cause})
        grids[name] = out / f"{safe_name(name)}.TextGrid"
    failures = {row["id"]: row["reason"] for row in rows if row["verdict"] == "failed"}
    found = {name: alignment for name, alignment in alignments.items() if name not in failures}
    _write(out, rows, grids, given, found)
    _warn(rows, found)
    show(f"Aligned {len(found)}, failed {len(failures)}.")
    show(*(f"  {name}: {why}" for name, why in failures.items()))
    if not found:
        raise InputError(f"No utterance in {data.data} could be aligned.")
    verdicts = Counter(row["verdict"] for row in rows)
    show(f"Verdicts: {', '.join(f'{count} {name}' for name, count in verdicts.most_common())}.")
    show(f"Wrote the TextGrids, {_WORDS}, {_PHONES} and {_TABLE} to {out}.")
    speech.report_failures()
    return {"failed": len(failures), "aligned": len(found), "doubted": len(found) - verdicts["ok"]}


def _textgrid_paths(corpus: Corpus, out: Path) -> dict[str, Path]:
    """The utterances that came from one TextGrid go back into one."""
    names = safe_names(dict.fromkeys(u.recording or u.id for u in corpus))
    paths = {u.id: out / f"{names[u.recording or u.id]}.TextGrid" for u in corpus}
    # One beside its recording is part of the data, even where a .lab file was read instead.
    recordings = {u.audio.path for u in corpus if isinstance(u.audio, AudioFile)}
    beside = filter(None, map(textgrids.beside, recordings))
    refuse_overwriting(paths.values(), filter(is_edited, beside))
    return paths


def _write(
    out: Path,
    rows: Sequence[Mapping[str, str]],
    grids: Mapping[str, Path],
    corpus: Corpus,
    found: Mapping[str, Alignment],
) -> None:
    """Wherever this is stopped, the table says which TextGrids are those of this run."""
    written: set[Path] = set()

    def state(name: str) -> str:
        if grids[name] in written:
            return "current" if name in found else "none"
        return "older" if grids[name].exists() else "none"

    def write_verdicts(states: Mapping[str, str]) -> None:
        ordered = sorted(rows, key=lambda row: float(row["score"]))
        with replacing(out / _TABLE) as path:
            write_table(path, _COLUMNS, ({**row, "textgrid": states[row["id"]]} for row in ordered))

    write_verdicts({name: "pending" if name in found else state(name) for name in grids})
    try:
        for name, tier in (
            ((_WORDS, "word_intervals"), (_PHONES, "unit_intervals")) if found else ()
        ):
            with replacing(out / name) as path:
                write_ctm(path, {key: getattr(a.hypothesis, tier) for key, a in found.items()})
        for path, (seconds, tiers) in _tiers(grids, corpus, found).items():
            with interrupts.deferred(), replacing(path):
                write_textgrid(path, seconds, tiers)
                written.add(path)
    finally:
        write_verdicts(states := {name: state(name) for name in grids})
    if older := [name for name in states if states[name] == "older"]:
        logger.warning("%s still holds an older TextGrid for %s.", out, ", ".join(older))


def _tiers(
    paths: Mapping[str, Path], corpus: Corpus, found: Mapping[str, Alignment]
) -> dict[Path, tuple[float, dict[str, list[Interval]]]]:
    """Each TextGrid's length and tiers."""
    grids: dict[Path, tuple[float, dict[str, list[Interval]]]] = {}
    for utterance in corpus.filter(lambda utterance: utterance.id in found):
        audio, alignment, prefix, start = utterance.audio, found[utterance.id], "", 0.0
        seconds = audio.seconds
        if utterance.recording and isinstance(audio, AudioFile):
            prefix, start = f"{utterance.speaker} - ", audio.start or 0.0
            seconds = audio.file_seconds
        # A last frame may reach a little past the interval, and so into the speaker's next.
        end = (getattr(audio, "end", None) if prefix else None) or seconds
        tiers = grids.setdefault(paths[utterance.id], (seconds, {}))[1]
        phones = alignment.hypothesis.unit_intervals
        for name, items in ("words", alignment.word_intervals), ("phones", phones):
            tiers.setdefault(prefix + name, []).extend(
                Interval(i.label, start + i.start_seconds, min(start + i.end_seconds, end))
                for i in items
            )
    return grids


def _sample(corpus: Corpus, alignments: Mapping[str, Alignment]) -> Corpus:
    """Each speaker's well-aligned sentences, or an even sample of them."""
    sample = Corpus()
    for speech in corpus.by_speaker().values():
        sentences = Corpus(part for u in speech for part in alignments[u.id].sentences())
        sample += sentences[:: max(math.ceil(sentences.seconds / _ADAPTATION_SECONDS), 1)]
    return sample


def _row(alignment: Alignment | None, model: AcousticModel) -> dict[str, str]:
    if alignment is None:
        return {"verdict": "failed", "score": "0", "reason": "it has words that the lexicon lacks"}
    row = {"verdict": alignment.verdict, "score": f"{alignment.score:.3f}"}
    if alignment.verdict == "failed":
        return row | {"reason": alignment.reason}
    gaps = (f"{gap.start_seconds:.2f} to {gap.end_seconds:.2f} s" for gap in alignment.gaps)
    unspoken = (f"at {run.seconds:.2f} s: {' '.join(run.labels)}" for run in alignment.unspoken)
    return row | {
        "reason": alignment.reason,
        "untranscribed": "; ".join(gaps),
        "unspoken": "; ".join(unspoken),
        "odd": "; ".join(implausible_words(alignment.hypothesis, model)),
    }


def _warn(rows: Sequence[Mapping[str, str]], found: Mapping[str, Alignment]) -> None:
    for row in rows:
        if (name := row["id"]) in found and row["verdict"] != "ok":
            unspoken = [label for run in found[name].unspoken for label in run.labels]
            listing = f" Not found: {some(unspoken, 10)}." if unspoken else ""
            logger.warning("%s: %s. Check its transcript.%s", name, row["reason"], listing)
        elif row.get("odd"):
            logger.warning("%s: implausible durations. Check its transcript: %s.", name, row["odd"])
