"""``adaptkit align``."""

import logging
from collections.abc import Sequence
from pathlib import Path

from adaptkit.cli.console import show
from adaptkit.cli.loading import Additions, open_profiles, open_recognizer
from adaptkit.data import read_corpus, write_ctm, write_textgrid
from adaptkit.errors import InputError
from adaptkit.files import safe_names
from adaptkit.language import check_vocabulary
from adaptkit.recognition.confidence import implausible_words

logger = logging.getLogger(__name__)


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
) -> dict[str, float]:
    given = read_corpus(data, encoding=encoding)
    additions = Additions(extra_lexicon, guess_unknown, out / "guesses.txt", given, skip_unknown)
    recognizer = open_recognizer(model, lexicon, None, encoding, allow, device, additions)
    corpus = check_vocabulary(given, recognizer.model.lexicon, skip_unknown)
    alignments = recognizer.align(corpus, open_profiles(profiles), confidence=True)
    names, words, phones, failures = safe_names(u.id for u in given), {}, {}, {}
    for utterance in given:
        name, found = utterance.id, alignments.get(utterance.id)
        if found is None:
            failures[name] = "it has words that the lexicon lacks"
        elif not found.found:
            failures[name] = recognizer.misfit(utterance.words or (), len(found.columns))
        else:
            words[name], phones[name] = found.word_intervals, found.unit_intervals
            tiers = {"words": words[name], "phones": phones[name]}
            write_textgrid(out / f"{names[name]}.TextGrid", utterance.audio.seconds, tiers)
            if odd := implausible_words(found, recognizer.model):
                logger.warning(
                    "%s: implausible durations. Check its transcript: %s.", name, "; ".join(odd)
                )
    show(f"Aligned {len(words)}, failed {len(failures)}.")
    show(*(f"  {name}: {why}" for name, why in failures.items()))
    if stale := [name for name in failures if (out / f"{names[name]}.TextGrid").exists()]:
        logger.warning("%s still holds an older TextGrid for %s.", out, ", ".join(stale))
    if not words:
        raise InputError(f"No utterance in {data} could be aligned.")
    write_ctm(out / "words.ctm", words)
    write_ctm(out / "phones.ctm", phones)
    show(f"Wrote the TextGrids, words.ctm and phones.ctm to {out}.")
    return {"failed": len(failures), "aligned": len(words)}
