import numpy as np
import pytest

from pipeline.scenario.freshness import copied_rows


@pytest.mark.parametrize("scale", [1e-60, 1, 1e60])
def test_copies_are_found_among_fresh_rows_and_duplicates(scale):
    seen, fresh = np.random.default_rng(0).uniform(1, 2, (2, 200, 3))
    seen[1] = seen[0]
    assert copied_rows(scale * seen, scale * fresh) == 0
    assert copied_rows(scale * seen, scale * seen) == 200
    assert copied_rows(scale * seen, scale * np.vstack([fresh, seen[-30:].round(5)])) == 30
    assert copied_rows(scale * seen, scale * np.vstack([seen, seen])) == 400


@pytest.mark.parametrize("levels", [2, 30, 300, 3000])
@pytest.mark.parametrize("sizes", [(40, 2000), (100, 100), (100, 5000), (5000, 50)])
def test_coarse_values_may_repeat(levels, sizes):
    rng = np.random.default_rng(1)
    for _ in range(10):
        seen, fresh = (rng.integers(levels, size=(size, 1)).astype(float) for size in sizes)
        assert copied_rows(seen, fresh) == 0
        assert copied_rows(seen, seen) == len(seen)
