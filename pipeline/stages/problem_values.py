"""The parameter values of a user's problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pipeline.arrays import Floats
from pipeline.errors import InputError
from pipeline.stages.client import Named
from pipeline.uncertainty.space import Uncertainty


def dense(value: Any) -> Floats:
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value, dtype=float)


@dataclass(frozen=True, eq=False)
class UserValues:
    """Calls the user's function, and says what is wrong with what it returns."""

    function: Callable[..., Mapping[str, ArrayLike]] | None
    vectorized: bool
    uncertainty: Uncertainty
    shapes: Mapping[str, tuple[int, ...]]
    constants: Named

    def __call__(self, samples: Floats) -> Named:
        if self.function is None or self.vectorized:
            values = self._evaluate(samples.T, (len(samples),), "a batch of samples")
        else:
            rows = [self._evaluate(row, (), row) for row in samples]
            values = {key: np.stack([row[key] for row in rows]) for key in self.shapes}
        for key, value in values.items():
            finite = np.isfinite(value).reshape(len(samples), -1).all(axis=1)
            if not finite.all():
                sample = self.uncertainty.describe(samples[finite.argmin()])
                raise InputError(f"The parameter {key} is not finite for the sample {sample}.")
        return values

    def _evaluate(self, columns: Floats, batch: tuple[int, ...], where: str | Floats) -> Named:
        scalars = dict(zip(self.uncertainty.names, columns, strict=True))
        try:
            with np.errstate(all="ignore"):
                given = {key: dense(value) for key, value in self.function(**scalars).items()} if self.function else {}
        except Exception as error:
            place = where if isinstance(where, str) else f"the sample {self.uncertainty.describe(where)}"
            raise InputError(f"The function `values` failed for {place}: {type(error).__name__}: {error}") from error
        if unknown := [key for key in given if key not in self.shapes]:
            raise InputError(
                f"`values` returns {unknown[0]!r}, but the parameters' names are: {', '.join(self.shapes)}."
            )
        found, values = self.constants | scalars | given, {}
        for key, shape in self.shapes.items():
            if key not in found:
                raise InputError(
                    f"The CVXPY parameter {key} has no value. Return it from `values`, or list it in `parameters`."
                )
            if np.shape(found[key]) not in (shape, batch + shape):
                raise InputError(f"The value of {key} has the shape {np.shape(found[key])}, but needs {batch + shape}.")
            values[key] = np.broadcast_to(found[key], batch + shape)
        return values
