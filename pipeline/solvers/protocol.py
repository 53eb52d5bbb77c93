"""What a solver must do. Nothing that it returns is believed until `pipeline.lmi.check` agrees."""

from dataclasses import dataclass
from enum import IntEnum, StrEnum
from typing import Any, Protocol

from pipeline.arrays import Bools, Floats
from pipeline.lmi.family import Family


class Status(StrEnum):
    """How a design ended. Only ``SOLVED`` comes with certificates, and they have passed the check."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    UNDECIDED = "undecided"


class Verdict(IntEnum):
    """What is known of one sample. Anything but ``CERTIFIED`` counts against the design."""

    UNCHECKED = -1
    CERTIFIED = 0
    REFUTED = 1
    UNDECIDED = 2


@dataclass(frozen=True, eq=False)
class Point:
    """A design θ, with a certificate for each of the samples that it was made for."""

    theta: Floats
    certificates: Floats


@dataclass(frozen=True, eq=False)
class Optimum:
    """A solver's claim about a small design problem."""

    status: Status
    #: the least objective, and the size against which an error in it is judged
    objective: float = float("nan")
    unit: float = float("nan")
    #: points on the way to the optimum; the later ones are better, the earlier ones farther inside
    path: tuple[Point, ...] = ()


class Solver(Protocol):
    """``values`` holds the parameter values of some samples, (N, n_p). Solvers travel to workers by pickle."""

    def optimise(self, family: Family, values: Floats) -> Optimum:
        """Solve the design problem on all of these samples."""

    def anchor(self, family: Family, theta: Floats, value: Floats) -> Any:
        """What a search can learn from one typical sample, or None if that sample has no certificate."""

    def search(self, family: Family, theta: Floats, values: Floats, anchor: Any) -> tuple[Floats, Bools]:
        """Look for each sample's certificate. Returns the candidates, and which samples seem to have none.

        With an anchor the search starts there and may give up early. Without one it is as thorough as can be.
        """
