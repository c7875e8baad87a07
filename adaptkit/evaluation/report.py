"""One HTML file that shows what adaptation did."""

import base64
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from adaptkit.data import Interval, Utterance
from adaptkit.evaluation.bootstrap import Comparison, Estimate, compare, confidence_interval
from adaptkit.evaluation.scoring import Score
from adaptkit.evaluation.tables import Table, comparison_table, confusion_table, score_table
from adaptkit.files import atomic_file
from adaptkit.text import fold

_WORST_UTTERANCES = 10
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff; max-width: 56rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem } h2 { font-size: 1.15rem; margin-top: 2.2rem }
img { width: 100%; min-width: 36rem } .wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .6rem 0 }
th, td { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #e1e5ea }
.label { text-align: left; unicode-bidi: plaintext } tfoot { font-weight: 600 }
.figures { display: flex; flex-wrap: wrap; gap: .8rem }
.figures div { flex: 1 1 11rem; padding: .7rem 1rem; background: #f2f5f8; border-radius: 6px }
.figures b { display: block; font-size: 1.7rem } small { color: #556170 }
.warning { padding: .6rem 1rem; background: #fff4d6; border-left: 4px solid #c98a00 }
"""


def write_report(
    path: str | Path,
    before: Score,
    after: Score | None = None,
    *,
    curves: Sequence[Mapping[str, Any]] = (),
    utterance: Utterance | None = None,
    words: Sequence[Interval] = (),
    phones: Sequence[Interval] = (),
    synthetic: bool = False,
    notes: Sequence[str] = (),
    title: str = "adaptkit report",
) -> None:
    """Write a page that needs no other file, no network and no scripts.

    Args:
        before: The score without adaptation.
        after: The score with it, on the same utterances.
        curves: Rows of training metrics: ``stage``, ``step`` and any numbers.
        utterance: Shown as a spectrogram, above its ``words`` and ``phones``.
        synthetic: Warn the reader that the speech is not real.
        notes: Lines of plain text, such as the settings of the run.
    """
    from adaptkit.evaluation import plots

    scores = {"Count": before} if after is None else {"Before": before, "After": after}
    comparison = None if after is None else compare(before, after)
    parts = [f"<h1>{escape(title)}</h1>"]
    if synthetic:
        parts.append(
            '<p class="warning"><b>Synthetic speech.</b> These error rates show that the steps '
            "work. They say nothing about accuracy on real voices.</p>"
        )
    parts.append(_headline(before, comparison))

    bars = plots.speaker_bars(scores if after else {"Unadapted": before})
    parts += ["<h2>Errors by speaker</h2>", _image(bars, "Word error rate by speaker")]
    if len(before.by_speaker()) > plots.MAX_SPEAKERS:
        parts.append(f"<small>The chart shows the {plots.MAX_SPEAKERS} hardest speakers.</small>")
    parts.append(_table(comparison_table(comparison) if comparison else score_table(before)))
    if comparison:
        parts += ["<h2>Kinds of error</h2>", _table(_kinds(scores))]
    if (confusions := confusion_table(scores)).rows:
        parts += ["<h2>Commonest confusions</h2>", _table(confusions)]
    if (worst := _worst(after or before)).rows:
        parts += [f"<h2>Worst utterances{' after adaptation' if after else ''}</h2>", _table(worst)]
    if figure := plots.training_curves(curves):
        parts += ["<h2>Training</h2>", _image(figure, "Training metrics by step")]
    if utterance is not None:
        tiers = {name: tier for name, tier in (("words", words), ("phones", phones)) if tier}
        parts += ["<h2>Alignment</h2>", f"<p>{escape(_caption(utterance, words))}</p>"]
        if utterance.audio.seconds > plots.MAX_SPECTROGRAM_SECONDS:
            parts.append(f"<small>The first {plots.MAX_SPECTROGRAM_SECONDS:g} s.</small>")
        parts.append(_image(plots.spectrogram(utterance, tiers), "Spectrogram and alignment"))
    if notes := [notes] if isinstance(notes, str) else notes:
        parts += ["<h2>Notes</h2><ul>", *(f"<li>{escape(note)}</li>" for note in notes), "</ul>"]

    head = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
    ]
    with atomic_file(path) as temporary:
        temporary.write_text("\n".join([*head, *parts, "</body>\n</html>\n"]), "utf-8", "replace")


def _headline(before: Score, comparison: Comparison | None) -> str:
    if comparison is None:
        figures = {"Word error rate": confidence_interval(before)}
        figures["Sentence error rate"] = confidence_interval(before, "ser")
        verdict = ""
    else:
        figures = {"Word error rate before": confidence_interval(before)}
        figures["Word error rate after"] = confidence_interval(comparison.system)
        if before.errors:
            figures["Errors removed"] = comparison.errors_removed
        verdict = "The change is {} sampling noise. ".format(
            "larger than" if comparison.significant else "within"
        )
    boxes = "".join(
        f"<div>{name}<b>{figure.value:.1f}%</b><small>{_interval(figure)}</small></div>"
        for name, figure in figures.items()
    )
    return (
        f'<div class="figures">{boxes}</div>\n<p>{verdict}Intervals come from resampling the '
        f"{before.sentences} test utterances ({before.words} words).</p>"
    )


def _interval(figure: Estimate) -> str:
    # With no errors every resample agrees, which would look like certainty.
    if figure.low < figure.high:
        return f"95% interval {figure.low:.1f} to {figure.high:.1f}"
    return "Resampling gives no interval"


def _kinds(scores: Mapping[str, Score]) -> Table:
    return Table(
        ["Adaptation", "Substitutions", "Deletions", "Insertions", "Sentence errors", "SER %"],
        [
            [
                name,
                *map(str, (s.substitutions, s.deletions, s.insertions, s.sentence_errors)),
                f"{s.ser:.2f}",
            ]
            for name, s in scores.items()
        ],
    )


def _worst(score: Score) -> Table:
    worst = sorted(score.utterances, key=lambda utterance: -utterance.errors)[:_WORST_UTTERANCES]
    rows = [
        [u.id, _sentence(u.reference), _sentence(u.hypothesis), str(u.errors)]
        for u in worst
        if u.errors
    ]
    return Table(["Utterance", "Said", "Recognised", "Errors"], rows, labels=3)


def _caption(utterance: Utterance, words: Sequence[Interval]) -> str:
    if not utterance.words:
        return f"Utterance {utterance.id}."
    caption = f"Utterance {utterance.id}: “{_sentence(utterance.words)}”."
    if words and [fold(word.label) for word in words] != list(map(fold, utterance.words)):
        caption += " The boxes show what was recognised, which differs."
    return caption


def _sentence(words: Sequence[str], limit: int = 40) -> str:
    return " ".join(words[:limit]) + (" …" if len(words) > limit else "")


def _image(svg: bytes, description: str) -> str:
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    return f'<div class="wide"><img alt="{description}" src="{source}"></div>'


def _table(table: Table) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        openings = [f'<{tag} class="label">'] * table.labels + [f"<{tag}>"] * len(cells)
        inner = (f"{o}{escape(cell)}</{tag}>" for o, cell in zip(openings, cells, strict=False))
        return f"<tr>{''.join(inner)}</tr>\n"

    body = "".join(row(cells, "td") for cells in table.rows)
    foot = f"<tfoot>{row(table.total, 'td')}</tfoot>" if table.total else ""
    return (
        f'<div class="wide"><table><thead>{row(table.header, "th")}</thead>'
        f"<tbody>{body}</tbody>{foot}</table></div>"
    )
