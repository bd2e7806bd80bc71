"""The calibration's own model of diffraction, against the simulator's, which has other terms."""

import numpy as np
import pytest

from gaiacal import Source
from gaiacal.instrument.diffraction import Diffraction
from gaiacal.model import optics as pupil
from gaiacal.model.shapes import Band, Extent, FineShapes
from gaiacal.profiles.family import Support
from gaiacal.simulation import Optics, Wavefront
from rig import GAIA

COLOURS = (-0.7, 0.0, 0.6)
FINE = FineShapes.of(Support(-35, 35), Extent(0.0, 2.0, True), Band.expected(2.0).widened(2))
TELESCOPE, CCD = GAIA.telescopes[0], GAIA.ccds[0]


@pytest.fixture(scope="module")
def imager():
    optics = pupil.Optics(Diffraction(TELESCOPE, CCD), GAIA.bins)
    return pupil.Imager.of(optics, FINE, 0.0, COLOURS)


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
    assert imager.profiles(state)[0, 0, :, :16] == pytest.approx(simulated({4: 60}), abs=2e-5)


def test_the_derivatives_are_those_of_the_profiles(imager):
    sizes = 50 * 0.6**pupil.ACROSS / np.maximum(pupil.ALONG + pupil.ACROSS, 2)
    state = np.append(np.random.default_rng(0).normal(0, sizes), [0, 0, 0])
    steps = np.diag(np.append(np.full(pupil.TERMS, 0.5), [0.01] * 3))
    ahead, behind = (imager.profiles(state + each)[:, 0] for each in (steps, -steps))
    slopes = imager.profiles(state[None], True)[0, 1:] * steps.diagonal()[:, None, None]
    assert np.abs(slopes).max() > 3e-3
    assert slopes == pytest.approx((ahead - behind) / 2, abs=1e-5)
