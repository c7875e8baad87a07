"""``adaptkit recognize``."""

import json
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from adaptkit.cli.console import show
from adaptkit.cli.loading import Additions, open_profiles, open_recognizer
from adaptkit.data import read_corpus, write_trn
from adaptkit.errors import InputError
from adaptkit.files import atomic_file
from adaptkit.recognition import Hypothesis

if TYPE_CHECKING:
    from adaptkit.adaptation import Adaptation

logger = logging.getLogger(__name__)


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
) -> dict[str, float]:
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
    recognizer = open_recognizer(model, lexicon, grammar, encoding, allow, device, additions)
    chosen = {name: value for name, value in weights.items() if value is not None}
    recognizer.weights, recognizer.beam = recognizer.weights.replace(**chosen), beam
    recognizer.max_tokens = max_tokens
    corpus, known = read_corpus(data, need_text=False, encoding=encoding), open_profiles(profiles)
    if nbest is not None:
        _write_lists(out.with_suffix(".nbest.jsonl"), recognizer.nbest(corpus, nbest, known))
    if method is None:
        hypotheses = recognizer.recognize(corpus, known)
    else:
        hypotheses = method.recognize(recognizer, corpus, known)
    write_trn(out, hypotheses)
    if not any(hypothesis.found for hypothesis in hypotheses.values()):
        raise InputError(f"No utterance in {data} fits the grammar, so {out} has no words.")
    show(f"Wrote {len(hypotheses)} utterance(s) to {out}.")
    return {"words": sum(map(len, hypotheses.values()))}


def _write_lists(path: Path, lists: Mapping[str, Sequence[Hypothesis]]) -> None:
    with atomic_file(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        for name, hypotheses in lists.items():
            for rank, hypothesis in enumerate(hypotheses, 1):
                row = {"id": name, "rank": rank, "text": str(hypothesis), "score": hypothesis.score}
                print(json.dumps(row, ensure_ascii=False), file=file)
