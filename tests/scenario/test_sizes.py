import json
import math
from decimal import Decimal, localcontext
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.errors import InputError
from pipeline.scenario.sizes import (
    Step,
    exact_size,
    failure_probability,
    sample_size,
    schedule,
    supported_epsilon,
)

BOUNDS = json.loads((Path(__file__).parents[1] / "data" / "bounds.json").read_text())


def failure(n, epsilon, d, k=0, number=Decimal):
    """The bound term by term, in 60 digits or, with `number=Fraction`, exactly."""
    with localcontext(prec=60):
        e = number(epsilon)
        terms = (math.comb(n, i) * e**i * (1 - e) ** (n - i) for i in range(min(k + d, n + 1)))
        return math.comb(k + d - 1, k) * sum(terms)


@pytest.mark.parametrize(
    ("n_theta", "exact", "exact_at_half", "explicit"),
    [(1, 1375, 1444, 2186), (4, 2126, 2206, 2661), (5, 2334, 2416, 2819), (35, 7044, 7173, 7565)],
)
def test_reference_sizes(n_theta, exact, exact_at_half, explicit):
    assert exact_size(0.01, 1e-6, n_theta) == sample_size(0.01, 1e-6, n_theta) == exact
    assert sample_size(0.01, 1e-6, n_theta, "explicit") == explicit
    assert schedule(0.01, 1e-6, n_theta, 10, 0.1, "exact")[-1] == Step(10, exact_at_half, 0)


def test_schedule_of_the_paper():
    steps = schedule(0.01, 1e-6, 35, 10, 0.1, "explicit")
    assert [step.k for step in steps] == list(range(1, 11))
    assert [step.n_validation for step in steps] == [1649, 1656, 1660, 1663, 1665, 1667, 1668, 1669, 1671, 0]
    assert (steps[2].n_design, steps[-1].n_design) == (2270, 7565)


def test_explicit_schedule_is_raised_where_it_misses_half_delta():
    n = schedule(0.01, 0.5, 1, 3, 0.1, "explicit")[-1].n_design
    assert n == exact_size(0.01, 0.25, 1) > sample_size(0.01, 0.5, 1, "explicit")


@given(
    st.floats(1e-4, 0.9),
    st.floats(1e-30, 0.9),
    st.integers(1, 30),
    st.integers(2, 20),
    st.floats(0.01, 5),
    st.sampled_from(["exact", "explicit"]),
)
def test_schedule_spends_at_most_delta(epsilon, delta, n_theta, k_t, alpha, bound):
    *early, last = schedule(epsilon, delta, n_theta, k_t, alpha, bound)
    half = delta / 2 * (1 + 1e-9)
    assert failure(last.n_design, epsilon, n_theta) <= half
    assert sum((1 - epsilon) ** step.n_validation for step in early) <= half
    assert all(step.n_design * k_t >= last.n_design * step.k for step in early)


@given(st.integers(0, 120), st.integers(1, 63), st.integers(1, 12), st.integers(0, 6))
def test_failure_probability_against_rational_arithmetic(n, numerator, n_theta, discard):
    exact = min(1, failure(n, numerator / 64, n_theta, discard, Fraction))
    computed = failure_probability(n, numerator / 64, n_theta, discard)
    assert computed == pytest.approx(float(exact), rel=1e-11, abs=0)


@pytest.mark.parametrize("epsilon", [0.9, 0.01, 1e-5, 1e-9])
@pytest.mark.parametrize("delta", [0.3, 1e-6, 1e-150, 1e-300])
@pytest.mark.parametrize(("n_theta", "discard"), [(1, 0), (5, 0), (200, 0), (60, 150)])
def test_exact_size_is_the_smallest(epsilon, delta, n_theta, discard):
    n = exact_size(epsilon, delta, n_theta, discard)
    assert failure(n, epsilon, n_theta, discard) <= delta < failure(n - 1, epsilon, n_theta, discard)
    assert failure(sample_size(epsilon, delta, n_theta, "explicit", discard), epsilon, n_theta, discard) <= delta


@pytest.mark.parametrize("case", BOUNDS["a_priori_epsilon"] + BOUNDS["discarding_computed_here"])
def test_published_epsilons(case):
    epsilon = supported_epsilon(case["N"], case["beta"], case["d"], case.get("k", 0))
    assert epsilon == pytest.approx(case["epsilon"], rel=1e-8)


@pytest.mark.parametrize("n", [300, 2416, 10**10])
@pytest.mark.parametrize("delta", [0.1, 1e-6, 1e-300])
@pytest.mark.parametrize(("n_theta", "discard"), [(1, 0), (5, 0), (20, 30)])
def test_supported_epsilon_is_safe_and_tight(n, delta, n_theta, discard):
    epsilon = supported_epsilon(n, delta, n_theta, discard)
    assert failure(n, epsilon, n_theta, discard) <= delta < failure(n, epsilon * (1 - 1e-9), n_theta, discard)


@pytest.mark.parametrize("arguments", [(0, 0.1, 1), (4, 1e-6, 5), (7, 1e-6, 5, 3), (5, 1e-300, 5)])
def test_too_few_samples_support_nothing(arguments):
    assert supported_epsilon(*arguments) is None


def test_numpy_scalars_give_python_numbers():
    last = schedule(np.float64(0.01), 1e-6, np.int32(5), np.int64(10), np.float32(0.1), "exact")[-1]
    assert json.dumps([last.k, last.n_design]) == "[10, 2416]"


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *[("epsilon", value) for value in (0, 1, math.nan, "0.1", None, 1e-300)],
        *[("delta", value) for value in (0.0, 1.5, True)],
        *[("n_theta", value) for value in (0, 2.5, True, 10**9)],
        *[("k_t", value) for value in (1, 10**9)],
        *[("alpha", value) for value in (0, math.inf, math.nan, 1e300)],
        ("bound", "tight"),
    ],
)
def test_bad_arguments_are_named(key, value):
    good = {"epsilon": 0.01, "delta": 1e-6, "n_theta": 5, "k_t": 10, "alpha": 0.1, "bound": "exact"}
    with pytest.raises(InputError, match=key):
        schedule(**good | {key: value})


def test_negative_counts_are_named():
    with pytest.raises(InputError, match="discard"):
        exact_size(0.01, 1e-6, 5, -1)
    with pytest.raises(InputError, match=r"^n must"):
        supported_epsilon(-1, 1e-6, 5)
