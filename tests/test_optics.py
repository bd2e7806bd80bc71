"""The calibration's own model of diffraction, against the simulator's, which has other terms."""

import numpy as np
import pytest

from gaiacal import Source
from gaiacal.estimation.model.optics import pupil
from gaiacal.estimation.model.optics.retrieval import Retrieval
from gaiacal.estimation.model.shapes import Band, Extent, FineShapes
from gaiacal.profiles.diffraction import Diffraction
from gaiacal.profiles.support import Support
from gaiacal.simulation import Optics, Wavefront
from rig import GAIA

COLOURS = (-0.7, 0.0, 0.6)
FINE = FineShapes.of(Support(-35, 35), Extent(0.0, 2.0, True), Band.expected(2.0).widened(2))
TELESCOPE, CCD = GAIA.telescopes[0], GAIA.ccds[0]


@pytest.fixture(scope="module")
def imager():
    optics = pupil.Optics(Diffraction(TELESCOPE, CCD), GAIA.bins)
    return pupil.Imager.of(optics, FINE, 0.0, COLOURS).shallower(16)


def simulated(terms_nm):
    optics, wavefront = Optics(TELESCOPE, CCD, FINE.support.x), Wavefront.of(terms_nm)
    stars = map(Source.blackbody, GAIA.bins.temperature(np.array(COLOURS)))
    amounts = FINE.amounts(np.array([optics.signal(wavefront, star).values for star in stars]))
    return (amounts / amounts[:, :1])[:, :16]


def test_focus_makes_the_simulators_profiles(imager):
    state = np.zeros((1, pupil.STATE))
    # Zernike's 2√3 r² is 2√3 u² / (1 + aspect²) along the pupil, and u² is 2 P₂ / 3 + 1 / 3.
    state[0, pupil.FOCUS] = 60 * 4 / 15**0.5 / (1 + (0.5 / 1.45) ** 2)
    assert np.abs(simulated({4: 60}) - simulated({})).max() > 0.1
    assert imager.profiles(state)[0, 0] == pytest.approx(simulated({4: 60}), abs=2e-5)


def test_the_derivatives_are_those_of_the_profiles(imager):
    state = np.append(np.random.default_rng(0).normal(0, 25 * pupil.TERM_SIZES), [0, 0, 0])
    steps = np.diag(np.append(np.full(pupil.TERMS, 0.5), [0.01] * 3))
    ahead, behind = (imager.profiles(state + each)[:, 0] for each in (steps, -steps))
    slopes = imager.profiles(state[None], True)[0, 1:] * steps.diagonal()[:, None, None]
    assert np.abs(slopes).max() > 3e-3
    assert slopes == pytest.approx((ahead - behind) / 2, abs=1e-5)


def test_a_wavefront_from_three_foci_predicts_a_fourth_whatever_one_odd_profile_is(imager):
    foci = np.repeat([-10.0, 0, 10], 4)
    wanted, *given = (simulated({4: 30 + each, 5: 25, 8: 20, 11: -10}) for each in (20, *foci))
    given[5] = simulated({})
    sizes = np.zeros((2, pupil.STATE))
    sizes[0, : pupil.TERMS], sizes[1, pupil.FOCUS] = 30 * pupil.TERM_SIZES, 1
    problem = Retrieval(imager, np.array(given), np.column_stack([foci * 0 + 1, foci]), sizes)
    table, _ = problem.solved(np.random.default_rng(0).normal(0, sizes / 2))
    near, far = imager.profiles(np.array([[1, 10], [1, 20]]) @ table)[:, 0]
    change = wanted - given[-1]
    assert np.abs(far - near - change).max() < 0.03 * np.abs(change).max()
