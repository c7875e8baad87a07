"""What assessing one sentence costs."""

import time
from collections.abc import Iterator

from adaptkit import AcousticModel
from adaptkit.assessment import Assessor
from adaptkit.data import AudioArray, Utterance, speechocean
from benchmarks.harness import Bench, Cost, Result, Unavailable, row

_SENTENCES = 100


@row
def assessment(bench: Bench) -> Iterator[Result]:
    """Assessing sentences one at a time with the English model, which is loaded."""
    if bench.speechocean is None:
        raise Unavailable("it needs --speechocean, the folder of speechocean762")
    speech = speechocean(bench.speechocean).test
    first, *rest = (
        Utterance(u.id, AudioArray(u.audio.read(), u.audio.sample_rate), u.speaker, u.words)
        for u in speech[:: len(speech) // (_SENTENCES + 1)][: _SENTENCES + 1]
    )
    assessor = Assessor(AcousticModel.load("english", bench.device))
    assessor.assess([first])
    # Each is timed once, since a second time would find its phones' contexts ready.
    start = time.process_time()
    for utterance in rest:
        assessor.assess([utterance])
    cost, seconds = (
        Cost((time.process_time() - start) / len(rest)),
        sum(u.audio.seconds for u in rest),
    )
    yield Result(f"A sentence of {seconds / len(rest):.1f} s", cost, target=0.15, kind="seconds")
