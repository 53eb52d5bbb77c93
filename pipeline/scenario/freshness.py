"""Whether a table that should be fresh holds copies of the samples that a design has seen."""

import numpy as np
from scipy import special

from pipeline.arrays import Floats

_CHANCE = 1e-5


def copied_rows(seen: Floats, table: Floats) -> int:
    """How many of the table's rows are among those seen, or 0 if chance explains them: coarse values do repeat.

    Take the values that occur just twice in both tables together. If all rows are independent, such a pair has one
    row in each table with a known probability, whatever the distribution. A copy always has.
    Rows are compared in single precision, which survives being saved with fewer digits.
    """
    n, m = len(seen), len(table)
    both = np.vstack([seen, table])
    value = np.unique((both / _powers_of_two(both)).astype(np.float32) + 0.0, axis=0, return_inverse=True)[1].ravel()
    old, new = (np.bincount(part, minlength=value.max() + 1) for part in (value[:n], value[n:]))
    repeated, pairs, split = int(new[old > 0].sum()), int((old + new == 2).sum()), int((old * new == 1).sum())
    unlikely = split > 0 and special.bdtrc(split - 1, pairs, 2 * n * m / ((n + m) * (n + m - 1))) < _CHANCE
    # Small tables have too few pairs for that test.
    plain = np.array_equal(old, new) or (old.max() == 1 and 2 * repeated > min(n, m))
    return repeated if unlikely or (plain and n > 1) else 0


def _powers_of_two(rows: Floats) -> Floats:
    """Each column's size, so that single precision neither overflows nor underflows."""
    sizes: Floats = np.ldexp(1.0, np.frexp(np.abs(rows).max(axis=0))[1])
    return sizes
