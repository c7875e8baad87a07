"""Join recordings at one level into a 16 kHz file for the studies' ``noise/`` folder.

python -m experiments.noise corpora/noise/rain.flac ESC-10/*Rain*/*.ogg
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile

from adaptkit import InputError
from adaptkit.data.sound.audio import AudioFile, resample

RATE, SECONDS = 16000, 60


def join(paths: Sequence[Path], out: Path) -> None:
    """Write the first minute of the recordings, each scaled to the same power."""
    parts = []
    for path in paths:
        audio = AudioFile(path)
        samples = resample(audio.read(), audio.sample_rate, RATE)
        if not samples.std():
            raise InputError(f"{path} is silent. Leave it out.")
        parts.append((samples - samples.mean()) / samples.std())
    whole = np.concatenate(parts)[: SECONDS * RATE]
    out.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(out, 0.9 * whole / np.abs(whole).max(), RATE)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("recordings", type=Path, nargs="+")
    arguments = parser.parse_args()
    join(arguments.recordings, arguments.out)
