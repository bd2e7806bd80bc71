"""The search for steps, on made-up residuals of a telescope's units."""

import numpy as np
import pytest

from gaiacal.calibration.checks.residuals import ResidualChannels
from gaiacal.calibration.steps import Series, steps_among
from gaiacal.instrument.clock import DAY
from gaiacal.model.selections import Setting, Timing
from gaiacal.profiles.regressors import RegressorLayout

KNOTS = DAY * np.array([0, 200, 380, 400, 440, 600, 800, 1000])
TIMING = Timing(KNOTS, np.ones(len(KNOTS)), (), np.ones(len(KNOTS)))
SETTING = Setting(RegressorLayout((), knots=KNOTS.tolist()), TIMING)
STEP_DAY = 400


def series(rng, odd_star=0.0, step=0.0):
    """Forty stars over the years, and an odd one that is seen often, just before a knot."""
    days = np.append(rng.uniform(0, 1000, 2000), rng.uniform(STEP_DAY - 3, STEP_DAY, 12))
    source = np.append(rng.integers(1, 41, 2000), np.full(12, 99))
    values = rng.normal(size=(5, len(days)))
    values[2] += odd_star * (source == 99) + step * (days > STEP_DAY)
    order = np.argsort(days)
    residuals = ResidualChannels(values[:, order], np.ones(values.shape), source=source[order])
    return Series((DAY * days[order]).astype(np.int64), residuals, SETTING)


@pytest.mark.parametrize("seed", range(3))
def test_one_odd_star_makes_no_step_though_other_stars_have_more_windows(seed):
    rng = np.random.default_rng(seed)
    assert steps_among([series(rng, odd_star=3) for _ in range(30)]) == [None] * 30


@pytest.mark.parametrize("odd_star", [0, 3])
def test_a_step_of_all_stars_is_found_and_dated(odd_star):
    rng = np.random.default_rng(0)
    (step,) = set(steps_among([series(rng, odd_star, step=-2) for _ in range(30)]))
    assert step.together and [step.start / DAY, step.end / DAY] == pytest.approx(
        [STEP_DAY] * 2, abs=1
    )
