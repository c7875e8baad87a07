"""``adaptkit train``."""

import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from adaptkit import processes, training
from adaptkit.cli.console import show
from adaptkit.cli.loading import DataSettings, ModelSettings, WordSettings
from adaptkit.data import Corpus, read_corpus
from adaptkit.data.formats.entries import some
from adaptkit.devices import reuse_freed_memory
from adaptkit.text import fold
from adaptkit.training.metrics import read_metrics

logger = logging.getLogger(__name__)

_FEW_EXAMPLES = 3


def train(
    model: ModelSettings,
    words: WordSettings,
    data: DataSettings,
    out: Path,
    recipe: training.Recipe,
    seed: int,
    held_out: Sequence[str] | None = None,
    batch_frames: int | None = None,
    deterministic: bool = False,
) -> dict[str, float]:
    # Hours of training should not start on other data than was meant, so every file must be read.
    corpus = read_corpus(data.data, encoding=data.encoding, speaker=data.speaker)
    if words.lexicon is None and model.model is None:
        _warn_of_rare_words(corpus)
    reuse_freed_memory()
    trained = training.train(
        corpus,
        words.read_lexicon(),
        recipe,
        model=model.open() if model.model else None,
        out=out,
        grammar=words.read_grammar(),
        held_out=held_out,
        skip_unknown=words.skip_unknown,
        guess_unknown=words.guess_unknown,
        extra_lexicon=words.extra_lexicon,
        encoding=words.encoding,
        device=model.device,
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
