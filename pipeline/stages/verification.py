"""Recheck a finished run with no solver. `docs/verify.md` says what this proves."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pipeline.errors import PipelineError
from pipeline.runtime.folder import RunFolder
from pipeline.scenario.sizes import Step
from pipeline.stages.groups import certificates_in, read_group, unproven
from pipeline.stages.job import Job, table_digest
from pipeline.stages.run import confidence
from pipeline.stages.stored import RESULT, StoredRun, store_faults

#: Inverse distribution functions may differ by a few roundings between SciPy's releases and platforms.
_SAME_SAMPLE = 1e-13


def faults(folder: RunFolder) -> list[str]:
    """What is wrong with the run. An empty list means that it proves what ``result.json`` says."""
    if not folder.exists(RESULT):
        return [f"{RESULT} is missing: the run is unfinished"]
    try:
        return store_faults(folder) or list(_faults(StoredRun.of(folder)))
    except PipelineError as error:
        return [str(error)]
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, ArithmeticError) as error:
        return [f"{RESULT} or the store lacks a field, or holds one of the wrong form ({error!r})"]


def _faults(run: StoredRun) -> Iterator[str]:
    job, record = run.job, run.record
    if not run.solved:
        yield f"the run holds no certified design: its status is {record['status']}"
        return
    steps = [Step(entry["k"], entry["n_design"], entry["n_validation"]) for entry in record["iterations"]]
    last = steps[-1]
    design = read_group(run.folder.store, job.place(last.k, "design"))
    yield from _claims(run, steps, int(np.sum(design.get("discarded", 0))))
    for step in steps:
        yield from _samples(run, step)
    yield from _proof(job, record, job.place(last.k, "design"), design)
    if last.n_validation:  # An early stop rests on its validation, so that must be proved as well.
        group = job.place(last.k, "validation")
        validation = read_group(run.folder.store, group)
        validation.pop("discarded", None)
        if validation["verdicts"].any():
            yield f"the run stopped at step {last.k}, but not every sample of {group} is certified"
        else:
            yield from _proof(job, record, group, validation)
            yield from _shared(job, design, validation)
    yield from _shared(job, design, design)


def _claims(run: StoredRun, steps: list[Step], discarded: int) -> Iterator[str]:
    """Compare the result with what the stored problem and the theorem give."""
    job, record = run.job, run.record
    if steps != list(job.steps[: len(steps)]):
        yield f"the sample sizes in iterations are not those that the theorem asks for: {job.steps[: len(steps)]}"
    if discarded > job.options.discard:
        yield f"{discarded} samples are discarded, but the sample size allows for {job.options.discard}"
    if job.table is not None and table_digest(job.table) != run.folder.identity["table"]:
        yield "the stored samples are not the table that the run was started with"
    stated = {key: value for key, value in run.first_job.client.statement.items() if value is not None}
    expected = stated | {
        "epsilon": job.epsilon,
        "delta": confidence(job, discarded),
        "guaranteed": job.epsilon is not None and confidence(job, discarded) < 1,
        "seed": job.options.seed,
        "algorithm": job.algorithm,
        "certificates": job.options.certificates,
        "n_theta": job.n_theta,
        "n_design": steps[-1].n_design,
        "n_discarded": discarded,
        "parameters": list(job.client.uncertainty.names),
        "design_group": job.place(steps[-1].k, "design"),
    }
    for key, value in expected.items():
        close = (
            isinstance(value, float) and isinstance(record[key], float) and abs(record[key] - value) <= 1e-12 * value
        )
        if record[key] != value and not close:
            yield f"{key} is {record[key]} in {RESULT}, but the run's problem and samples give {value}"


def _samples(run: StoredRun, step: Step) -> Iterator[str]:
    job, store = run.job, run.folder.store
    design, validation = job.place(step.k, "design"), job.place(step.k, "validation")
    stored, expected = {design: store.read(design, "samples")}, {design: job.design_samples(step)}
    if step.n_validation:
        checked = step.n_validation if step.k == run.record["iterations"][-1]["k"] else store.attrs(validation)["count"]
        stored[validation] = store.read(validation, "samples")[:checked]
        expected[validation] = job.client.uncertainty.draw(job.options.seed, validation, 0, checked)
    for group, samples in stored.items():
        if samples.shape != expected[group].shape:
            yield f"{group} holds {len(samples)} samples, where the theorem asks for {len(expected[group])}"
            continue
        allowed = _SAME_SAMPLE * (np.abs(expected[group]) + job.client.uncertainty.spread)
        (rows,) = np.nonzero(~(np.abs(samples - expected[group]) <= allowed).all(axis=1))
        if len(rows):
            yield f"sample {rows[0]} of {group} does not follow from seed {job.options.seed} ({len(rows)} such samples)"


def _proof(job: Job, record: Mapping[str, Any], group: str, arrays: Mapping[str, Any]) -> Iterator[str]:
    rows = unproven(job, record, arrays)
    if len(rows):
        claim = " and ".join(
            key for key in ("gamma", "scale", "s", "D_aw", "objective", "design") if record.get(key) is not None
        )
        yield (
            f"the certificate of sample {rows[0]} in {group} does not prove the {claim} in {RESULT} "
            f"({len(rows):,} of {len(arrays['samples']):,} fail)"
        )


def _shared(job: Job, design: Mapping[str, Any], arrays: Mapping[str, Any]) -> Iterator[str]:
    """What is counted in n_θ must be the same for all samples."""
    for name, array in certificates_in(arrays).items():
        if name in job.family.design.index and not (array == design[name][0]).all():
            yield f"{name} is part of the design, but differs between samples"
