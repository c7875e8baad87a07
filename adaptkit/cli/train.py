"""``adaptkit train``."""

from pathlib import Path

from adaptkit import training
from adaptkit.cli.console import show
from adaptkit.data import read_corpus
from adaptkit.language import read_grammar, read_lexicon
from adaptkit.training import processes
from adaptkit.training.metrics import read_metrics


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
) -> dict[str, float]:
    model = training.train(
        read_corpus(data, encoding=encoding),
        None if lexicon is None else read_lexicon(lexicon, encoding),
        recipe,
        out=out,
        grammar=None if grammar is None else read_grammar(grammar, encoding),
        skip_unknown=skip_unknown,
        device=device,
        seed=seed,
    )
    if processes.rank():
        return {}
    show(f"Saved {out}: {len(model.lexicon)} words, {model.units.num_columns} states.")
    rates = [row["wer"] for row in read_metrics(out) if row["stage"] == "weights"]
    if not rates:
        return {}
    show(f"Word error on the speech that was held out for tuning: {rates[-1]:.1f}%.")
    return {"held_out_wer": rates[-1]}
