"""The one test for steps and ramps, against its formula in dense NumPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gaiacal.calibration.checks.changes import RAMP, STEP, changes_in_channels

BINS, LENGTH = 30, 0.5


@given(st.integers(0, 2**32), st.sampled_from([0.0, 3.0]))
def test_pulls_and_precisions_are_those_of_the_formula(seed, prior):
    rng = np.random.default_rng(seed)
    starts = np.cumsum(rng.choice([LENGTH, 2.0], BINS))  # with gaps
    times = np.sort(np.append(starts[3:-3:4], rng.uniform(starts[3], starts[-3], 10)))
    weights, values = rng.uniform(0.5, 2, BINS), rng.normal(size=BINS)
    smooth = rng.normal(size=(BINS, 3)) * (rng.random((BINS, 3)) < 0.7)
    series = np.column_stack([weights, weights * values])[None]
    found = changes_in_channels(times, (starts, LENGTH), series, smooth, np.full((1, 3), prior))
    weighted = smooth.T * weights
    normal = weighted @ smooth + prior * np.eye(3)
    rest = np.diag(weights) - weighted.T @ np.linalg.solve(normal, weighted)
    after = starts + LENGTH - times[:, None]
    for kind, forms in ((STEP, (after / LENGTH).clip(0, 1)), (RAMP, (after - LENGTH / 2).clip(0))):
        expected = forms @ rest @ values, (forms @ rest * forms).sum(axis=1)
        np.testing.assert_allclose([each[0, kind] for each in found], expected, 1e-6, 1e-6)


def test_smooth_functions_may_repeat_and_a_change_that_is_one_of_them_gains_nothing():
    places = np.arange(BINS)
    smooth = np.column_stack([np.ones(BINS), np.ones(BINS), places >= 10, np.zeros(BINS)])
    series = np.column_stack([np.ones(BINS), 5.0 * (places >= 10) + 2.0 * (places >= 20)])[None]
    pulls, precisions = changes_in_channels(places, (places, 1), series, smooth, np.zeros((1, 4)))
    assert pulls[0, STEP, 10] == 0
    assert np.isclose(pulls[0, STEP, 20] / precisions[0, STEP, 20], 2)
