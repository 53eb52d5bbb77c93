"""Scalings that make a problem look the same whatever the user's units and coordinates."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from pipeline.arrays import Floats
from pipeline.lmi.family import Family, with_ones

_REWEIGHTINGS = 4


@dataclass(frozen=True, eq=False)
class Anchor:
    """A point x = [ξ, θ, 1] and, for each block, a matrix G such that G·F·Gᵀ is of order one near it."""

    x: Floats
    factors: tuple[Floats, ...]

    @property
    def flat(self) -> Floats:
        return np.concatenate([g.ravel() for g in self.factors])


def cold_anchor(family: Family, values: Floats) -> Anchor:
    """The origin, with diagonal factors that bring the coefficients' magnitudes closest to 1.

    This is a least-squares fit of logarithms, in which each variable gets a scale of its own too. Rescaling a
    state shifts the fit by exactly that much, so the solver then sees the same problem. Entries that stay far
    below the others, such as rounding noise, are given less weight.
    """
    tensor, sizes = family.blocks, np.array(family.sizes)
    pairs, pair = np.unique(np.stack([tensor.variable, tensor.row]), axis=1, return_inverse=True)
    weights = sparse.csr_array((tensor.weight, (pair.ravel(), tensor.parameter)), (pairs.shape[1], values.shape[1] + 1))
    magnitude = np.abs(weights @ with_ones(values).T).mean(axis=1)
    variable, row = pairs[:, magnitude > 0]
    logs = np.log(magnitude[magnitude > 0])

    block, i, j = family.places[:, row]
    first_line, lines = (np.cumsum(sizes) - sizes)[block], int(sizes.sum())
    equation, unknown = (
        np.tile(np.arange(len(row)), 3),
        np.concatenate([first_line + i, first_line + j, lines + variable]),
    )
    shape = (len(row), lines + family.n_variables + 1)
    incidence = sparse.csr_array((np.ones(len(unknown)), (equation, unknown)), shape)[:, :-1]  # The 1 stays 1.
    # A bound such as x ≥ 1e-12 says little about the size of x, so it counts only where nothing else does.
    prior = np.where((sizes[block] == 1) & (variable == family.n_variables), 1e-3, 1.0)
    trust, fit = prior, np.zeros(shape[1] - 1)
    for _ in range(_REWEIGHTINGS):
        normal = (incidence.T @ (incidence * trust[:, None])).toarray() + 1e-9 * np.eye(len(fit))
        fit = linalg.cho_solve(linalg.cho_factor(normal), -incidence.T @ (trust * logs))
        trust = prior / (1 + np.minimum(logs + incidence @ fit, 0) ** 2 / 9)
    scalar = sizes[block] == 1
    excess = np.zeros(lines)
    np.maximum.at(excess, first_line[scalar], (logs + incidence @ fit)[scalar])
    fit[:lines] -= excess / 2
    factors = tuple(np.diag(scale) for scale in np.split(np.exp(fit[:lines]), np.cumsum(sizes)[:-1]))
    return Anchor(np.append(np.zeros(family.n_variables), 1.0), factors)


def block_values(family: Family, x: Floats, values: Floats) -> list[Floats]:
    """Each block's value (N, d, d) at the points x (N, n_variables + 1)."""
    tensor = family.blocks
    terms = tensor.weight * x[:, tensor.variable] * with_ones(values)[:, tensor.parameter]
    gather = sparse.csr_array(
        (np.ones(len(tensor.row)), (tensor.row, np.arange(len(tensor.row)))), (tensor.n_rows, len(tensor.row))
    )
    rows = (gather @ terms.T).T
    return [squares(rows[:, start:], d) for start, d in zip(family.starts, family.sizes, strict=False)]


def squares(triangles: Floats, d: int) -> Floats:
    """The symmetric matrices whose lower triangles start each row."""
    i, j = np.indices((d, d))
    high = np.maximum(i, j)
    matrices: Floats = triangles[..., high * (high + 1) // 2 + np.minimum(i, j)]
    return matrices


def inverse_factors(family: Family, x: Floats, values: Floats) -> list[Floats]:
    """For strictly feasible points, each block's G (N, d, d) with G·F(x)·Gᵀ = I."""
    factors = []
    for block in block_values(family, x, values):
        scale = np.einsum("nii->ni", block)[:, None, :] ** -0.5
        factors.append(np.linalg.inv(np.linalg.cholesky(block * scale * scale.transpose(0, 2, 1))) * scale)
    return factors
