"""Checks of numeric settings, whose errors name the setting."""

import math

from adaptkit.errors import InputError


def check_number(name: str, value: float, zero: bool = False) -> float:
    """The value, if it is finite and positive, or 0 where ``zero`` allows that."""
    if not isinstance(value, int | float) or not (0 < value < math.inf or (zero and value == 0)):
        wanted = "0 or more" if zero else "above 0"
        raise InputError(f"{name} must be a number {wanted}, not {value!r}.")
    return value


def check_count(name: str, value: int, least: int = 1) -> int:
    """The value, if it is a whole number of at least ``least``."""
    if not isinstance(value, int) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return value
