"""The arrays of a group of samples, and the check of stored certificates against a result's fields."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pipeline.arrays import Floats, Ints
from pipeline.runtime.store import Store
from pipeline.stages.clients.protocol import Named
from pipeline.stages.job import Job

#: Before the name of a stored parameter value of the LMIs.
COEFFICIENT = "coefficients_"
_BOOKKEEPING = ("samples", "verdicts", "discarded")
_BATCH = 16384


def dimensions(name: str, ndim: int) -> tuple[str, ...]:
    return ("sample", "parameter") if name == "samples" else ("sample", *(f"{name}_{k}" for k in range(1, ndim)))


def evidence(job: Job, theta: Floats, xi: Floats, samples: Floats) -> Named:
    """The samples with their certificates in the user's terms, and with what else a recheck cannot recompute."""
    family, count = job.family, len(samples)
    arrays = {"samples": samples} | job.client.certificates(
        family.design.unpack(theta), family.certificates.unpack(xi), count
    )
    if job.client.holds_code:
        arrays |= {
            COEFFICIENT + name: value for name, value in family.parameters.unpack(job.engine.values(samples)).items()
        }
    return arrays


def read_group(store: Store, group: str) -> dict[str, Any]:
    return {name: store.read(group, name) for name in store.names(group)}


def certificates_in(arrays: Mapping[str, Any]) -> Named:
    return {
        name: array for name, array in arrays.items() if name not in _BOOKKEEPING and not name.startswith(COEFFICIENT)
    }


def unproven(job: Job, fields: Mapping[str, Any], arrays: Mapping[str, Any]) -> Ints:
    """The rows, discarded ones aside, whose certificate does not prove the fields exactly as written."""
    kept, failed = np.flatnonzero(~arrays.get("discarded", np.zeros(len(arrays["samples"]), dtype=bool))), []
    for rows in np.split(kept, range(_BATCH, len(kept), _BATCH)):
        part = {name: array[rows] for name, array in arrays.items()}
        stored = {name.removeprefix(COEFFICIENT): part[name] for name in part if name.startswith(COEFFICIENT)}
        values = stored if job.client.holds_code else job.client.parameters(part["samples"])
        failed.append(rows[~job.client.proves(fields, certificates_in(part), values, len(rows))])
    return np.concatenate(failed)
