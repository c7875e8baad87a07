"""``adaptkit lm``."""

from pathlib import Path

from adaptkit.cli.backups import replacing
from adaptkit.cli.console import show
from adaptkit.language import estimate_arpa, read_lexicon


def lm(
    data: Path, out: Path, order: int, prune: float, lexicon: Path | None, encoding: str | None
) -> dict[str, float]:
    words = None if lexicon is None else read_lexicon(lexicon, encoding)
    with replacing(out):
        made = estimate_arpa(data, out, order, prune=prune, lexicon=words, encoding=encoding)
    sizes = ", ".join(f"{count:,} {n}-grams" for n, count in enumerate(made.ngrams, 1))
    show(f"Saved {out}: {sizes}, from {made.words:,} words in {made.sentences:,} line(s).")
    if made.perplexity is None:
        return {}
    show(
        f"Held-out perplexity: {made.perplexity:.2f}, leaving out the {made.unknown_words:,} of "
        f"{made.held_out_words:,} held-out words that were unknown "
        f"({made.unknown_words / made.held_out_words:.1%})."
    )
    return {"perplexity": made.perplexity, "ngrams": sum(made.ngrams)}
