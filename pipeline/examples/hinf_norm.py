"""The worst-case H∞ norm of an uncertain spring, mass and damper, from force to position.

By the bounded real lemma, ẋ = A x + B w, z = C x is stable with a norm below γ exactly when some P ≻ 0 gives

    ⎡ AᵀP + PA   PB   Cᵀ ⎤
    ⎢ BᵀP        −γ   0  ⎥ ≺ 0.
    ⎣ C          0    −γ ⎦

γ is the design. P is a certificate, so each sample has its own, and γ is the largest of the samples' norms.
"""

import cvxpy as cp
import numpy as np

from pipeline import Problem
from pipeline.arrays import Floats

gamma = cp.Variable(name="gamma")
P = cp.Variable((2, 2), symmetric=True, name="P")
A = cp.Parameter((2, 2), name="A")
B = cp.Parameter((2, 1), name="B")
C = np.array([[1.0, 0.0]])
one, zero = np.eye(1), np.zeros((1, 1))

bounded_real = cp.bmat(
    [
        [A.T @ P + P @ A, P @ B, C.T],
        [B.T @ P, -gamma * one, zero],
        [C, zero, -gamma * one],
    ]
)


def matrices(mass: float, damping: float, stiffness: float) -> dict[str, Floats]:
    return {
        "A": np.array([[0, 1], [-stiffness / mass, -damping / mass]]),
        "B": np.array([[0], [1 / mass]]),
    }


problem = Problem(
    cp.Problem(cp.Minimize(gamma), [P >> 0, bounded_real << 0]),
    design=[gamma],
    certificates=[P],
    parameters={
        "mass": {"distribution": "uniform", "nominal": 1, "percent": 20},
        "damping": {"distribution": "log_normal", "nominal": 0.5, "relative_std": 0.1},
        "stiffness": {"distribution": "uniform", "nominal": 2, "percent": 25},
    },
    values=matrices,
    name="hinf_norm",
)
