"""``adaptkit score``."""

import json
from pathlib import Path

from adaptkit import evaluation
from adaptkit.cli.backups import replacing
from adaptkit.cli.console import show
from adaptkit.cli.outputs import refuse_inputs
from adaptkit.data import read_transcripts
from adaptkit.evaluation import Score
from adaptkit.files import atomic_file


def score(
    ref: Path, hyp: Path, baseline: Path | None, out: Path | None, encoding: str | None
) -> dict[str, float]:
    reference = read_transcripts(ref, encoding)
    system = evaluation.score(reference, read_transcripts(hyp, encoding))
    other = evaluation.score(reference, read_transcripts(baseline, encoding)) if baseline else None
    refuse_inputs([out] if out else ())
    present(system, other, ("baseline", "hyp"), out)
    return {"wer": system.wer, "ser": system.ser}


def present(
    system: Score, baseline: Score | None, names: tuple[str, str], out: Path | None
) -> None:
    """Print a score, and its comparison with a baseline, and write the same as JSON."""
    figures = system.to_dict()
    if baseline is None:
        show(evaluation.score_table(system))
    else:
        comparison = evaluation.compare(baseline, system)
        show(f"Errors ({names[1]}):", evaluation.score_table(system), "")
        show(evaluation.comparison_table(comparison, names), "", comparison)
        figures |= {name: value for name, value in comparison.to_dict().items() if name != "system"}
    if out is not None:
        with replacing(out), atomic_file(out) as temporary:
            temporary.write_text(json.dumps(figures, ensure_ascii=False, indent=1) + "\n", "utf-8")
