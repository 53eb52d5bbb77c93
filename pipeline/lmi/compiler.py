"""Compile a CVXPY statement, once, into a :class:`Family`."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from pipeline.arrays import Floats, Ints
from pipeline.errors import InputError
from pipeline.lmi.constraints import Piece, nodes_of, pieces_of
from pipeline.lmi.family import Family, Layout, Tensor


def compile_family(problem: cp.Problem, design: Sequence[cp.Variable], certificates: Sequence[cp.Variable]) -> Family:
    """Turn the problem of one sample into arrays. To maximise f is compiled as to minimise -f.

    Entries of a variable that appear nowhere are left out, and so do not count in n_θ. The slack variables of
    convex functions join the certificates.
    """
    _check_roles(problem, design, certificates)
    goal = problem.objective.args[0] * (-1 if isinstance(problem.objective, cp.Maximize) else 1)
    uncertain = any(isinstance(node, cp.Parameter) for node in nodes_of(goal))  # Not those in a variable's bounds.
    if not goal.is_affine() or uncertain or not _ids(goal.variables()) <= _ids(design):
        raise InputError(
            f"The objective ({problem.objective}) must be linear in the design variables, with no parameters or "
            "certificates. Minimise a new design variable t, and add the constraint that t bounds the cost."
        )
    pieces = list(pieces_of(problem))
    slacks = {
        v.id: v for piece in pieces for v in piece.expression.variables() if v.id not in _ids(problem.variables())
    }
    own, shared = _named(certificates, "certificate") | _named(list(slacks.values()), "slack"), _named(design, "design")
    given = _named(problem.parameters(), "parameter")
    _require_distinct([*own, *shared, *given])
    variables, parameters = _layout(own | shared), _layout(given)
    expressions = [goal, *(piece.expression for piece in pieces)]
    objective, *tensors = _tensors(expressions, own | shared | given, variables, parameters)
    blocks = [block for pair in zip(pieces, tensors, strict=True) for block in _blocks(*pair)]
    if not blocks:
        raise InputError("The problem has no inequality. State at least one.")
    inequalities = _stacked([tensor for _, tensor in blocks])
    equalities = _stacked([tensor for piece, tensor in zip(pieces, tensors, strict=True) if piece.kind == "zero"])

    used = np.unique(np.concatenate([inequalities.variable, equalities.variable, objective.variable, [variables.size]]))
    place = np.full(variables.size + 2, -1)  # The last place keeps -1, "always zero", as it is.
    place[used] = np.arange(len(used))
    xi = Layout({name: place[variables.index[name]] for name in own})
    theta = Layout({name: np.maximum(place[variables.index[name]] - xi.size, -1) for name in shared})
    if not theta.size:
        raise InputError("The problem uses no design variable. Name at least one in design=[…].")
    cost = np.bincount(place[objective.variable], objective.weight, len(used)).astype(float)
    return Family(
        sizes=tuple(size for size, _ in blocks),
        blocks=replace(inequalities, variable=place[inequalities.variable]),
        equalities=replace(equalities, variable=place[equalities.variable]),
        cost=cost[xi.size : -1],
        offset=float(cost[-1]),
        design=theta,
        certificates=xi,
        parameters=parameters,
        equality_labels=tuple(p.label for p in pieces if p.kind == "zero" for _ in range(p.expression.size)),
    )


def with_constants(problem: cp.Problem, parameters: Sequence[cp.Parameter]) -> cp.Problem:
    """The problem with these parameters replaced by their values."""
    if not parameters:
        return problem
    values = {id(leaf): cp.Constant(leaf.value) for leaf in parameters}
    return cp.Problem(problem.objective.tree_copy(values), [c.tree_copy(values) for c in problem.constraints])


def _named(leaves: Sequence[Any], role: str) -> dict[str, Any]:
    """The leaves by name. CVXPY's default names differ from run to run, so those become role_1, role_2, …"""
    names = [
        f"{role}_{k}" if role == "slack" or leaf.name() in (f"var{leaf.id}", f"param{leaf.id}") else leaf.name()
        for k, leaf in enumerate(leaves, 1)
    ]
    _require_distinct(names)
    return dict(zip(names, leaves, strict=True))


def _ids(leaves: Sequence[Any]) -> set[int]:
    return {leaf.id for leaf in leaves}


def _check_roles(problem: cp.Problem, design: Sequence[cp.Variable], certificates: Sequence[cp.Variable]) -> None:
    for leaf in (*design, *certificates):
        if not isinstance(leaf, cp.Variable):
            raise InputError(f"design and certificates must list whole CVXPY variables, but one entry is {leaf!r}.")
    listed = [leaf.id for leaf in (*design, *certificates)]
    for leaf in problem.variables():
        if listed.count(leaf.id) != 1:
            raise InputError(f"The variable {leaf.name()} must be listed once, in design or in certificates.")


def _require_distinct(names: Sequence[str]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Two variables or parameters are named {name}. Give each its own name.")


def _layout(leaves: Mapping[str, Any]) -> Layout:
    index, size = {}, 0
    for name, leaf in leaves.items():
        places = np.arange(leaf.size).reshape(leaf.shape)
        if any(leaf.attributes[key] for key in ("symmetric", "PSD", "NSD")):
            places = np.unique(np.maximum(places, places.T), return_inverse=True)[1].reshape(leaf.shape)
        elif leaf.attributes["diag"]:
            places = np.diag(np.arange(1, leaf.shape[0] + 1)) - 1
        index[name] = np.where(places < 0, -1, places + size)
        size += int(places.max()) + 1
    return Layout(index)


def _view(vector: Any, places: Ints) -> Any:
    flat = places.ravel()
    (rows,) = np.nonzero(flat >= 0)
    selection = sparse.csc_array((np.ones(len(rows)), (rows, flat[rows])), (flat.size, vector.size))
    return cp.reshape(selection @ vector, places.shape, order="C")


def _rewritten(expression: Any, views: Mapping[int, Any]) -> Any:
    """A copy on the views, in which cumsum is a matrix product: CVXPY would give it variables of its own."""
    if not expression.args:
        return views.get(id(expression), expression)
    arguments = [_rewritten(argument, views) for argument in expression.args]
    if isinstance(expression, cp.cumsum) and expression.size > 1:
        size, axis = expression.size, (expression.axis or 0) % expression.ndim
        sums = np.eye(size).reshape(*expression.shape, size).cumsum(axis).reshape(size, size)
        return cp.reshape(sums @ cp.vec(arguments[0], order="C"), expression.shape, order="C")
    return arguments[0] if isinstance(expression, cp.cumsum) else expression.copy(arguments)


def _tensors(
    expressions: Sequence[Any], leaves: Mapping[str, Any], variables: Layout, parameters: Layout
) -> list[Tensor]:
    """Each expression's entries, row by row, from one pass through CVXPY's parametrised compiler.

    All leaves are first rewritten as views of one plain variable and one plain parameter, so that CVXPY
    neither reorders nor symmetrises anything.
    """
    x, p = cp.Variable(variables.size), cp.Parameter(max(1, parameters.size))
    views = {id(leaves[name]): _view(x, places) for name, places in variables.index.items()}
    views |= {id(leaves[name]): _view(p, places) for name, places in parameters.index.items()}
    flat = [cp.vec(_rewritten(expression, views), order="C") for expression in expressions]
    # The last row, p[0] + x[0], makes both leaves appear and shows the sign that CVXPY gives its rows.
    stacked = cp.hstack([*flat, cp.vec(p[0] + x[0], order="C")])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Its advice on compile times concerns repeated solves.
        data = cp.Problem(cp.Minimize(0), [stacked == 0]).get_problem_data(cp.CLARABEL)[0]
    if data["A"].shape != (stacked.size, x.size):
        raise InputError("The problem holds a linear function that is not supported. Write it as a matrix product.")
    matrix = sparse.coo_array(data[cp.settings.PARAM_PROB].A)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    variable, row = np.divmod(matrix.row.astype(np.int64), stacked.size)
    parameter = np.where(matrix.col == p.size, parameters.size, matrix.col).astype(np.int64)
    whole = Tensor(stacked.size, row, variable, parameter, matrix.data * matrix.data[row == stacked.size - 1][0])
    ends = np.cumsum([0, *(part.size for part in flat)])
    return [_rows(whole, np.arange(first, last)) for first, last in pairwise(ends)]


def _rows(tensor: Tensor, rows: Ints) -> Tensor:
    place = np.full(tensor.n_rows, -1)
    place[rows] = np.arange(len(rows))
    kept = tensor.select(place[tensor.row] >= 0)
    return replace(kept, n_rows=len(rows), row=place[kept.row])


def _stacked(tensors: Sequence[Tensor]) -> Tensor:
    starts = np.cumsum([0, *(tensor.n_rows for tensor in tensors)])
    none = np.zeros(0, dtype=np.int64)
    return Tensor(
        int(starts[-1]),
        np.concatenate([none, *(tensor.row + start for tensor, start in zip(tensors, starts, strict=False))]),
        np.concatenate([none, *(tensor.variable for tensor in tensors)]),
        np.concatenate([none, *(tensor.parameter for tensor in tensors)]),
        np.concatenate([np.zeros(0), *(tensor.weight for tensor in tensors)]),
    )


def _blocks(piece: Piece, tensor: Tensor) -> Iterator[tuple[int, Tensor]]:
    """The sizes and lower triangles of a piece's blocks. Rows that read 0 ≥ 0 are left out."""
    if not np.isfinite(tensor.weight).all():
        raise InputError(f"{piece.label} holds a number that is not finite.")
    if piece.kind == "nonnegative":
        yield from ((1, _rows(tensor, row)) for row in np.unique(tensor.row)[:, None])
    elif piece.kind == "semidefinite":
        d = piece.expression.shape[0]
        _require_symmetric(piece, tensor, d)
        live = np.unique(tensor.row // d)
        i, j = np.tril_indices(len(live))
        if len(live):
            yield len(live), _rows(tensor, live[i] * d + live[j])


def _require_symmetric(piece: Piece, tensor: Tensor, d: int) -> None:
    i, j = np.divmod(tensor.row, d)
    keys = np.stack([np.maximum(i, j), np.minimum(i, j), tensor.variable, tensor.parameter])
    pairs, pair = np.unique(keys, axis=1, return_inverse=True)
    skew: Floats = np.bincount(pair.ravel(), np.sign(i - j) * tensor.weight).astype(float)
    (faults,) = np.nonzero(np.abs(skew) > 1e-12 * np.bincount(pair.ravel(), np.abs(tensor.weight)))
    if len(faults):
        high, low = pairs[:2, faults[0]]
        raise InputError(
            f"{piece.label} is not symmetric: its entries [{high}, {low}] and [{low}, {high}] differ. Add the "
            "transpose if you mean M + M.T, and declare symmetric variables and parameters with symmetric=True."
        )
