import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gaiacal import Source, Spectrum, TemperatureBins
from gaiacal.errors import SettingError
from gaiacal.instrument.colour import ColourScale, bp_rp_from_nu_eff
from gaiacal.instrument.spectrum import WAVELENGTH_NM


@pytest.mark.parametrize(("kelvin", "bp_rp"), [(3000, 2.22), (2000, 3.47)])
def test_blackbody_colours_are_the_known_ones(kelvin, bp_rp):
    assert Source.blackbody(kelvin).bp_rp == pytest.approx(bp_rp, abs=0.006)


@given(st.floats(1500, 50_000))
def test_a_star_has_one_temperature_in_every_column(kelvin):
    source = Source.blackbody(kelvin)
    assert source.temperature == pytest.approx(kelvin, rel=2e-4)
    assert ColourScale.gaia_dr3().temperature(bp_rp_from_nu_eff(source.nu_eff)) == pytest.approx(
        kelvin, rel=2e-4
    )


def test_a_tabulated_spectrum_is_in_energy():
    planck = WAVELENGTH_NM**-5 / np.expm1(1.438777e7 / (WAVELENGTH_NM * 4500))
    assert Source(Spectrum.tabulated(WAVELENGTH_NM, planck)).temperature == pytest.approx(
        4500, rel=1e-4
    )


def test_dust_follows_its_law():
    sun = Spectrum.blackbody(5800)
    dimming = -2.5 * np.log10(sun.reddened(1.0).photons / sun.photons)
    assert np.interp([440, 549.5], WAVELENGTH_NM, dimming) == pytest.approx(
        [1 + 1 / 3.1, 1], abs=0.01
    )


def test_the_zero_point_is_one_electron_a_second():
    assert Source.blackbody(5000, 25.687367 - 5).flux(2.0) == pytest.approx(200)


def test_bins_are_logarithmic_and_clamp():
    bins = TemperatureBins()
    assert (bins.count, bins.edges[0], bins.edges[-1]) == (20, 2000, 30_000)
    assert bins.centres[1:] / bins.centres[:-1] == pytest.approx(15 ** (1 / 20))
    assert bins.index([10, *bins.centres, 1e6]).tolist() == [0, *range(20), 19]
    assert bins.coordinate([10, 2000, 30_000, 1e6]) == pytest.approx([1, 1, -1, -1])
    assert bins.outside([1999, 2000, 30_000, 30_001]).tolist() == [True, False, False, True]


@pytest.mark.parametrize(
    "build",
    [
        lambda: TemperatureBins(0),
        lambda: TemperatureBins(5, 9000, 3000),
        lambda: Spectrum.blackbody(-1),
        lambda: Spectrum.tabulated([3000, 11_000], [1, 1]),
        lambda: Source.blackbody(5000, float("nan")),
    ],
)
def test_impossible_values_are_refused(build):
    with pytest.raises(SettingError):
        build()
