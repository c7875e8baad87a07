"""``adaptkit recognize``."""

import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from adaptkit import processes
from adaptkit.cli.console import show
from adaptkit.cli.loading import Additions, open_profiles, open_recognizer, set_search
from adaptkit.cli.sharing import collected, own_share
from adaptkit.data import Corpus, Interval, read_corpus, write_ctm, write_manifest, write_trn
from adaptkit.data.formats.entries import some
from adaptkit.data.formats.timed_text import write_json_lines, write_subtitles
from adaptkit.errors import InputError
from adaptkit.files import atomic_file, safe_names
from adaptkit.recognition import Hypothesis

if TYPE_CHECKING:
    from adaptkit.adaptation import Adaptation

logger = logging.getLogger(__name__)

_SUFFIXES = ("trn", "ctm", "jsonl", "srt", "vtt")
_FORMATS = (*_SUFFIXES, "manifest")


def recognize(
    model: Path,
    data: Path,
    out: Path,
    grammar: Path | None,
    profiles: Path | None,
    nbest: int | None,
    beam: float | None,
    weights: Mapping[str, float | None],
    lexicon: Path | None,
    encoding: str | None,
    allow: Sequence[str],
    device: str,
    method: "Adaptation | None" = None,
    guess_unknown: bool = False,
    extra_lexicon: Path | None = None,
    max_tokens: int | None = None,
    reject: bool = False,
    vad: bool = True,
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
    if guess_unknown and grammar is None:
        logger.warning("guess_unknown does nothing without grammar=FILE, whose words it guesses.")
    # Nothing can be written beside a pipe or a device, such as /dev/stdout.
    streams = out.parent == Path("/dev") or (out.exists() and not out.is_file())
    guesses = Path("guesses.txt") if streams else out.with_suffix(".guesses.txt")
    additions = Additions(extra_lexicon, guess_unknown, guesses)
    device = str(processes.join(device))
    recognizer = open_recognizer(model, lexicon, grammar, encoding, allow, device, additions)
    set_search(recognizer, weights, beam, max_tokens, reject, vad)
    corpus, known = read_corpus(data, need_text=False, encoding=encoding), open_profiles(profiles)
    share, ids = own_share(corpus, method is not None), [each.id for each in corpus]
    if nbest is not None and (lists := collected(recognizer.nbest(share, nbest, known), ids)):
        _write_lists(out.with_suffix(".nbest.jsonl"), lists)
    rated = {"confidence": True} if format in ("ctm", "jsonl") else {}
    if method is None:
        hypotheses = recognizer.recognize(share, known, **rated)
    else:
        hypotheses = method.recognize(recognizer, share, known, **rated)
    hypotheses = collected(hypotheses, ids)
    if processes.rank():
        return {}
    if format in ("srt", "vtt"):
        written = _write_subtitles(out, corpus, hypotheses, format == "vtt", streams)
    else:
        written = [out]
        if format == "trn":
            write_trn(out, hypotheses)
        elif format == "manifest":
            write_manifest(Corpus(replace(u, words=tuple(hypotheses[u.id])) for u in corpus), out)
        else:
            timed = {name: each.word_intervals for name, each in hypotheses.items()}
            (write_ctm if format == "ctm" else write_json_lines)(out, timed)
    for reason in sorted({each.rejected for each in hypotheses.values()} - {""}):
        names = [name for name, each in hypotheses.items() if each.rejected == reason]
        logger.warning("%d utterance(s) get no words (%s): %s.", len(names), reason, some(names))
    if not any(hypothesis.found for hypothesis in hypotheses.values()):
        raise InputError(f"No utterance in {data} fits the grammar, so {out} has no words.")
    show(f"Wrote {len(hypotheses)} utterance(s) to {some(written)}.")
    return {"words": sum(map(len, hypotheses.values()))}


def _write_subtitles(
    out: Path, corpus: Corpus, hypotheses: Mapping[str, Hypothesis], web: bool, streams: bool
) -> list[Path]:
    """One file for each recording, in which its segments have their places."""
    recordings: dict[object, tuple[str, list[Interval]]] = {}
    for each in corpus:
        path, start = getattr(each.audio, "path", each.id), getattr(each.audio, "start", 0) or 0.0
        recordings.setdefault(path, (each.id, []))[1].extend(
            Interval(word.label, start + word.start_seconds, start + word.end_seconds)
            for word in hypotheses[each.id].word_intervals
        )
    names, paths = safe_names(name for name, _ in recordings.values()), []
    for name, words in recordings.values():
        alone = len(recordings) == 1 or streams
        paths.append(out if alone else out.with_suffix(f".{names[name]}{out.suffix}"))
        write_subtitles(paths[-1], words, web)
    return paths


def _write_lists(path: Path, lists: Mapping[str, Sequence[Hypothesis]]) -> None:
    with atomic_file(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        for name, hypotheses in lists.items():
            for rank, hypothesis in enumerate(hypotheses, 1):
                row = {"id": name, "rank": rank, "text": str(hypothesis), "score": hypothesis.score}
                print(json.dumps(row, ensure_ascii=False), file=file)
