"""Which channels of a file an utterance is on, in the spellings that other tools use."""

import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from adaptkit.data.formats.entries import Entry, some
from adaptkit.data.sound.audio import AudioFile, Channels
from adaptkit.errors import InputError

logger = logging.getLogger(__name__)

_NAMED: dict[str, Channels] = {"a": 0, "l": 0, "left": 0, "b": 1, "r": 1, "right": 1}
_NAMED |= dict.fromkeys(("", "all", "average", "both", "mix", "mono", "none", "stereo", "-1"))
_NUMBERS = re.compile(r"[\[(]?\s*\d{1,3}(\.0)?(\s*[,;+ ]\s*\d{1,3}(\.0)?)*\s*[\])]?")


def parse_channels(text: str) -> Channels:
    """Read ``1``, ``B``, ``right``, ``[0, 1]`` or ``average``, or raise ``ValueError``."""
    text = text.strip().lower()
    if text in _NAMED:
        return _NAMED[text]
    if not _NUMBERS.fullmatch(text):
        raise ValueError(text)
    return as_channels([int(number) for number in re.findall(r"(?<![\d.])\d+", text)])


def as_channels(numbers: Sequence[int]) -> Channels:
    return numbers[0] if len(numbers) == 1 else tuple(numbers) or None


def settle_channels(entries: list[Entry]) -> list[Entry]:
    """Decide what only the audio can tell: where a column's numbers start, and a tier's side."""
    numbered = [entry for entry in entries if entry.numbered and entry.channel is not None]
    if numbered and not any(0 in _listed(entry.channel) for entry in numbered):
        # One entry of each file that has the highest number is enough to tell.
        highest = max(max(_listed(entry.channel)) for entry in numbered)
        own = {entry.path: entry for entry in numbered if highest in _listed(entry.channel)}
        if any(_count(entry) == highest for entry in own.values()):
            logger.warning("%s: the channels are taken to count from 1.", numbered[0].origin)
            entries = [
                replace(each, channel=as_channels([n - 1 for n in _listed(each.channel)]))
                if each.numbered
                else each
                for each in entries
            ]
        else:
            logger.warning(
                "%s: channels count from 0, so 1 is the second. If the first is meant, write A.",
                numbered[0].origin,
            )
    sided = {entry.path: entry for entry in entries if entry.side is not None}
    if stereo := [path for path, entry in sided.items() if _count(entry) == 2]:
        logger.warning(
            "%s: the first half of the tiers is taken to be on the left channel, and the rest on "
            "the right. If that is not so, save the recording as mono.",
            some(stereo),
        )
    divided = set(stereo)
    return [replace(e, channel=e.side) if e.path in divided else e for e in entries]


def _listed(channels: Channels) -> tuple[int, ...]:
    return (channels,) if isinstance(channels, int) else channels or ()


def _count(entry: Entry) -> int:
    with suppress(InputError):  # It is reported with the other unusable files.
        return AudioFile(entry.path or "").num_channels
    return 0
