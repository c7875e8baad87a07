"""What a checkpoint's profile costs to make, to switch to and to use."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from adaptkit import AcousticModel, Recognizer
from adaptkit.data import speechocean, write_manifest
from adaptkit.models import load_profiles
from benchmarks.harness import Bench, Cost, Disagreement, Result, Unavailable, row
from benchmarks.programs import COMMAND, measured, python
from experiments.pretrained import CHECKPOINT

_ROUNDS = 4
_TRANSFORMERS_ALONE = """
import sys, soundfile, transformers
hear = transformers.pipeline("automatic-speech-recognition", sys.argv[1], device="cpu")
for path in sys.argv[2:]:
    print(hear(soundfile.read(path, dtype="float32")[0])["text"])
"""


@row
def ctc_profile(bench: Bench) -> Iterator[Result]:
    """adaptkit adapt on ten sentences, and recognition with its profile beside that without."""
    if bench.speechocean is None:
        raise Unavailable("it needs --speechocean, the folder of speechocean762")
    speakers = speechocean(bench.speechocean, "dev").test.by_speaker().values()
    speech = sorted(speakers, key=lambda own: own[:10].seconds)[len(speakers) // 2]
    enrolment, test = speech[:10], speech[10:]
    with tempfile.TemporaryDirectory() as folder:
        write_manifest(enrolment, data := Path(folder, "speech.csv"))
        settings = f"model={CHECKPOINT}", f"data={data}", f"out={folder}/profiles"
        cost = measured(COMMAND, "adapt", *settings, f"device={bench.device}")
        work = f"adaptkit adapt on ten sentences of {enrolment.seconds:.0f} s in all"
        yield Result(work, cost, target=60, kind="seconds")
        yield Result("Its memory", cost, "nothing", Cost(bytes=0), 3000, "megabytes")
        size = sum(path.stat().st_size for path in Path(folder, "profiles").iterdir())
        yield Result("Its profile", Cost(bytes=size), "nothing", Cost(bytes=0), 1, "megabytes")

        (profile,) = load_profiles(Path(folder, "profiles")).values()
        plain = Recognizer(AcousticModel.load(CHECKPOINT, bench.device), vad=False)
        adapted = plain.adapted(profile)
        python(COMMAND, "export", settings[0], f"profiles={folder}/profiles", f"out={folder}/own")
        theirs = python(_TRANSFORMERS_ALONE, f"{folder}/own", *(str(u.audio.path) for u in test))
        ours = adapted.recognize(test)
        if [line.split() for line in theirs.splitlines()] != [[*ours[u.id].words] for u in test]:
            raise Disagreement("the words of the profile and of its exported checkpoint differ")

    # They take turns at each sentence, since the machine's pace drifts by more than they differ.
    turns = [[partial(each.recognize, [u]) for each in (adapted, plain)] for u in test]
    seconds = np.array([[[*map(bench.time, pair)] for pair in turns] for _ in range(_ROUNDS)])
    costs = [Cost(total) for total in seconds.min(0).sum(0).tolist()]
    yield Result("Recognising with the profile", costs[0], "without", costs[1], 1.05, "time")

    def switch() -> None:
        """The adapted network is put together when it is first used."""
        emissions = plain.adapted(profile).model.emissions
        emissions.adapter(emissions.network, emissions.shared, emissions.position)

    yield Result("Changing profile", bench.race(switch)[0], kind="seconds")
