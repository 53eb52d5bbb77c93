"""Runs stored by earlier releases open, and anyone can recheck a run as the manual says."""

import json
import re
import shutil
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest

import pipeline
from pipeline.antiwindup.loop import closed_loop
from pipeline.cli.main import main
from tests.independent import DATA, assert_certified

FORMAT_1 = {
    "sequential": ["+experiment=rc_network", "epsilon=0.3", "delta=0.1", "k_t=3", "seed=1"],
    "problem": ["+experiment=recourse", "epsilon=0.5", "delta=0.2", "algorithm=one_shot"],
}


@pytest.fixture(params=FORMAT_1)
def stored(request, tmp_path):
    return shutil.copytree(DATA / "format_1" / request.param, tmp_path / request.param)


def test_a_stored_run_opens_whole_and_verifies(stored):
    record, result = json.loads((stored / "result.json").read_text()), pipeline.load(stored)
    assert (result.status, result.gamma, result.objective) == ("solved", record["gamma"], record.get("objective"))
    assert {len(array) for array in (result.samples, *result.certificates.values())} == {record["n_design"]}
    assert result.verify() == []


def test_its_command_finds_it_finished_and_it_can_still_be_validated(stored, capsys):
    keys, before = (
        [*FORMAT_1[stored.name], f"run_dir={stored}", "cluster=inline"],
        (stored / "result.json").read_bytes(),
    )
    assert main(["run", *keys, "report=false"]) == 0
    assert "already finished" in capsys.readouterr().err
    assert main(["validate", *keys, "count=400"]) == 0
    found = json.loads((stored / "validation.json").read_text())
    assert found["violations"] < 200
    assert found["undecided"] == 0
    assert (stored / "result.json").read_bytes() == before


def test_the_recheck_in_the_manual(tmp_path):
    model, namespace = pipeline.Model.builtin("rc_network"), {}
    result = pipeline.synthesize(model, epsilon=0.05, run_dir=tmp_path)
    assert_certified(model, result)
    page = (Path(__file__).parents[1] / "docs" / "verify.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], namespace)

    def loop(sample):
        return [matrix[0] for matrix in astuple(closed_loop(model, sample[None]))]

    namespace["recheck"](tmp_path, loop)
    record = json.loads((tmp_path / "result.json").read_text())
    (tmp_path / "result.json").write_text(json.dumps(record | {"gamma": 0.999 * result.gamma}))
    with pytest.raises(np.linalg.LinAlgError):
        namespace["recheck"](tmp_path, loop)
