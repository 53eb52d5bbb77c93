"""Checks of the arguments of the probability bounds. Each message names the key."""

import numpy as np

from pipeline.errors import InputError

MAX_COUNT = 2**53
"""Past this a float cannot tell one sample size from the next."""


def is_number(value: object) -> bool:
    """Whether `value` is a real number; a bool is not."""
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def probability(key: str, value: float) -> float:
    """`value` as a float in the open interval (0, 1)."""
    if not (is_number(value) and 0 < value < 1):
        raise InputError(f"{key} must be a number strictly between 0 and 1, not {value!r}.")
    return float(value)


def integer(key: str, value: int, least: int, most: int = MAX_COUNT) -> int:
    """`value` as a Python int in [least, most]."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{key} must be an integer of at least {least}, not {value!r}.")
    if value > most:
        raise InputError(f"{key} must be at most {most}, not {value}.")
    return int(value)
