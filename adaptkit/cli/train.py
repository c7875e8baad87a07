"""``adaptkit train``."""

import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from adaptkit import processes, training
from adaptkit.cli.console import show
from adaptkit.cli.loading import open_model
from adaptkit.data import Corpus, read_corpus
from adaptkit.data.formats.entries import some
from adaptkit.language import read_grammar, read_lexicon
from adaptkit.text import fold
from adaptkit.training.metrics import read_metrics

logger = logging.getLogger(__name__)

_FEW_EXAMPLES = 3


def train(
    data: Path,
    out: Path,
    recipe: training.Recipe,
    lexicon: Path | None,
    grammar: Path | None,
    skip_unknown: bool,
    encoding: str | None,
    device: str,
    seed: int,
    guess_unknown: bool = False,
    extra_lexicon: Path | None = None,
    model: Path | None = None,
    allow: Sequence[str] = (),
    held_out: Sequence[str] | None = None,
    batch_frames: int | None = None,
    deterministic: bool = False,
) -> dict[str, float]:
    corpus = read_corpus(data, encoding=encoding)
    if lexicon is None and model is None:
        _warn_of_rare_words(corpus)
    trained = training.train(
        corpus,
        None if lexicon is None else read_lexicon(lexicon, encoding),
        recipe,
        model=None if model is None else open_model(model, allow),
        out=out,
        grammar=None if grammar is None else read_grammar(grammar, encoding),
        held_out=held_out,
        skip_unknown=skip_unknown,
        guess_unknown=guess_unknown,
        extra_lexicon=extra_lexicon,
        encoding=encoding,
        device=device,
        seed=seed,
        batch_frames=batch_frames,
        deterministic=deterministic,
    )
    if processes.rank():
        return {}
    show(f"Saved {out}: {len(trained.lexicon)} words, {trained.units.num_columns} states.")
    rates = [row["wer"] for row in read_metrics(out) if row["stage"] == "weights"]
    if not rates:
        return {}
    show(f"Word error on the speech that was held out for tuning: {rates[-1]:.1f}%.")
    return {"held_out_wer": rates[-1]}


def _warn_of_rare_words(corpus: Corpus) -> None:
    counts = Counter(fold(word) for utterance in corpus for word in utterance.words or ())
    if rare := sorted(word for word, count in counts.items() if count < _FEW_EXAMPLES):
        logger.warning(
            "%d of %d words are said fewer than %d times, too few for a model of their own: %s. "
            "Check their spelling, record more, or give lexicon=FILE so that words share phones.",
            len(rare),
            len(counts),
            _FEW_EXAMPLES,
            some(rare),
        )
