"""Verdicts on samples: a solver searches, and the check decides."""

from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pipeline.arrays import Bytes, Floats
from pipeline.lmi.check import Check
from pipeline.lmi.family import Family
from pipeline.solvers.protocol import Solver, Verdict

#: Samples are judged in batches of this size, which keeps their arrays in the processor's cache.
BATCH = 2048


class Mapper(Protocol):
    """Yields ``function(shared, item)`` for each item in order, wherever it may compute them."""

    def __call__(
        self, function: Callable[[Any, Any], Any], shared: Any, items: Iterable[Any]
    ) -> Generator[Any, None, None]: ...


def map_here(function: Callable[[Any, Any], Any], shared: Any, items: Iterable[Any]) -> Generator[Any, None, None]:
    return (function(shared, item) for item in items)


@dataclass(frozen=True, eq=False)
class Engine:
    """A family, the way from samples (N, p) to its parameter values (N, n_p), and a solver."""

    family: Family
    values: Callable[[Floats], Floats]
    solver: Solver
    #: the sample whose certificate starts the search for the others'
    typical: Floats

    def judge(self, theta: Floats, spare: Floats | None = None) -> "Judge":
        """``spare`` is a sample to start from if the typical one has no certificate at this θ."""
        rows = [self.typical] if spare is None else [self.typical, spare]
        anchors = (self.solver.anchor(self.family, theta, self.values(row[None])[0]) for row in rows)
        return Judge(self, theta, next((anchor for anchor in anchors if anchor is not None), None))


@dataclass(frozen=True, eq=False)
class Judge:
    """Gives verdicts on one design. It holds arrays only, and is what a worker receives."""

    engine: Engine
    theta: Floats
    anchor: Any

    def __call__(self, samples: Floats) -> tuple[Bytes, Floats]:
        """Each sample's verdict, and its certificate where it has one."""
        verdicts, certificates = zip(
            *map(self._batch, np.split(samples, range(BATCH, len(samples), BATCH))), strict=True
        )
        return np.concatenate(verdicts), np.concatenate(certificates)

    def _batch(self, samples: Floats) -> tuple[Bytes, Floats]:
        values = self.engine.values(samples)
        verdicts, certificates = self._attempt(values, self.anchor)
        (again,) = np.nonzero(verdicts == Verdict.UNDECIDED)
        if len(again) and self.anchor is not None:
            verdicts[again], certificates[again] = self._attempt(values[again], None)
        return verdicts, certificates

    def _attempt(self, values: Floats, anchor: Any) -> tuple[Bytes, Floats]:
        family = self.engine.family
        certificates, refuted = self.engine.solver.search(family, self.theta, values, anchor)
        verdicts = np.where(refuted, Verdict.REFUTED, Verdict.UNDECIDED).astype(np.int8)
        verdicts[Check.of(family)(self.theta, certificates, values)] = Verdict.CERTIFIED
        return verdicts, certificates
