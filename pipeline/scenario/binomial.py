"""Logarithms of binomial probabilities, K ~ Binomial(n, ε), and the bisection that inverts them.

The bounds multiply tails far below the smallest float by coefficients far above the largest,
so they are compared as logarithms. Every function takes 0 < ε < 1.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

ROUNDING = 1e-10
"""A margin on a logarithm that covers its rounding, so that an inverted bound errs on the safe side."""

_UNDERFLOW = 1e-200  # the incomplete beta function loses digits well before it reaches zero
_MAX_FACTORS = 2**20


@lru_cache(maxsize=64)
def log_choose(n: int, k: int) -> float:
    """ln C(n, k)."""
    k = min(k, n - k)
    if k > _MAX_FACTORS:
        return -math.log(n + 1) - float(special.betaln(k + 1, n - k + 1))
    # A difference of log-gammas would lose n·ln(n) ulps, which is all digits that matter at n = 1e12.
    i = np.arange(k, dtype=float)
    return float(np.log((n - i) / (i + 1)).sum())


def log_exactly(k: int, n: int, epsilon: float) -> float:
    """ln P(K = k)."""
    return log_choose(n, k) + k * math.log(epsilon) + (n - k) * math.log1p(-epsilon)


def log_at_most(k: int, n: int, epsilon: float) -> float:
    """ln P(K ≤ k)."""
    if k >= n:
        return 0.0
    tail = float(special.betaincc(k + 1, n - k, epsilon))
    if tail > _UNDERFLOW:
        return math.log(tail)
    log_odds = math.log1p(-epsilon) - math.log(epsilon)
    return log_exactly(k, n, epsilon) + _log_tail_over_term(k, n, log_odds)


def log_more_than(k: int, n: int, epsilon: float) -> float:
    """ln P(K > k)."""
    if k >= n:
        return -math.inf
    tail = float(special.betainc(k + 1, n - k, epsilon))
    if tail > _UNDERFLOW:
        return math.log(tail)
    log_odds = math.log(epsilon) - math.log1p(-epsilon)
    return log_exactly(k + 1, n, epsilon) + _log_tail_over_term(n - k - 1, n, log_odds)


def _log_tail_over_term(k: int, n: int, log_odds: float) -> float:
    """ln[P(K ≤ k) / P(K = k)] for k far below the mean, from P(i − 1)/P(i) = odds·i/(n − i + 1).

    These ratios fall with i, so the first one tells how many terms exceed e⁻⁵⁰.
    """
    if k == 0:
        return 0.0
    decay = -(log_odds + math.log(k / (n - k + 1)))
    i = k - np.arange(min(k, math.ceil(50 / decay)), dtype=float)
    return math.log1p(np.exp(np.cumsum(log_odds + np.log(i / (n - i + 1)))).sum())


def boundary(holds: Callable[[float], bool], true_end: float, false_end: float) -> float:
    """The point nearest to `false_end` at which `holds` is still true, by bisection.

    `holds` must change once between the two ends, which are never evaluated.
    """
    for _ in range(160):
        middle = (true_end + false_end) / 2
        if middle in (true_end, false_end):
            break
        if holds(middle):
            true_end = middle
        else:
            false_end = middle
    return true_end
