import json
import math
import pickle

import numpy as np
import pytest
from scipy import stats

from pipeline.errors import InputError
from pipeline.uncertainty.space import Uncertainty


def spec(distribution, **fields):
    return {"distribution": distribution, **fields}


def normal(nominal=0, std=1):
    return spec("normal", nominal=nominal, std=std)


CONTINUOUS = [
    (normal(3, 0.5), 3, stats.norm(3, 0.5)),
    (spec("normal", nominal=-4, relative_std=0.1), -4, stats.norm(-4, 0.4)),
    (spec("truncated_normal", nominal=1, std=2, low=0, high=4), 1, stats.truncnorm(-0.5, 1.5, 1, 2)),
    (spec("Truncated normal", nominal=1, std=2, low=0), 1, stats.truncnorm(-0.5, np.inf, 1, 2)),
    (spec("uniform", low=1, high=4), 2.5, stats.uniform(1, 3)),
    (spec("uniform", nominal=-10, percent=20), -10, stats.uniform(-12, 4)),
    (spec("lognormal", nominal=2, log_std=0.3), 2, stats.lognorm(0.3, scale=2)),
    (spec("log-normal", nominal=2, relative_std=1), 2, stats.lognorm(math.log(2) ** 0.5, scale=2)),
    (spec("log_uniform", low="1e-3", high=10), 0.1, stats.loguniform(1e-3, 10)),
    (spec("triangular", low=1, nominal=2, high=5), 2, stats.triang(0.25, 1, 4)),
    (spec("triangular", nominal=10, percent=10), 10, stats.triang(0.5, 9, 2)),
]


@pytest.fixture(scope="module")
def mixed():
    parameters = {f"p{k}": case[0] for k, case in enumerate(CONTINUOUS)}
    return Uncertainty.from_spec(parameters | {"d": spec("discrete", values=[1, 2]), "c": 7}, [["p0", "p1", 0.5]])


@pytest.mark.parametrize(("fields", "nominal", "truth"), CONTINUOUS)
def test_each_distribution_is_scipys(fields, nominal, truth):
    space = Uncertainty.from_spec({"a": fields})
    uniform = Uncertainty.from_spec({"a": spec("uniform", low=0, high=1)}).draw(1, "x", 0, 2000)
    np.testing.assert_allclose(space.draw(1, "x", 0, 2000), truth.ppf(uniform), rtol=1e-9, atol=1e-12)
    assert stats.kstest(uniform[:, 0], "uniform").pvalue > 0.01
    assert space.nominal == pytest.approx([nominal])
    assert space.spread == pytest.approx([truth.std()], rel=1e-9)


def test_discrete_values_come_with_their_weights():
    space = Uncertainty.from_spec({"a": spec("discrete", values=[5, 9, 1], weights=[1, 0, 3])})
    values, counts = np.unique(space.draw(0, "x", 0, 40_000), return_counts=True)
    assert values.tolist() == [1, 5]
    assert counts / 40_000 == pytest.approx([0.75, 0.25], abs=0.01)
    assert (space.nominal[0], space.spread[0]) == pytest.approx((1, math.sqrt(3)))


def test_correlated_normals_have_the_stated_covariance():
    parameters = {"a": normal(1, 2), "u": spec("uniform", low=0, high=1), "b": normal(0, 3), "c": normal()}
    space = Uncertainty.from_spec(parameters, [["b", "a", 0.8], ["b", "c", -0.3]])
    samples = space.draw(0, "x", 0, 100_000)
    expected = [[1, 0, 0.8, 0], [0, 1, 0, 0], [0.8, 0, 1, -0.3], [0, 0, -0.3, 1]]
    np.testing.assert_allclose(np.corrcoef(samples.T), expected, atol=0.012)
    np.testing.assert_allclose(samples.std(axis=0), space.spread, rtol=0.01)


def test_a_row_does_not_depend_on_how_the_range_is_cut(mixed):
    cuts = np.array([0, 1, 1, 8, 41, 300])
    pieces = [mixed.draw(3, "design/1", a, b) for a, b in np.c_[cuts[:-1], cuts[1:]]]
    assert np.array_equal(np.vstack(pieces), mixed.draw(3, "design/1", 0, 300))


def test_streams_and_seeds_are_independent():
    space = Uncertainty.from_spec({"a": normal()})
    keys = [(0, "design/1"), (0, "design/2"), (1, "design/1"), (1, "1"), (11, "")]
    draws = [space.draw(seed, stream, 0, 20_000)[:, 0] for seed, stream in keys]
    np.testing.assert_allclose(np.corrcoef(draws), np.eye(5), atol=0.03)


def test_stored_seeds_keep_their_samples():
    space = Uncertainty.from_spec({"u": spec("uniform", low=0, high=1), "n": normal()})
    assert space.draw(0, "design/1", 0, 1)[0] == pytest.approx([0.521890189622149, -0.1631212267075712], rel=1e-14)
    assert space.draw(7, "validation/3", 10**12, 10**12 + 1)[0] == pytest.approx(
        [0.784850001445894, -2.2195496261404193], rel=1e-14
    )


def test_json_and_pickle_round_trips(mixed):
    stored = json.loads(json.dumps(mixed.spec, allow_nan=False))
    for copy in (Uncertainty.from_spec(**stored), pickle.loads(pickle.dumps(mixed))):
        assert copy == mixed
        assert np.array_equal(copy.draw(0, "x", 0, 50), mixed.draw(0, "x", 0, 50))


def test_no_parameters():
    assert Uncertainty.from_spec({}).draw(0, "x", 2, 7).shape == (5, 0)


def test_fixed_and_measured_parameters():
    assert Uncertainty.from_spec({"m": 2}).draw(0, "x", 0, 2).tolist() == [[2], [2]]
    measured = Uncertainty.from_spec({"m": 2, "k": {"nominal": 0.5}})
    assert not measured.can_draw
    assert measured.describe(measured.nominal) == "m=2, k=0.5"
    with pytest.raises(InputError, match=r"parameter k .*samples_file"):
        measured.draw(0, "x", 0, 1)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (spec("norml", nominal=1, std=1), "Did you mean 'normal'"),
        (spec("normal", nominal=1, relative_sd=1), "Did you mean 'relative_std'"),
        (spec("normal", nominal=1), "exactly one of"),
        (spec("normal", std=1), "needs the key 'nominal'"),
        (spec("normal", nominal=0, relative_std=0.1), "Give std"),
        (normal(std=0), "std must be positive"),
        (normal(std="10%"), "must be a real number"),
        (normal(nominal=True), "must be a real number"),
        (normal(nominal=math.nan), "must be finite"),
        ({"nominal": 1, "std": 1}, "needs the key 'distribution'"),
        (spec("uniform", low=2, high=1), "less than high"),
        (spec("uniform", low=1, high=2, nominal=3), "must lie between"),
        (spec("uniform", low=1, nominal=3, percent=5), "not both"),
        (spec("uniform", low=-1e308, high=1e308), "beyond the range"),
        (spec("truncated_normal", nominal=1, std=1), "'low', 'high' or both"),
        (spec("log_normal", nominal=1, log_std=100), "beyond the range"),
        (spec("log_uniform", low=0, high=1), "low must be positive"),
        (spec("discrete", values=[]), "at least one"),
        (spec("discrete", values=[1, 2], weights=[1]), "one for each value"),
    ],
)
def test_bad_parameters_are_named(fields, message):
    with pytest.raises(InputError, match=rf"parameters\.gain.*{message}"):
        Uncertainty.from_spec({"gain": fields})


@pytest.mark.parametrize(
    ("correlations", "message"),
    [
        (["a", "b", 0.5], "must be a list such as"),
        ([["a", "x", 0.5]], "unknown name 'x'"),
        ([["a", "k", 0.5]], "k is not normal"),
        ([["a", "b", 1]], "strictly between"),
        ([["a", "b", 0.5], ["b", "a", 0.4]], "entry 2 repeats"),
        ([["a", "b", 0.9], ["b", "c", 0.9]], "contradict"),
    ],
)
def test_bad_correlations(correlations, message):
    with pytest.raises(InputError, match=message):
        Uncertainty.from_spec({"a": normal(), "b": normal(), "c": normal(), "k": 1}, correlations)
