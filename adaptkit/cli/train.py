"""``adaptkit train``."""

import logging
from collections import Counter
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

from adaptkit import processes, training
from adaptkit.cli.calibrate import calibrate
from adaptkit.cli.console import show
from adaptkit.cli.drafts import apart, labelled
from adaptkit.cli.loading import DataSettings, ModelSettings, WordSettings
from adaptkit.cli.sharing import own_share
from adaptkit.data import Corpus, read_corpus
from adaptkit.data.formats.entries import some
from adaptkit.devices import reuse_freed_memory
from adaptkit.errors import InputError
from adaptkit.files import expand_home
from adaptkit.models import AcousticModel
from adaptkit.recognition import Recognizer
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
    ratings: Sequence[str] | str | None = None,
) -> dict[str, float]:
    # Hours of training should not start on other data than was meant, so every file must be read.
    corpus = read_corpus(
        data.data, need_text=model.draft is None, encoding=data.encoding, speaker=data.speaker
    )
    if ratings:
        tables = [
            expand_home(name) for name in ([ratings] if isinstance(ratings, str) else ratings)
        ]
        return calibrate(model, words, corpus, tables, out, seed)
    start = model.open() if model.model else None
    if model.draft:
        corpus = _with_drafts(corpus, model, start)
    if words.lexicon is None and model.model is None:
        _warn_of_rare_words(corpus)
    reuse_freed_memory()
    trained = training.train(
        corpus,
        words.read_lexicon(),
        recipe,
        model=start,
        out=out,
        grammar=words.read_grammar(),
        held_out=held_out,
        skip_unknown=words.skip_unknown,
        guess_unknown=words.guess_unknown or bool(model.draft and (start or words.lexicon)),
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


def _with_drafts(corpus: Corpus, model: ModelSettings, start: AcousticModel | None) -> Corpus:
    processes.join(model.device)
    written, bare = apart(corpus)
    sentences, _ = labelled(model, Recognizer(start) if start else None, own_share(bare, False))
    # A run resumes only on the same corpus, however many processes share it.
    every = sorted(chain(*processes.from_all(sentences)), key=lambda utterance: utterance.id)
    if not (written or every):
        raise InputError("No draft can be trusted. Check language=, or try a larger Whisper.")
    return written + every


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
