"""``adaptkit assess``."""

from collections import Counter
from pathlib import Path
from statistics import fmean

from adaptkit import processes
from adaptkit.assessment import Assessor
from adaptkit.assessment.page import write_page
from adaptkit.assessment.results import write_assessments
from adaptkit.cli.console import show
from adaptkit.cli.loading import DataSettings, ModelSettings, WordSettings
from adaptkit.cli.outputs import refuse_inputs
from adaptkit.cli.sharing import collected, own_share
from adaptkit.cli.timed_files import guesses_beside
from adaptkit.errors import InputError

_PAGES = (".html", ".htm")


def assess(
    model: ModelSettings,
    words: WordSettings,
    data: DataSettings,
    out: Path,
    calibration: Path | None = None,
) -> dict[str, float]:
    if out.suffix.lower() not in (".jsonl", *_PAGES):
        raise InputError(f"{out} must end in .jsonl for data, or in .html for a page.")
    speech = data.read(need_text=True)
    corpus, assessor = speech.corpus, Assessor(model.open(), calibration)
    assessor.recognizer = words.recognizer(assessor.recognizer.model, guesses_beside(out), corpus)
    refuse_inputs([out], corpus)
    results = assessor.assess(own_share(corpus, False), speech.profiles)
    results = collected(results, [utterance.id for utterance in corpus])
    if processes.rank():
        return {}
    if out.suffix.lower() in _PAGES:
        write_page(out, corpus, results)
    else:
        write_assessments(out, results)
    counts = Counter(word.status for result in results.values() for word in result.words)
    mean = fmean(result.score for result in results.values())
    show(f"Words: {', '.join(f'{count} {status}' for status, count in counts.most_common())}.")
    show(f"The mean score of {len(results)} reading(s) is {mean:.2f}. Wrote {out}.")
    speech.report_failures()
    return {"score": mean}
