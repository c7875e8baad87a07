"""``adaptkit align``."""

import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence, Set
from pathlib import Path
from typing import TYPE_CHECKING

from adaptkit import processes
from adaptkit.cli.console import show
from adaptkit.cli.loading import Additions, open_profiles, open_recognizer
from adaptkit.cli.sharing import collected, own_share
from adaptkit.data import AudioFile, Corpus, Interval, read_corpus, write_ctm, write_textgrid
from adaptkit.data.formats.entries import some
from adaptkit.data.formats.writing import write_table
from adaptkit.errors import InputError, MissingTranscriptError
from adaptkit.files import safe_names
from adaptkit.models import AcousticModel
from adaptkit.recognition import Aligner, Alignment
from adaptkit.recognition.confidence import implausible_words

if TYPE_CHECKING:
    from adaptkit.adaptation import Adaptation

logger = logging.getLogger(__name__)

_TABLE = "verdicts.csv"
_COLUMNS = ("id", "verdict", "score", "speaker", "reason", "untranscribed", "unspoken", "odd")
# More of a speaker's speech than this would cost time and memory, and move no boundary.
_ADAPTATION_SECONDS = 600


def align(
    model: Path,
    data: Path,
    out: Path,
    profiles: Path | None,
    lexicon: Path | None,
    skip_unknown: bool,
    encoding: str | None,
    allow: Sequence[str],
    device: str,
    guess_unknown: bool = False,
    extra_lexicon: Path | None = None,
    method: "Adaptation | None" = None,
    strict: bool = False,
) -> dict[str, float]:
    try:
        given = read_corpus(data, encoding=encoding)
    except MissingTranscriptError as error:
        raise InputError(f"{error} `adaptkit recognize format=manifest` can draft them.") from None
    grids = _textgrid_paths(given, out)
    additions = Additions(extra_lexicon, guess_unknown, out / "guesses.txt", given, skip_unknown)
    device = str(processes.join(device))
    recognizer = open_recognizer(model, lexicon, None, encoding, allow, device, additions)
    aligner, known = Aligner(recognizer, strict), open_profiles(profiles)
    corpus = aligner.usable(given, skip_unknown)
    share = own_share(corpus, method is not None)
    alignments = aligner.align(share, known)
    if method is not None:
        known = (known or {}) | method.adapt(recognizer, _sample(share, alignments), known)
        alignments = aligner.align(share, known)
    alignments = collected(alignments, [each.id for each in corpus])
    if processes.rank():
        return {}

    rows = [
        {"id": u.id, "speaker": u.speaker} | _row(alignments.get(u.id), recognizer.model)
        for u in given
    ]
    write_table(out / _TABLE, _COLUMNS, sorted(rows, key=lambda row: float(row["score"])))
    failures = {row["id"]: row["reason"] for row in rows if row["verdict"] == "failed"}
    found = {name: each for name, each in alignments.items() if name not in failures}
    written = _write_textgrids(grids, given, found)
    _warn(rows, found)
    show(f"Aligned {len(found)}, failed {len(failures)}.")
    show(*(f"  {name}: {why}" for name, why in failures.items()))
    if stale := [name for name in failures if grids[name] not in written and grids[name].exists()]:
        logger.warning("%s still holds an older TextGrid for %s.", out, ", ".join(stale))
    if not found:
        raise InputError(f"No utterance in {data} could be aligned.")
    write_ctm(out / "words.ctm", {name: a.hypothesis.word_intervals for name, a in found.items()})
    write_ctm(out / "phones.ctm", {name: a.hypothesis.unit_intervals for name, a in found.items()})
    verdicts = Counter(row["verdict"] for row in rows)
    show(f"Verdicts: {', '.join(f'{count} {name}' for name, count in verdicts.most_common())}.")
    show(f"Wrote the TextGrids, words.ctm, phones.ctm and {_TABLE} to {out}.")
    return {"failed": len(failures), "aligned": len(found), "doubted": len(found) - verdicts["ok"]}


def _textgrid_paths(corpus: Corpus, out: Path) -> dict[str, Path]:
    """The utterances that came from one TextGrid go back into one."""
    names = safe_names(dict.fromkeys(each.recording or each.id for each in corpus))
    paths = {each.id: out / f"{names[each.recording or each.id]}.TextGrid" for each in corpus}
    for each in corpus.filter(lambda each: each.recording and paths[each.id].exists()):
        if paths[each.id].samefile(each.origin.rpartition(", line")[0]):
            raise InputError(
                f"{paths[each.id]} is a transcript, and would be lost. Name another out."
            )
    return paths


def _write_textgrids(
    paths: Mapping[str, Path], corpus: Corpus, found: Mapping[str, Alignment]
) -> Set[Path]:
    grids: dict[Path, tuple[float, dict[str, list[Interval]]]] = {}
    for each in corpus.filter(lambda each: each.id in found):
        audio, own, prefix, start = each.audio, found[each.id], "", 0.0
        seconds = audio.seconds
        if each.recording and isinstance(audio, AudioFile):
            prefix, start, seconds = f"{each.speaker} - ", audio.start or 0.0, audio.file_seconds
        # A last frame may reach a little past the interval, and so into the speaker's next.
        end = getattr(audio, "end", None) if prefix else None
        tiers = grids.setdefault(paths[each.id], (seconds, {}))[1]
        for name, items in ("words", own.word_intervals), ("phones", own.hypothesis.unit_intervals):
            tiers.setdefault(prefix + name, []).extend(
                Interval(
                    i.label, start + i.start_seconds, min(start + i.end_seconds, end or seconds)
                )
                for i in items
            )
    for path, (seconds, tiers) in grids.items():
        write_textgrid(path, seconds, tiers)
    return grids.keys()


def _sample(corpus: Corpus, alignments: Mapping[str, Alignment]) -> Corpus:
    """Each speaker's well-aligned sentences, or an even sample of them."""
    sample = Corpus()
    for own in corpus.by_speaker().values():
        sentences = Corpus(part for each in own for part in alignments[each.id].sentences())
        sample += sentences[:: max(math.ceil(sentences.seconds / _ADAPTATION_SECONDS), 1)]
    return sample


def _row(alignment: Alignment | None, model: AcousticModel) -> dict[str, str]:
    if alignment is None:
        return {"verdict": "failed", "score": "0", "reason": "it has words that the lexicon lacks"}
    row = {"verdict": alignment.verdict, "score": f"{alignment.score:.3f}"}
    if alignment.verdict == "failed":
        return row | {"reason": alignment.reason}
    gaps = (f"{gap.start_seconds:.2f} to {gap.end_seconds:.2f} s" for gap in alignment.gaps)
    unspoken = (f"at {each.seconds:.2f} s: {' '.join(each.labels)}" for each in alignment.unspoken)
    return row | {
        "reason": alignment.reason,
        "untranscribed": "; ".join(gaps),
        "unspoken": "; ".join(unspoken),
        "odd": "; ".join(implausible_words(alignment.hypothesis, model)),
    }


def _warn(rows: Sequence[Mapping[str, str]], found: Mapping[str, Alignment]) -> None:
    for row in rows:
        if (name := row["id"]) in found and row["verdict"] != "ok":
            unspoken = [label for each in found[name].unspoken for label in each.labels]
            listing = f" Not found: {some(unspoken, 10)}." if unspoken else ""
            logger.warning("%s: %s. Check its transcript.%s", name, row["reason"], listing)
        elif row.get("odd"):
            logger.warning("%s: implausible durations. Check its transcript: %s.", name, row["odd"])
