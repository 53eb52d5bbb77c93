"""The native design: first find a strictly feasible point, then follow the central path from it.

From a feasible start every iterate stays feasible, so the whole path offers designs with certificates.
"""

import numpy as np

from pipeline.arrays import Floats
from pipeline.lmi.check import Check
from pipeline.lmi.family import Family, with_ones
from pipeline.solvers.native.kernels import design_iteration
from pipeline.solvers.native.plan import (
    COST_SCALE,
    ETA,
    FREE_DESCENT,
    GAP,
    KAPPA,
    STEP,
    Workspace,
    in_lanes,
    plan_for,
)
from pipeline.solvers.native.simd import LANES
from pipeline.solvers.protocol import Optimum, Point, Status
from pipeline.solvers.scaling import Anchor, cold_anchor, inverse_factors

#: "No solution" means none within this factor of the problem's own scale.
REACH = 1e16
_MOST_ITERATIONS = 300
#: With η and κ both below this, the search has converged to a point, and further steps only stir rounding.
_SETTLED = 1e-20
#: Other samples start with blocks 1/_SLACK² times the anchor's, which saves about a tenth of their iterations.
_SLACK = 0.5
_STEP_FRACTION = 0.95
#: The gap can sink to 1e-7 on a plateau well above the optimum, so the path is followed far beyond need.
_TARGET_GAP = 1e-11
_ACCEPTABLE_GAP = 1e-5
#: An objective counts as zero at this share of the way that it has come.
_ZERO = 1e-40
#: An optimum counts as attained if the iterates stay within this factor of the first feasible point.
_ATTAINED = 1e8
#: An objective is unbounded once it has fallen by this many times the room around the first feasible point.
_RUNAWAY = 1e12


class Iterates:
    """The interior-point iterates of one problem. With ``theta`` given, only the certificates move."""

    def __init__(self, family: Family, values: Floats, theta: Floats | None = None) -> None:
        self.family, self.values = family, values
        self.plan = plan_for(family, theta is None)
        self.parameters = in_lanes(with_ones(values))
        self.work = Workspace(self.plan, len(self.parameters))
        self.cost = np.zeros((family.design.size, LANES))
        self._cold = cold_anchor(family, values)
        local = np.zeros((len(values), family.certificates.size))
        self._origin = family.points(np.zeros(family.design.size) if theta is None else theta, local)

    def _start_cold(self, tightness: float) -> None:
        self.restart(self._origin, np.tile(tightness * self._cold.flat, (len(self.values), 1)))

    def restart(self, x: Floats, factors: Floats) -> None:
        fields = self.work.fields
        fields.x[:], fields.g[:], fields.lam[:], fields.scalars[:] = in_lanes(x), in_lanes(factors), 1, 0
        fields.scalars[:, [KAPPA, ETA]] = 1
        fields.scalars[:, GAP] = fields.lam.size if self.plan.shape.shared else self.plan.shape.degree
        self.first = True

    def step(self) -> bool:
        """Take one step, and say whether the method still makes progress."""
        design_iteration(self.plan, self.work.memory, self.parameters, self.cost, self.first, _STEP_FRACTION)
        self.first = False
        return self.work.scalar(STEP) > 1e-6 and self.work.scalar(GAP) > 0

    @property
    def x(self) -> Floats:
        return self.work.by_sample(self.work.fields.x)[: len(self.values)]

    @property
    def point(self) -> Point:
        x, local = self.x, self.family.certificates.size
        return Point(x[0, local:-1], x[:, :local])

    @property
    def certified(self) -> bool:
        point = self.point
        return bool(Check.of(self.family)(point.theta, point.certificates, self.values).all())

    @property
    def out_of_reach(self) -> bool:
        return self.work.scalar(KAPPA) > REACH * self.work.scalar(ETA)

    def find_interior(self) -> Status:
        """A start that is too loose can lead to certificates too large to check; a tighter one then follows."""
        for tightness in (1.0, 1e3, 1e6):
            self._start_cold(tightness)
            if (status := self._search()) is not Status.UNDECIDED:
                break
        return status

    def _search(self) -> Status:
        for _ in range(_MOST_ITERATIONS):
            if not self.step() or self.work.scalar(ETA) + self.work.scalar(KAPPA) < _SETTLED:
                break
            if self.certified:
                return Status.SOLVED
            if self.out_of_reach:
                return Status.INFEASIBLE
        return Status.UNDECIDED


class _Path:
    """The iterates so far, with their objectives and their duality gaps."""

    def __init__(self, family: Family, start: Point) -> None:
        self.family, self.points, self.objectives, self.gaps = (
            family,
            [start],
            [family.objective(start.theta)],
            [np.inf],
        )

    def add(self, point: Point, gap: float) -> None:
        self.points.append(point)
        self.objectives.append(self.family.objective(point.theta))
        self.gaps.append(gap)

    @property
    def best(self) -> int:
        """Once certificates outgrow double precision, the objective drifts down by about the gap: no real gain."""
        return int(np.nanargmin(np.array(self.objectives) + 10 * np.array(self.gaps)))

    @property
    def descent(self) -> float:
        return self.objectives[0] - self.objectives[-1]

    @property
    def converged(self) -> bool:
        return self.gaps[-1] <= max(_TARGET_GAP * abs(self.objectives[-1]), _ZERO * abs(self.descent))

    @property
    def stagnant(self) -> bool:
        """The way off a plateau can take twenty iterations, so patience is short only at the very end."""
        best = self.best
        return len(self.points) - best > (4 if self.gaps[best] < 100 * _TARGET_GAP * abs(self.objectives[best]) else 40)

    def optimum(self, attained: bool) -> Optimum:
        """An attained optimum of zero is judged against the way that the objective has come."""
        best = self.best
        objective, gap = self.objectives[best], self.gaps[best]
        descent, unit = self.objectives[0] - objective, abs(objective)
        if attained and unit < 1e3 * gap < 1e-9 * descent:
            unit = 1e-3 * descent
        status = Status.SOLVED if gap <= _ACCEPTABLE_GAP * unit else Status.UNDECIDED
        return Optimum(status, objective, unit, tuple(self.points[: best + 1]))


def optimise(family: Family, values: Floats) -> Optimum:
    iterates = Iterates(family, values)
    status = iterates.find_interior()
    if status is not Status.SOLVED:
        return Optimum(status)
    x, path, scalar = iterates.x, _Path(family, iterates.point), iterates.work.scalar
    if not family.cost.any():
        return Optimum(Status.SOLVED, family.offset, 1.0, tuple(path.points))
    iterates.restart(x, np.hstack([g.reshape(len(x), -1) for g in inverse_factors(family, x, values)]))
    iterates.cost[:] = family.cost[:, None]
    while len(path.points) < _MOST_ITERATIONS and iterates.step():
        path.add(iterates.point, (scalar(GAP) + scalar(KAPPA)) / scalar(COST_SCALE))
        if scalar(FREE_DESCENT) or (path.descent * scalar(COST_SCALE) > _RUNAWAY and iterates.out_of_reach):
            return Optimum(Status.UNBOUNDED)
        if path.converged or ((iterates.out_of_reach or path.stagnant) and not iterates.certified):
            break
    return path.optimum(attained=scalar(KAPPA) < _ATTAINED * scalar(ETA))


def centred_anchor(family: Family, theta: Floats, value: Floats) -> Anchor | None:
    """A small, well-centred certificate of one sample, from which the others' are a step or two away."""
    iterates = Iterates(family, value[None], theta)
    if iterates.find_interior() is not Status.SOLVED:
        return None
    x = iterates.x
    return Anchor(x[0], tuple(_SLACK * g[0] for g in inverse_factors(family, x, value[None])))
