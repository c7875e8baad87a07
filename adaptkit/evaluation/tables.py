"""Tables of scores, for the terminal, for logs and for the report."""

import io
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from adaptkit.evaluation.bootstrap import Comparison
from adaptkit.evaluation.scoring import ALL_SPEAKERS, Score


@dataclass(frozen=True)
class Table:
    """Cells of plain text. ``print`` shows it, and so does a rich console.

    Attributes:
        total: A last row that stands apart.
        labels: How many columns on the left hold words, not numbers.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    total: Sequence[str] | None = None
    labels: int = 1

    def __rich__(self) -> RichTable:
        table = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        # Text, since rich would read a plain string such as "[bold]" as markup.
        for index, heading in enumerate(self.header):
            is_label = index < self.labels
            table.add_column(
                Text(heading), justify="left" if is_label else "right", overflow="fold"
            )
        for row in self.rows:
            table.add_row(*map(Text, row))
        if self.total:
            table.add_row(*map(Text, self.total), style="bold")
        return table

    def __str__(self) -> str:
        output = io.StringIO()
        Console(file=output, width=500, color_system=None, force_jupyter=False).print(self)
        return "\n".join(line.rstrip() for line in output.getvalue().splitlines())


def _speakers(score: Score) -> dict[str, Score]:
    speakers = score.by_speaker()
    return {} if list(speakers) == [ALL_SPEAKERS] else speakers


def score_table(score: Score) -> Table:
    """Errors of each kind, by speaker and overall."""

    def row(name: str, part: Score) -> list[str]:
        counts = (part.sentences, part.words, part.substitutions, part.deletions, part.insertions)
        return [name, *map(str, counts), f"{part.wer:.2f}", f"{part.ser:.2f}"]

    return Table(
        ["Speaker", "Utterances", "Words", "Sub", "Del", "Ins", "WER %", "SER %"],
        [row(name, part) for name, part in _speakers(score).items()],
        row("Overall", score),
    )


def comparison_table(comparison: Comparison, names: tuple[str, str] = ("before", "after")) -> Table:
    """Both systems' word errors, by speaker and overall. ``names`` head their columns."""

    def row(name: str, old: Score, new: Score) -> list[str]:
        counts = (old.words, old.errors, new.errors)
        return [name, *map(str, counts), f"{old.wer:.2f}", f"{new.wer:.2f}"]

    speaker_of = {utterance.id: utterance.speaker for utterance in comparison.baseline.utterances}
    system = Score(
        tuple(replace(u, speaker=speaker_of[u.id]) for u in comparison.system.utterances)
    ).by_speaker()
    return Table(
        ["Speaker", "Words", *(f"{what} {name}" for what in ("Errors", "WER %") for name in names)],
        [row(name, old, system[name]) for name, old in _speakers(comparison.baseline).items()],
        row("Overall", comparison.baseline, comparison.system),
    )


def confusion_table(scores: Mapping[str, Score], limit: int = 15) -> Table:
    """The commonest errors, with a column of counts for each named score."""
    confusions = [score.confusions for score in scores.values()]
    return Table(
        ["Said", "Recognised", *scores],
        [
            [said or "(inserted)", heard or "(deleted)", *(str(c[said, heard]) for c in confusions)]
            for (said, heard), _ in sum(confusions, Counter()).most_common(limit)
        ],
        labels=2,
    )
