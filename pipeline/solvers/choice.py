"""Solvers by name. Numba and CVXPY are imported only when a solver is asked for."""

from collections.abc import Callable
from typing import Literal

from pipeline.lmi.family import Family
from pipeline.solvers.equalities import Eliminating
from pipeline.solvers.protocol import Solver

SolverName = Literal["native", "clarabel", "mosek"]


def solver_for(family: Family, name: SolverName = "native") -> Solver:
    from pipeline.solvers.native.solver import NativeSolver

    solver: Solver = NativeSolver()
    if name != "native":
        from pipeline.solvers.conic import ConicSolver

        solver = ConicSolver(name.upper())
    return Eliminating(solver) if family.equalities.n_rows else solver


def require_usable(name: SolverName) -> None:
    if name == "mosek":
        from pipeline.solvers.conic import require_mosek

        require_mosek()


def prepare_kernels(note: Callable[[str], None]) -> None:
    """Compile on the driver before any task is sent, so that local workers find the kernels cached."""
    from pipeline.solvers.native.solver import load_kernels

    load_kernels(lambda: note("Compiling the solver's kernels. This takes about half a minute, once."))
