"""Frames whose sky, depth or gain is uneven, and headers and lists that mislead."""

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from scipy.spatial import KDTree
from scipy.special import ndtr

from gaiacal import measure_images

SIDE, RNG = 420, np.random.default_rng(4)
XY = 25 + 37 * np.indices((11, 11)).reshape(2, -1).T + RNG.uniform(-6, 6, (121, 2))
FLUX = 10 ** RNG.uniform(4, 5.3, 121)
Y, X = np.indices((SIDE, SIDE))


def stars(flux=FLUX, sigma=1.2):
    edges = np.arange(SIDE + 1) - 0.5
    x, y = (np.diff(ndtr((edges - at[:, None]) / np.reshape(sigma, (-1, 1)))) for at in XY.T)
    return (y.T * flux) @ x


def counted(electrons):
    return np.random.default_rng(0).poisson(electrons).astype("f4")


@pytest.fixture
def measured(tmp_path):
    def measure(pixels, *more, listed=None, **cards):
        first = fits.PrimaryHDU(np.float32(pixels), fits.Header({"GAIN": 1.0} | cards))
        fits.HDUList([first, *more]).writeto(tmp_path / "frame.fits")
        found = measure_images(tmp_path / "frame.fits", stars=listed).stars.query("flag == 0")
        apart, own = KDTree(XY).query(found[["x", "y"]])
        return found.assign(own=own, apart=apart, ratio=found.flux / FLUX[own])

    return measure


@pytest.mark.parametrize(
    "sky",
    [
        300 + 250 * np.cos(X / 22) * np.sin(Y / 14),
        100 + 4000 * np.exp(-np.hypot(X - 200, Y - 220) / 70),
    ],
    ids=["nebula", "galaxy"],
)
def test_stars_are_measured_on_a_sky_with_structure(measured, sky):
    found = measured(counted(stars() + sky)).query("apart < 0.3")
    assert len(found) > 105 and found.ratio.median() == pytest.approx(1, abs=0.03)


def test_stars_make_the_profile_though_galaxies_are_more(measured):
    galaxy = np.arange(121) % 3 > 0
    sigma = np.where(galaxy, np.linspace(1.7, 3.2, 121), 1.2)
    found = measured(counted(stars(np.where(galaxy, FLUX / 4, FLUX), sigma) + 150))
    assert found.ratio[~galaxy[found.own]].median() == pytest.approx(1, abs=0.03)
    assert galaxy[found.own].mean() < 0.2


def test_the_shallow_part_of_a_mosaic_has_wider_error_bars(measured):
    depth, light = np.where(Y < 260, 1, 0.15), stars() + 200
    errors = fits.ImageHDU(np.float32(np.sqrt(light / depth)), name="ERR")
    found = measured(counted(light * depth) / depth, errors).query("y > 275")
    pulls = (found.flux - FLUX[found.own] * found.ratio.median()) / found.flux_error
    assert len(found) > 35 and pulls.std() < 1.4


@pytest.mark.parametrize("flat_fielded", [False, True])
def test_each_amplifier_has_its_own_gain_unless_a_flat_field_evened_them(measured, flat_fielded):
    cards = {"GAINA": 1.0, "GAINB": 0.8, "DATASECA": "[1:420,1:210]", "DATASECB": "[420:1,420:211]"}
    found = measured(counted(stars() + 300) / np.where((Y < 210) | flat_fielded, 1, 0.8), **cards)
    assert found.query("y > 220").ratio.median() == pytest.approx(1, abs=0.03)


def test_a_gain_that_the_stars_contradict_and_a_time_of_no_known_system_are_not_used(measured):
    cards = {"GAIN": 100.0, "DATE-OBS": "2021-05-04T03:00:00", "TIMESYS": "LOCAL"}
    found = measured(counted(stars() + 300) / 2, **cards)
    assert 0.6 < found.ratio.median() < 1.6 and "time" not in found


def test_scamps_terms_on_a_plain_tangent_plane_are_a_distortion(measured):
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 40, "CRVAL2": 0}
    cards |= {"CRPIX1": 1, "CRPIX2": 1, "CD1_1": 1e-4, "CD2_2": 1e-4}
    cards |= {
        "PV1_0": 0.001,
        "PV1_1": 1.01,
        "PV1_2": 0.0,
        "PV2_0": 0.0,
        "PV2_1": 0.99,
        "PV2_2": 0.0,
    }
    found = measured(counted(stars() + 300), **cards)
    assert np.allclose(found.ra, 40.001 + 1.01e-4 * found.x, atol=1e-6, rtol=0)
    assert np.allclose(found.dec, 0.99e-4 * found.y, atol=1e-6, rtol=0)


@pytest.mark.parametrize("stale", [(0, 2), (3, -3), (-7, 2)])
def test_a_stale_list_gives_a_stars_whole_flux_or_a_flag(measured, stale):
    listed = pd.DataFrame(XY + stale, columns=["x", "y"])
    assert (measured(counted(stars() + 300), listed=listed).ratio > 0.9).all()
