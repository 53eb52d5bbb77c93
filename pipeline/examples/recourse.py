"""A two-stage linear program: build two factories now, and serve three markets once their demand is known.

The capacities and the budget are the design. What is shipped, and what is bought in at a penalty, is decided
afterwards, so it is a certificate. The budget covers the building and the running cost of every sample.
"""

import cvxpy as cp
import numpy as np

from pipeline import Problem
from pipeline.arrays import Floats

BUILDING = np.array([3.0, 2.0])
SHIPPING = np.array([[1.0, 2.0, 4.0], [5.0, 3.0, 1.5]])
PENALTY = 12.0

capacity = cp.Variable(2, nonneg=True, name="capacity")
budget = cp.Variable(name="budget")
shipped = cp.Variable((2, 3), nonneg=True, name="shipped")
bought = cp.Variable(3, nonneg=True, name="bought")
demand = cp.Parameter(3, name="demand")
intact = cp.Parameter(name="intact")  # The share of a shipment that arrives.

constraints = [
    cp.sum(shipped, axis=1) <= capacity,
    intact * cp.sum(shipped, axis=0) + bought == demand,
    BUILDING @ capacity + cp.sum(cp.multiply(SHIPPING, shipped)) + PENALTY * cp.sum(bought) <= budget,
]


def demands(north: Floats, centre: Floats, south: Floats, intact: Floats) -> dict[str, Floats]:
    """`intact` is not returned: a CVXPY parameter takes the scalar of its own name."""
    return {"demand": np.column_stack([north, centre, south])}


problem = Problem(
    cp.Problem(cp.Minimize(budget), constraints),
    design=[capacity, budget],
    certificates=[shipped, bought],
    parameters={
        "north": {"distribution": "log_normal", "nominal": 40, "relative_std": 0.2},
        "centre": {"distribution": "triangular", "low": 10, "nominal": 25, "high": 50},
        "south": {"distribution": "uniform", "low": 20, "high": 40},
        "intact": {"distribution": "uniform", "low": 0.9, "high": 1},
    },
    values=demands,
    vectorized=True,
    name="recourse",
)
