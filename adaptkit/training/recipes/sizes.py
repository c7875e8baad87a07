"""The settings that follow from the amount of training speech, unless the user gives them.

With little speech a model needs few features, broad Gaussians and contexts that stay within words.
With more, all of that only holds it back.
"""

import math
from dataclasses import replace
from typing import Any, TypeVar

Settings = TypeVar("Settings")

_AMPLE_SECONDS = 3600
_WIDEBAND_RATE = 16000


def is_ample(seconds: float) -> bool:
    return seconds >= _AMPLE_SECONDS


def front_end_settings(seconds: float, sample_rate: int, given: dict[str, Any]) -> dict[str, Any]:
    """The front end's arguments: those ``given``, and others where its defaults would not suit."""
    settings: dict[str, Any] = {} if given.get("energy") == "raw" else {"level": "local"}
    if not is_ample(seconds):
        return settings | given
    settings |= {"floor_db": 70.0, "normalization": "mean_variance"}
    sized = given.keys() & {"num_filters", "num_cepstra"} or given.get("kind", "mfcc") != "mfcc"
    if sample_rate >= _WIDEBAND_RATE and not sized:
        settings |= {"num_filters": 32, "num_cepstra": 16}
    return settings | given


def phone_states(hop_seconds: float) -> int:
    """So many that a phone may be as short as about 40 ms."""
    return min(max(round(0.04 / hop_seconds), 1), 3)


def frames_per_gaussian(seconds: float) -> float:
    """Past the first two hours, the Gaussians multiply as the square root of the speech does."""
    return 50.0 * math.sqrt(max(seconds / 7200, 1))


def network_settings(seconds: float) -> dict[str, Any]:
    """Those arguments of ``TimeDelayNetwork`` whose defaults would not suit."""
    if not is_ample(seconds):
        return {}
    return {"hidden": 256, "delays": (1, 1, 1, 2, 2, 3), "channels": 32, "bottleneck": 96}


def filter_bank_settings(sample_rate: int) -> dict[str, Any]:
    """A network's own front end. Its look-ahead is short enough for live audio."""
    filters = 39 if sample_rate >= _WIDEBAND_RATE else 27
    settings = {"kind": "fbank", "num_filters": filters, "deltas": 0, "floor_db": 70.0}
    return settings | {"level": "local", "look_ahead_seconds": 0.5}


def speaker_dimensions(speakers: int) -> int:
    return min(max(round(4 * math.sqrt(speakers)), 8), 128)


def batch_shape(seconds: float, share: float) -> tuple[int, float]:
    """A network's rows and their seconds, for a corpus of which this process has ``share`` s."""
    if is_ample(seconds):
        return 24, 1.8
    return min(max(round(share / 1.2 / 100), 4), 64), 1.2  # About 100 batches an epoch.


def filled(settings: Settings, **values: Any) -> Settings:
    """A dataclass with these values in place of its ``None``."""
    unset = {name: value for name, value in values.items() if getattr(settings, name) is None}
    return replace(settings, **unset) if unset else settings  # type: ignore[type-var]
