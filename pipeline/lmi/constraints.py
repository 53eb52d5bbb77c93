"""Which CVXPY constraints are supported, and the affine expression that each comes down to."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import cvxpy as cp
import numpy as np
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import PSD, SOC, Equality, Inequality, NonNeg, Zero
from cvxpy.reductions import Dcp2Cone
from scipy import sparse

from pipeline.errors import InputError

_UNDERSTOOD = {"symmetric", "diag", "PSD", "NSD", "nonneg", "nonpos", "pos", "neg", "bounds"}
_SUPPORTED = "Use linear equalities and inequalities, matrix inequalities and second-order cones."


@dataclass(frozen=True)
class Piece:
    """An affine expression that must lie in a cone, with the words that name it in a message."""

    kind: Literal["zero", "nonnegative", "semidefinite"]
    expression: Any
    label: str


def pieces_of(problem: cp.Problem) -> Iterator[Piece]:
    """A convex function such as abs or norm1 brings slack variables, which are not among the problem's own."""
    for leaf in (*problem.variables(), *problem.parameters()):
        for key, value in leaf.attributes.items():
            if key not in _UNDERSTOOD and value is not None and value is not False:
                raise InputError(
                    f"{leaf.name()} is declared {key}, which is not supported. Use real, continuous values."
                )
    stated = [(c, f"Constraint {k} ({_text(c)})") for k, c in enumerate(problem.constraints, 1)]
    implied = [(c, f"The declaration of {v.name()}") for v in problem.variables() for c in v.domain]
    for constraint, label in (*stated, *implied):
        _require_real_and_exact(constraint, label)
        for piece in _pieces(_with_factored_forms(constraint), label):
            yield _checked(piece)


def nodes_of(expression: Any) -> Iterator[Any]:
    yield expression
    for argument in expression.args:
        yield from nodes_of(argument)


def _require_real_and_exact(constraint: Any, label: str) -> None:
    """CVXPY rounds an exponent to a fraction, and a certificate would then be for another constraint."""
    for node in (node for side in constraint.args for node in nodes_of(side)):
        if node.is_complex():
            raise InputError(f"{label} is complex. State it with real matrices.")
        if getattr(node, "approx_error", 0) > 1e-15:
            raise InputError(
                f"{label} has an exponent or a weight that CVXPY would round. Choose a simpler fraction, or raise "
                "that function's max_denom."
            )


def _with_factored_forms(node: Any) -> Any:
    """xᵀPx as sums of squares. CVXPY's own factor of P drops whatever is under 1e-10 of its largest part."""
    arguments = [_with_factored_forms(argument) for argument in node.args]
    if not isinstance(node, QuadForm) or not arguments[1].is_constant() or arguments[1].parameters():
        return node if all(new is old for new, old in zip(arguments, node.args, strict=True)) else node.copy(arguments)
    x, P = cp.vec(arguments[0], order="F"), sparse.csr_array(arguments[1].value).toarray()
    scale = np.sqrt(np.where(P.diagonal() == 0, 1, np.abs(P.diagonal())))
    weights, directions = np.linalg.eigh(P / np.outer(scale, scale))
    factor, noise = np.sqrt(np.abs(weights))[:, None] * directions.T * scale, len(P) * np.finfo(float).eps
    parts = [(sign, factor[sign * weights > noise * np.abs(weights).max()]) for sign in (1, -1)]
    return sum((sign * cp.sum_squares(rows @ x) for sign, rows in parts if len(rows)), cp.Constant(0.0))


def _text(constraint: Any) -> str:
    text = " ".join(str(constraint).split())
    return text if len(text) <= 90 else f"{text[:87]}..."


def _pieces(constraint: Any, label: str) -> Iterator[Piece]:
    if isinstance(constraint, PSD):
        yield Piece("semidefinite", constraint.expr, label)
    elif isinstance(constraint, Equality | Zero):
        yield Piece("zero", constraint.expr, label)
    elif isinstance(constraint, NonNeg):
        yield from _inequality(constraint.expr, label)
    elif isinstance(constraint, Inequality):
        yield from _inequality(-constraint.expr, label)
    elif isinstance(constraint, SOC):
        bounds, vectors = constraint.args
        columns = vectors.T if constraint.axis == 1 else vectors
        columns = cp.reshape(columns, (vectors.size // bounds.size, bounds.size), order="F")
        for k in range(bounds.size):
            yield Piece("semidefinite", _arrow(cp.vec(bounds, order="F")[k], columns[:, k]), label)
    else:
        raise InputError(f"{label} needs the cone {type(constraint).__name__}, which is not supported. {_SUPPORTED}")


def _inequality(expression: Any, label: str) -> Iterator[Piece]:
    """``expression ≥ 0``. A lone 2-norm under an affine bound needs no slack variable."""
    summands = list(_summands(expression, 1.0))
    curved = [(factor, term) for factor, term in summands if not term.is_affine()]
    if expression.size == 1 and len(curved) == 1:
        factor, term = curved[0]
        if factor < 0 and isinstance(term, cp.atoms.Pnorm) and term.p == 2 and term.args[0].is_affine():
            bound = sum((f * t for f, t in summands if t is not term), cp.Constant(0.0))
            yield Piece("semidefinite", _arrow(bound, factor * term.args[0]), label)
            return
    if curved and (expression >= 0).is_dpp():
        yield from _expanded(expression >= 0, label)
    else:
        yield Piece("nonnegative", expression, label)


def _expanded(constraint: Any, label: str) -> Iterator[Piece]:
    """CVXPY's own rewriting of convex functions as cones."""
    rewritten = Dcp2Cone().apply(cp.Problem(cp.Minimize(0), [constraint]))[0]
    own = {leaf.id for leaf in constraint.variables()}
    implied = [c for slack in rewritten.variables() if slack.id not in own for c in slack.domain]
    for part in (*rewritten.constraints, *implied):
        if not all(argument.is_affine() for argument in part.args):
            raise InputError(f"{label} holds a function that is not supported. {_SUPPORTED}")
        yield from _pieces(part, label)


def _summands(expression: Any, factor: float) -> Iterator[tuple[float, Any]]:
    atoms = cp.atoms.affine
    if isinstance(expression, atoms.add_expr.AddExpression):
        for term in expression.args:
            yield from _summands(term, factor)
    elif isinstance(expression, atoms.unary_operators.NegExpression):
        yield from _summands(expression.args[0], -factor)
    elif isinstance(expression, cp.multiply) and expression.size == 1 and isinstance(expression.args[0], cp.Constant):
        yield from _summands(expression.args[1], factor * expression.args[0].value.item())
    else:
        yield factor, expression


def _arrow(bound: Any, vector: Any) -> Any:
    """‖v‖₂ ≤ t holds exactly when [[t, vᵀ], [v, t·I]] ⪰ 0."""
    t, v = cp.reshape(bound, (1, 1), order="F"), cp.reshape(vector, (vector.size, 1), order="F")
    return cp.bmat([[t, v.T], [v, t[0, 0] * np.eye(vector.size)]])


def _checked(piece: Piece) -> Piece:
    expression = piece.expression
    if piece.kind == "semidefinite" and expression.ndim != 2:
        raise InputError(f"{piece.label} is a stack of matrices. State one constraint for each.")
    if not expression.is_affine() and not (piece.kind == "nonnegative" and expression.is_concave()):
        raise InputError(
            f"{piece.label} is not affine in the variables. Variables may not multiply each other, and a function "
            "such as abs or norm may stand only on the convex side of <= or >=, times factors of a declared sign."
        )
    if not (expression == 0).is_dpp():
        raise InputError(
            f"{piece.label} is not affine in the parameters. Make each product or function of parameters a "
            "parameter of its own, and compute it with the other parameter values."
        )
    return piece
