"""Error rates, their confidence intervals, tables and the HTML report."""

from adaptkit.evaluation.bootstrap import Comparison, Estimate, compare, confidence_interval
from adaptkit.evaluation.report import write_report
from adaptkit.evaluation.scoring import Score, pool, score
from adaptkit.evaluation.tables import comparison_table, score_table

__all__ = [
    "Comparison",
    "Estimate",
    "Score",
    "compare",
    "comparison_table",
    "confidence_interval",
    "pool",
    "score",
    "score_table",
    "write_report",
]
