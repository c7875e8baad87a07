"""The cheapest pruning that keeps a word error rate, sought in the same way for every decoder."""

from collections.abc import Callable
from typing import NamedTuple

# Beams narrow from the wide one in steps of 7%. The search starts some way down, where it is cheap.
_RATIO, _FIRST_STEP, _LAST_STEP = 0.93, 4, 14
_FEWEST_TOKENS = 100


class Setting(NamedTuple):
    beam: float
    tokens: int


class Trial(NamedTuple):
    """One pass over the speech, with each utterance's score."""

    seconds: float
    wer: float
    scores: list[float]


def cheapest(trial: Callable[[Setting], Trial], wide: Setting, most_wer: float) -> Setting:
    """Find the narrowest beam, then halve the tokens while that beam or the next wider will do.

    Args:
        trial: It is asked for some settings again, so it should be cached.
        wide: The widest setting, which must keep the rate.
        most_wer: The highest rate that is allowed.
    """

    def at(step: int, tokens: int = wide.tokens) -> Setting:
        return Setting(wide.beam * _RATIO**step, tokens)

    def good(setting: Setting) -> bool:
        return trial(setting).wer <= most_wer

    step = next(step for step in range(_FIRST_STEP, -1, -1) if good(at(step)))
    while step < _LAST_STEP and good(at(step + 1)):
        step += 1
    found = [at(step)]
    while (tokens := found[-1].tokens // 2) >= _FEWEST_TOKENS:
        if (kept := next(filter(good, [at(step, tokens), at(step - 1, tokens)]), None)) is None:
            break
        found.append(kept)
    return min(found, key=lambda setting: trial(setting).seconds)
