"""``adaptkit align``."""

import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from adaptkit import processes
from adaptkit.cli.console import show
from adaptkit.cli.drafts import apart, drafted, transcribed
from adaptkit.cli.loading import DataSettings, ModelSettings, WordSettings
from adaptkit.cli.outputs import names_file, refuse_inputs
from adaptkit.cli.sharing import collected, own_share
from adaptkit.cli.textgrid_folder import PHONES, TABLE, WORDS, textgrid_paths, write_folder
from adaptkit.cli.timed_files import guesses_beside, subtitle_paths, subtitles_of, write_alignments
from adaptkit.data import Corpus
from adaptkit.data.formats.entries import some
from adaptkit.errors import InputError, MissingTranscriptError
from adaptkit.files import safe_name
from adaptkit.models import AcousticModel
from adaptkit.recognition import Aligner, Alignment
from adaptkit.recognition.aligner import warn_of_unread
from adaptkit.recognition.confidence import implausible_words

if TYPE_CHECKING:
    from adaptkit.adaptation import Adaptation

logger = logging.getLogger(__name__)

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
    to_file = names_file("align", out)
    paths = _file_paths(out, given) if to_file else _folder_paths(out, given)
    written, bare = apart(given)
    guesses = guesses_beside(out) if to_file else out / "guesses.txt"
    recognizer = words.recognizer(model.open(), guesses, written, exact=strict)
    skip = words.skip_unknown
    usable = {
        u.id
        for u in Aligner(recognizer, any_word=not (strict or skip)).usable(written, skip) + bare
    }
    corpus = given.filter(lambda utterance: utterance.id in usable)
    share = own_share(corpus, method is not None)
    drafts, recognizer = drafted(model, recognizer, share.filter(lambda u: u.words is None), known)
    share, aligner = transcribed(share, drafts), partial(Aligner, recognizer, strict, True)
    if method is not None:
        sample = _sample(share, aligner(refine=False).align(share, known))
        known = (known or {}) | method.adapt(recognizer, sample, known)
    alignments = aligner(refine=refine).align(share, known)
    alignments = collected(alignments, [utterance.id for utterance in corpus])
    if processes.rank():
        return {}

    rows = [
        {"id": u.id, "speaker": u.speaker} | _row(alignments.get(u.id), recognizer.model)
        for u in given
    ]
    for name, cause in speech.failures.items():
        rows.append({"id": name, "verdict": "failed", "score": "0", "reason": cause})
    failures = {row["id"]: row["reason"] for row in rows if row["verdict"] == "failed"}
    found = {name: alignment for name, alignment in alignments.items() if name not in failures}
    if not to_file:
        paths |= {name: out / f"{safe_name(name)}.TextGrid" for name in speech.failures}
        write_folder(out, rows, paths, given, found)
    elif found:
        write_alignments(paths, given, found, data.encoding)
    _warn(rows, found)
    show(f"Aligned {len(found)}, failed {len(failures)}.")
    show(*(f"  {name}: {why}" for name, why in failures.items()))
    if not found:
        raise InputError(f"No utterance in {data.data} could be aligned.")
    verdicts = Counter(row["verdict"] for row in rows)
    show(f"Verdicts: {', '.join(f'{count} {name}' for name, count in verdicts.most_common())}.")
    if to_file:
        show(f"Wrote {some(list(dict.fromkeys(paths[name] for name in found)))}.")
    else:
        show(f"Wrote the TextGrids, {WORDS}, {PHONES} and {TABLE} to {out}.")
    speech.report_failures()
    return {"failed": len(failures), "aligned": len(found), "doubted": len(found) - verdicts["ok"]}


def _file_paths(out: Path, corpus: Corpus) -> dict[str, Path]:
    """Subtitles may be corrected where they are, since what they were is kept."""
    one = out.suffix.lower() == ".jsonl"
    paths = {u.id: out for u in corpus} if one else subtitle_paths(out, corpus)
    own = {source.resolve() for source in map(subtitles_of, corpus) if source}
    refuse_inputs((path for path in paths.values() if path.resolve() not in own), corpus)
    return paths


def _folder_paths(out: Path, corpus: Corpus) -> dict[str, Path]:
    grids = textgrid_paths(corpus, out)
    refuse_inputs([*grids.values(), out / TABLE, out / WORDS, out / PHONES], corpus)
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
        "unread": "; ".join(alignment.unread),
    }


def _warn(rows: Sequence[Mapping[str, str]], found: Mapping[str, Alignment]) -> None:
    warn_of_unread(found.values(), "are matched with any sound")
    for row in rows:
        if (name := row["id"]) in found and row["verdict"] != "ok":
            unspoken = [label for run in found[name].unspoken for label in run.labels]
            listing = f" Not found: {some(unspoken, 10)}." if unspoken else ""
            logger.warning("%s: %s. Check its transcript.%s", name, row["reason"], listing)
        elif row.get("odd"):
            logger.warning("%s: implausible durations. Check its transcript: %s.", name, row["odd"])
