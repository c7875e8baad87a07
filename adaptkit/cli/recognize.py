"""``adaptkit recognize``."""

import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from adaptkit import processes
from adaptkit.cli.backups import is_edited, replacing
from adaptkit.cli.console import show
from adaptkit.cli.drafts import drafted
from adaptkit.cli.loading import DataSettings, ModelSettings, SearchSettings, WordSettings
from adaptkit.cli.outputs import refuse_inputs
from adaptkit.cli.sharing import collected, own_share
from adaptkit.cli.timed_files import guesses_beside, subtitle_paths, write_recordings
from adaptkit.data import Corpus, write_ctm, write_manifest, write_trn
from adaptkit.data.formats.entries import some
from adaptkit.data.formats.timed_text import write_json_lines
from adaptkit.drafting import Draft
from adaptkit.errors import InputError
from adaptkit.files import atomic_file
from adaptkit.recognition import Hypothesis

if TYPE_CHECKING:
    from adaptkit.adaptation import Adaptation

logger = logging.getLogger(__name__)

Result = Hypothesis | Draft

_SUFFIXES = ("trn", "ctm", "jsonl", "srt", "vtt")
_FORMATS = (*_SUFFIXES, "manifest", "text")


def recognize(
    model: ModelSettings,
    words: WordSettings,
    search: SearchSettings,
    data: DataSettings,
    out: Path,
    nbest: int | None,
    method: "Adaptation | None" = None,
    format: str | None = None,
) -> dict[str, float]:
    suffix = out.suffix.lower().lstrip(".")
    format = format or (suffix if suffix in _SUFFIXES else "trn")
    if format not in _FORMATS:
        raise InputError(f"format must be one of {', '.join(_FORMATS)}, not {format!r}.")
    if nbest is not None and nbest < 1:
        raise InputError(f"nbest must be at least 1, not {nbest}.")
    if nbest is not None and method is not None:
        raise InputError("For nbest, run `adaptkit adapt supervised=false` and give profiles=.")
    if model.draft and (nbest or method or words.grammar or search.reject):
        raise InputError(
            "With draft=, Whisper chooses the words, so leave out grammar, method, nbest and "
            "reject. To time them by an adapted model, give profiles=."
        )
    if words.guess_unknown and words.grammar is None and not model.draft:
        logger.warning("guess_unknown does nothing without grammar=FILE, whose words it guesses.")
    recognizer = search.apply(words.recognizer(model.open(), guesses_beside(out)))
    listed = words.read_words()
    recognizer = recognizer if model.draft else recognizer.expecting(listed)
    speech, lists_path = data.read(need_text=False), out.with_suffix(".nbest.jsonl")
    corpus, known = speech.corpus, speech.profiles
    subtitles = subtitle_paths(out, corpus) if format in ("srt", "vtt") else {}
    written = list(dict.fromkeys(subtitles.values())) or [out]
    # Beside its recording, the last run's talk.txt is read as a transcript, which is not used.
    refuse_inputs(filter(is_edited, written + [lists_path] * bool(nbest)), corpus)
    share, ids = own_share(corpus, method is not None), [utterance.id for utterance in corpus]
    if nbest is not None and (lists := collected(recognizer.nbest(share, nbest, known), ids)):
        with replacing(lists_path):
            _write_lists(lists_path, lists)
    rated = {"confidence": True} if format in ("ctm", "jsonl") else {}
    hypotheses: Mapping[str, Result]
    if model.draft:
        hypotheses, _ = drafted(model, recognizer, share, known, True, listed)
    elif method is None:
        hypotheses = recognizer.recognize(share, known, **rated)
    else:
        hypotheses = method.recognize(recognizer, share, known, **rated)
    hypotheses = collected(hypotheses, ids)
    if processes.rank():
        return {}
    if subtitles:
        timed = {name: found.word_intervals for name, found in hypotheses.items()}
        write_recordings(subtitles, corpus, timed, format == "vtt")
    else:
        with replacing(out):
            _write(out, format, corpus, hypotheses)
    searched = {name: each for name, each in hypotheses.items() if isinstance(each, Hypothesis)}
    for reason in sorted({found.rejected for found in searched.values()} - {""}):
        names = [name for name, found in searched.items() if found.rejected == reason]
        logger.warning("%d utterance(s) get no words (%s): %s.", len(names), reason, some(names))
    if searched and not any(hypothesis.found for hypothesis in searched.values()):
        raise InputError(f"No utterance in {data.data} fits the grammar, so {out} has no words.")
    show(f"Wrote {len(hypotheses)} utterance(s) to {some(written)}.")
    speech.report_failures()
    return {"words": sum(map(len, hypotheses.values()))}


def _write(out: Path, format: str, corpus: Corpus, hypotheses: Mapping[str, Result]) -> None:
    if format == "trn":
        write_trn(out, hypotheses)
    elif format == "text":
        with atomic_file(out) as temporary:
            temporary.write_text("".join(f"{each}\n" for each in hypotheses.values()), "utf-8")
    elif format == "manifest":
        write_manifest(Corpus(replace(u, words=tuple(hypotheses[u.id])) for u in corpus), out)
    else:
        timed = {name: found.word_intervals for name, found in hypotheses.items()}
        gaps = {name: found.gaps for name, found in hypotheses.items() if isinstance(found, Draft)}
        if format == "ctm":
            write_ctm(out, timed)
        else:
            write_json_lines(out, timed, gaps)


def _write_lists(path: Path, lists: Mapping[str, Sequence[Hypothesis]]) -> None:
    with atomic_file(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        for name, hypotheses in lists.items():
            for rank, hypothesis in enumerate(hypotheses, 1):
                row = {"id": name, "rank": rank, "text": str(hypothesis), "score": hypothesis.score}
                print(json.dumps(row, ensure_ascii=False), file=file)
