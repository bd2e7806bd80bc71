"""The one test for steps, pulses and ramps, against its formula in dense NumPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gaiacal.calibration.checks.changes import ChangeTests

BINS = 30


@given(st.integers(0, 2**32), st.sampled_from([0.0, 3.0]))
def test_sizes_and_gains_are_those_of_the_formula(seed, prior):
    rng, places = np.random.default_rng(seed), np.arange(BINS)
    starts = np.cumsum(rng.choice([0.5, 2.0], BINS))  # with gaps
    weights, values = rng.uniform(0.5, 2, BINS), rng.normal(size=BINS)
    smooth = rng.normal(size=(BINS, 3)) * (rng.random((BINS, 3)) < 0.7)
    tests = ChangeTests(weights[None], values[None], smooth, np.full((1, 3), prior))
    weighted = smooth.T * weights
    normal = weighted @ smooth + prior * np.eye(3)
    rest = np.diag(weights) - weighted.T @ np.linalg.solve(normal, weighted)
    after = places - places[:, None]
    for found, forms in (
        (tests.steps(), after >= 0),
        (tests.pulses(places[:-4], places[4:]), ((after >= 0) & (after < 4))[:-4]),
        (tests.ramps(starts, starts + 0.25), (starts + 0.25 - starts[:, None]).clip(0)),
    ):
        pulls, precisions = forms @ rest @ values, (forms @ rest * forms).sum(axis=1)
        np.testing.assert_allclose(
            found, [[pulls / precisions], [pulls**2 / precisions]], 1e-6, 1e-6
        )


def test_smooth_functions_may_repeat_and_a_change_that_is_one_of_them_gains_nothing():
    places = np.arange(BINS)
    smooth = np.column_stack([np.ones(BINS), np.ones(BINS), places >= 10, np.zeros(BINS)])
    values = 5.0 * (places >= 10) + 2.0 * (places >= 20)
    sizes, gains = ChangeTests(np.ones((1, BINS)), values[None], smooth, np.zeros((1, 4))).steps()
    assert gains[0, 10] == 0
    assert np.isclose(sizes[0, 20], 2)
