"""``adaptkit lm``."""

from pathlib import Path

from adaptkit.cli.backups import replacing
from adaptkit.cli.console import show
from adaptkit.language import estimate_arpa, read_lexicon


def lm(
    data: Path,
    out: Path,
    order: int,
    prune: float,
    lexicon: Path | None,
    encoding: str | None,
    base: Path | None = None,
    extra_lexicon: Path | None = None,
) -> dict[str, float]:
    words, extra = (
        read_lexicon(path, encoding) if path else None for path in (lexicon, extra_lexicon)
    )
    words = words.updated(extra) if words and extra else words
    with replacing(out):
        made = estimate_arpa(
            data,
            out,
            order,
            prune=prune,
            lexicon=words,
            encoding=encoding,
            base=base,
            extra_words=extra or (),
        )
    sizes = ", ".join(f"{count:,} {n}-grams" for n, count in enumerate(made.ngrams, 1))
    show(f"Saved {out}: {sizes}, from {made.words:,} words in {made.sentences:,} line(s).")
    if made.weight is not None:
        show(f"The text has the weight {made.weight:.3f}, and {base} the rest.")
    elif not made.is_telling:
        show(
            "So little text suits only speech that keeps to it. For other speech, add base=english."
        )
    if made.perplexity is None:
        return {}
    if made.is_telling:
        beside = f" ({made.base_perplexity:.2f} under {base} alone)" if made.base_perplexity else ""
        show(
            f"Held-out perplexity: {made.perplexity:.2f}{beside}, leaving out the "
            f"{made.unknown_words:,} of {made.held_out_words:,} held-out words that were unknown "
            f"({made.unknown_words / made.held_out_words:.1%})."
        )
    return {"perplexity": made.perplexity, "ngrams": sum(made.ngrams)}
