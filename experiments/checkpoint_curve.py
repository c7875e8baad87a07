"""Word error against the seconds of transcribed speech that a checkpoint is adapted on.

python -m experiments.checkpoint_curve -m speechocean=speechocean762 seconds=0,4,12,40

Each job draws the picture again, from all the points that there are so far.
"""

import json
import logging
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from adaptkit.adaptation import Auto
from experiments.checkpoint_adaptation import SYSTEMS, Trial
from experiments.study import Study, launch
from experiments.voices import VoiceSettings

TITLES = {
    "speechocean": "Children and learners (speechocean762)",
    "fsdd": "Digits at 8 kHz (FSDD), unlike the prior's speech",
}


@dataclass
class CurveSettings(VoiceSettings):
    """Attributes:
    seconds: Of audio to enrol on, pauses included. 0 is all that a speaker has.
    """

    seconds: float = 0


def plot(points: list[dict]) -> Figure:
    corpora = [name for name in TITLES if any(point["corpus"] == name for point in points)]
    figure = Figure(figsize=(4.6 * len(corpora), 3.6), layout="constrained")
    for name, axes in zip(corpora, figure.subplots(1, len(corpora), squeeze=False)[0], strict=True):
        own = sorted((p for p in points if p["corpus"] == name), key=lambda p: p["seconds"])
        seconds = [point["seconds"] for point in own]
        axes.axhline(own[0]["unadapted"], color="grey", linestyle=":", label="Unadapted")
        axes.axhline(own[0]["prior"], color="tab:blue", linestyle="--", label="The prior alone")
        axes.plot(seconds, [p["wer"] for p in own], "o-", color="black", label="Own profile")
        axes.set(xscale="log", ylim=(0, None), ylabel="Word error rate (%)")
        axes.set_xlabel("Seconds of transcribed audio")
        axes.set_xticks(seconds, [f"{value:.0f}" for value in seconds])
        axes.set_title(TITLES[name], loc="left", fontsize="medium")
        axes.minorticks_off()
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].legend(loc="lower left", frameon=False)
    return figure


def experiment(study: Study[CurveSettings]) -> float:
    logging.getLogger("adaptkit").setLevel(logging.ERROR)
    settings, trial = study.settings, Trial(study)
    if seconds := settings.seconds:
        own = trial.score(f"{seconds:g}s", lambda at, v: at.enrolled(v, Auto(), v.first(seconds)))
    else:
        own = trial.score("own", SYSTEMS["own"])
    lengths = [(v.first(seconds) if seconds else v.enrolment).seconds for v in trial.voices]
    point = {"corpus": settings.corpus, "seconds": sum(lengths) / len(lengths), "wer": own.wer}
    point |= {name: trial.score(name, SYSTEMS[name]).wer for name in ("unadapted", "prior")}
    print(point)
    folder = Path(settings.out, "checkpoint_curve")
    (folder / f"{settings.corpus}-{seconds:g}.json").write_text(json.dumps(point) + "\n")
    points = [json.loads(path.read_text()) for path in folder.glob("*.json")]
    plot(points).savefig(folder / "checkpoint-curve.png", dpi=100)
    return own.wer


if __name__ == "__main__":
    launch("checkpoint_curve", CurveSettings, experiment)
