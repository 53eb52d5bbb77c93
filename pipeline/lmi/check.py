"""The check that decides whether a certificate counts. It shares no code with any solver.

A block passes only if it is positive definite in exact arithmetic. With u the unit roundoff:

1. An entry is a sum of k products of three floats. Its computed value is off by at most (k + 2)·u times the
   sum of the products' magnitudes, to first order. We allow (k + 8)·u, which covers the higher orders and up to
   five more roundings in a product's factors, such as that of γ² computed from γ.
2. Rows and columns are scaled by powers of two, which is exact, to bring the diagonal into [1/2, 2).
3. A symmetric error bounded entrywise by E is bounded, as a matrix, by the diagonal of E's row sums.
4. If Cholesky's method runs to its end on a d × d matrix A, then A + Δ ⪰ 0 for some Δ with
   |Δ_ij| ≤ (d + 1)·u·sqrt(A_ii·A_jj) to first order (Demmel's bound), and so ‖Δ‖ ≤ 2·d·(d + 1)·u.

The bounds of 3 and 4 are taken off the diagonal, with room for their own rounding and for underflow, and the
block passes if Cholesky's method then still succeeds.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import sparse

from pipeline.arrays import Bools, Floats, Ints
from pipeline.lmi.family import Family, Tensor, with_ones

ROUNDOFF = 2.0**-53
#: An equality cannot hold exactly in floating point. It passes at this residual, relative to its terms.
EQUALITY_TOLERANCE = 1e-9
#: A search asks for this much room, so that what it accepts passes again when the result has been written in
#: other terms, or is rechecked on another machine.
ROOM = 4.0
_TERMS_IN_CACHE = 2**17


class Check:
    """The check of one family, with its error bounds taken ``room`` times over. Any room ≥ 1 is a proof."""

    def __init__(self, family: Family, room: float) -> None:
        self._family, self._room = family, room
        self._blocks, self._equalities = _Evaluator(family.blocks), _Evaluator(family.equalities)
        self._groups = list(_blocks_by_size(family))

    @staticmethod
    @lru_cache(maxsize=16)
    def of(family: Family, room: float = ROOM) -> "Check":
        return Check(family, room)

    def __call__(self, theta: Floats, certificates: Floats, values: Floats) -> Bools:
        """For each sample, whether its certificate (N, n_ξ) proves θ at its parameter values (N, n_p)."""
        passed = np.empty(len(values), dtype=bool)
        batch = max(32, _TERMS_IN_CACHE // len(self._family.blocks.row))
        with np.errstate(all="ignore"):
            for first in range(0, len(values), batch):
                rows = slice(first, first + batch)
                x = np.ascontiguousarray(self._family.points(theta, certificates[rows]).T)
                passed[rows] = self._holds(x, np.ascontiguousarray(with_ones(values[rows]).T))
        return passed

    def _holds(self, x: Floats, p: Floats) -> Bools:
        entries, magnitudes = self._blocks(x, p)
        errors = self._blocks.rounding(magnitudes)
        good = np.asarray(np.isfinite(x).all(axis=0))
        for group in self._groups:
            good &= _positive_definite(entries[group], errors[group], self._room).all(axis=0)
        if self._family.equalities.n_rows:
            good &= _balanced(self._equalities, x, p)
        return good


class _Evaluator:
    """A tensor's rows, and the sums of their terms' magnitudes, with the sample as the last axis."""

    def __init__(self, tensor: Tensor) -> None:
        pairs, term = np.unique(np.stack([tensor.variable, tensor.parameter]), axis=1, return_inverse=True)
        self.variable, self.parameter = pairs
        shape = (tensor.n_rows, len(self.variable))
        self.weights = sparse.csr_array((tensor.weight, (tensor.row, term.ravel())), shape)
        self.magnitudes = abs(self.weights)
        count = np.bincount(tensor.row, minlength=tensor.n_rows)
        self.relative = ((count + 8) * ROUNDOFF)[:, None]
        self.underflow = (np.finfo(float).tiny * (count + self.magnitudes.sum(axis=1)))[:, None]

    def __call__(self, x: Floats, p: Floats) -> tuple[Floats, Floats]:
        products = x[self.variable]
        products *= p[self.parameter]
        entries = self.weights @ products
        return entries, self.magnitudes @ np.abs(products, out=products)

    def rounding(self, magnitudes: Floats) -> Floats:
        bound: Floats = self.relative * magnitudes + self.underflow
        return bound


def _blocks_by_size(family: Family) -> Iterator[Ints]:
    """For each block size d, the rows that fill its blocks: (d, d, number of such blocks)."""
    sizes = np.array(family.sizes)
    for d in np.unique(sizes):
        i, j = np.indices((d, d))
        high, low = np.maximum(i, j), np.minimum(i, j)
        yield (high * (high + 1) // 2 + low)[:, :, None] + family.starts[:-1][sizes == d]


def _positive_definite(matrices: Floats, errors: Floats, room: float) -> Bools:
    """Whether every matrix within ``errors`` of ``matrices`` (d, d, ...) is definite. Overwrites both."""
    d = len(matrices)
    k = np.arange(d)
    scale = np.ldexp(1.0, -(np.frexp(matrices[k, k])[1] // 2))
    matrices *= scale[:, None]
    matrices *= scale
    errors *= scale
    matrices[k, k] -= room * (1.01 * scale * errors.sum(axis=1) + 2.1 * (d + 1) * (d + 2) * ROUNDOFF)
    good = np.asarray(np.isfinite(matrices[k, k]).all(axis=0))
    for j in range(d):
        column = matrices[j:, j]
        column -= np.einsum("ik...,k...->i...", matrices[j:, :j], matrices[j, :j])
        good &= column[0] > 0
        column /= np.sqrt(column[0])
    return good


def _balanced(equalities: _Evaluator, x: Floats, p: Floats) -> Bools:
    residuals, magnitudes = equalities(x, p)
    # A row such as y = 0 has no term to compare with; it is held to the rounding of the equalities' largest variable.
    largest = np.zeros_like(x)
    largest[:-1] = np.abs(x[equalities.variable[equalities.variable < len(x) - 1]]).max(axis=0, initial=0)
    _, reach = equalities(largest, p)
    return np.asarray((np.abs(residuals) <= EQUALITY_TOLERANCE * magnitudes + 100 * ROUNDOFF * reach).all(axis=0))
