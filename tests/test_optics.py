"""The calibration's own model of diffraction, against the simulator's, which has other terms."""

import numpy as np
import pytest

from gaiacal import Source
from gaiacal.instrument.diffraction import Diffraction
from gaiacal.model import optics as pupil
from gaiacal.model.shapes import Band, Extent, FineShapes
from gaiacal.profiles.family import COLOUR_POINTS, Support
from gaiacal.simulation import Optics, Wavefront
from rig import GAIA

FINE = FineShapes.of(Support(-35, 35), Extent(0.0, 2.0, True), Band.expected(2.0).widened(2))
TELESCOPE, CCD = GAIA.telescopes[0], GAIA.ccds[0]


def simulated(terms_nm):
    optics, wavefront = Optics(TELESCOPE, CCD, FINE.support.x), Wavefront.of(terms_nm)
    stars = map(Source.blackbody, GAIA.bins.temperature(COLOUR_POINTS))
    amounts = FINE.amounts(np.array([optics.signal(wavefront, star).values for star in stars]))
    return (amounts / amounts[:, :1])[:, :16]


def test_focus_makes_the_simulators_profiles():
    wavefront = np.zeros((1, len(pupil.ALONG)))
    # Zernike's 2√3 r² is 2√3 u² / (1 + aspect²) along the pupil, and u² is 2 P₂ / 3 + 1 / 3.
    wavefront[0, pupil.FOCUS] = 60 * 4 / 15**0.5 / (1 + (0.5 / 1.45) ** 2)
    optics = pupil.KnownOptics(Diffraction(TELESCOPE, CCD), GAIA.bins)
    made = optics.profiles(pupil.transfer_functions(wavefront), FINE, 0.0)
    assert np.abs(simulated({4: 60}) - simulated({})).max() > 0.1
    assert made[0, :, :16] == pytest.approx(simulated({4: 60}), abs=2e-5)
