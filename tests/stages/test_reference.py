"""Optima found by SDPA-GMP in 256-bit arithmetic."""

import numpy as np
import pytest

import pipeline
from pipeline import Model
from tests.independent import assert_certified, reference_rows

PAPER_NOMINAL, PAPER_ROBUST = [-0.0855, 0.0011, 0.9887], [-2.1493, 0.0266, 0.6407]
NOMINAL_RC = {
    0.001: (1.101823, 1.102188, 1.162195, 1.108715),
    0.003: (1.245058, 1.247165, 1.498582, 1.270807),
    0.01: (1.636453, 1.651793, 2.988317, 1.779249),
    0.03: (2.679147, 2.817662, 7.931248, 3.911749),
    0.1: (9.717287, None, 23.175935, None),
    1: (56.015008, None, 79.782342, None),
}


def assert_matches(model, result, gamma):
    if gamma is None:
        assert (result.status, result.gamma, result.D_aw) == ("infeasible", None, None)
    else:
        assert result.status == "solved"
        assert gamma - 5e-7 <= result.gamma <= gamma * (1 + 1e-4)
        assert_certified(model, result, exactly=2 if model.dims.n > 5 else 12)


@pytest.mark.parametrize("s", NOMINAL_RC)
def test_nominal_rc_network(s):
    model = Model.builtin("rc_network")
    synthesis, *analyses = NOMINAL_RC[s]
    assert_matches(model, pipeline.synthesize(model, s=s, algorithm="nominal"), synthesis)
    for gain, gamma in zip((None, PAPER_NOMINAL, PAPER_ROBUST), analyses, strict=True):
        assert_matches(model, pipeline.analyze(model, gain, s=s, algorithm="nominal"), gamma)


def test_nominal_gain_is_the_reference_gain_and_has_no_algebraic_loop():
    result = pipeline.synthesize(Model.builtin("rc_network"), algorithm="nominal")
    np.testing.assert_allclose(result.D_aw[:2, 0], [-2.087808, 0.0262565], rtol=5e-3)
    assert result.D_aw[2, 0] == 0
    assert (result.n_theta, result.guaranteed, result.epsilon) == (4, False, None)


@pytest.mark.parametrize(
    ("rows", "s", "task", "certificates", "gamma"),
    [
        (10, 0.003, pipeline.synthesize, "per_sample", 1.256229),
        (10, 0.003, pipeline.synthesize, "common", 1.400852),
        (10, 0.003, pipeline.analyze, "per_sample", 1.257888),
        (50, 0.003, pipeline.synthesize, "per_sample", 1.264928),
        (50, 0.003, pipeline.synthesize, "common", 1.520617),
        (242, 0.003, pipeline.synthesize, "per_sample", 1.276056),
        (242, 0.03, pipeline.synthesize, "per_sample", 4.983423),
        (242, 1, pipeline.synthesize, "per_sample", 110.843594),
        (2416, 0.003, pipeline.synthesize, "per_sample", 1.289439),
    ],
)
def test_rc_network_on_the_reference_rows(rows, s, task, certificates, gamma):
    model = Model.builtin("rc_network")
    result = task(model, samples=reference_rows("rc_network", rows), s=s, certificates=certificates)
    assert_matches(model, result, gamma)
    if certificates == "common":
        assert result.n_theta == 4 + 15 + 5
        assert (result.certificates["Q"] == result.certificates["Q"][0]).all()


@pytest.mark.parametrize(
    ("name", "s", "nominal", "uncompensated", "sampled"),
    [
        ("process_2x2", 1, 1.091980, 11.389987, 2.378422),
        ("missile", 10, 1.083788, 39.957747, 2.302147),
        ("unstable_2x2", 20, 5.976371, ..., 9.611427),
        ("unstable_2x2", 100, None, None, None),
    ],
)
def test_models_with_two_inputs(name, s, nominal, uncompensated, sampled):
    model = Model.builtin(name)
    assert_matches(model, pipeline.synthesize(model, s=s, algorithm="nominal"), nominal)
    assert_matches(model, pipeline.synthesize(model, s=s, samples=reference_rows(name)), sampled)
    if uncompensated is not ...:
        assert_matches(model, pipeline.analyze(model, s=s, algorithm="nominal"), uncompensated)


@pytest.mark.parametrize(
    ("name", "rows", "s", "gamma"),
    [("rc_network", 50, 0.003, 1.264928), ("process_2x2", 12, 1, 2.378422), ("unstable_2x2", 10, 100, None)],
)
def test_clarabel_in_our_scaling(name, rows, s, gamma):
    model = Model.builtin(name)
    assert_matches(model, pipeline.synthesize(model, s=s, samples=reference_rows(name, rows), solver="clarabel"), gamma)


def test_the_papers_sample_sizes():
    result = pipeline.synthesize(Model.builtin("rc_network"), n_theta=35, bound="explicit", algorithm="one_shot")
    assert (result.status, result.n_theta, result.n_design) == ("solved", 35, 7565)
