import numpy as np
import pandas as pd
import pytest
from astropy.io import fits

import images
from gaiacal import TemplateBank, measure_images
from helpers import read, run


@pytest.fixture
def field(tmp_path):
    return tmp_path / "a.fits", images.draw_field(tmp_path / "a.fits", images.comatic(1.2), 0, 500)


def test_seeing_and_coma_are_followed(tmp_path):
    for row in images.changing_seeing(tmp_path):
        assert row["measured"] > 0.97 and row["flux / true"] == pytest.approx(1, abs=0.02)
        assert [row[f"{axis}, degree 3"] for axis in "xy"] == pytest.approx([1, 1], abs=0.15)


def test_a_list_of_stars_and_kept_banks(tmp_path, field):
    path, truth = field
    truth[:5].round().assign(name=list("abcde")).to_csv(tmp_path / "list.csv", index=False)
    outcome = run(
        "measure",
        path,
        "--stars",
        tmp_path / "list.csv",
        "--banks",
        tmp_path / "banks",
        "-o",
        tmp_path / "out.csv",
    )
    assert outcome.status == 0 and "FWHM" in outcome.out, outcome.err
    stars = read(tmp_path / "out.csv")
    assert list(stars.name) == list("abcde") and np.abs(stars.x - truth.x[:5]).max() < 0.25
    with TemplateBank.open(tmp_path / "banks" / "x-1.db") as bank:
        assert bank.summary().windows > 100


def test_units_times_extensions_and_the_sky(tmp_path, field):
    path, truth = field
    cards = {"BUNIT": "electrons/s", "EXPTIME": 100.0, "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
    cards |= {
        "CRVAL1": 10.0,
        "CRVAL2": 0.0,
        "CRPIX1": 1,
        "CRPIX2": 1,
        "CDELT1": 1e-4,
        "CDELT2": 1e-4,
    }
    parts = [
        fits.ImageHDU(fits.getdata(path) / 100, fits.Header(cards), "SCI", ver=n) for n in (1, 2)
    ]
    primary = fits.PrimaryHDU(
        header=fits.Header({"DATE-OBS": "2020-02-03", "TIME-OBS": "04:05:06"})
    )
    fits.HDUList([primary, *parts]).writeto(tmp_path / "b.fits")
    stars = images.matched(measure_images(tmp_path / "b.fits").stars, truth)
    assert stars.image.nunique() == 2 and (stars.time == pd.Timestamp("2020-02-03T04:05:06Z")).all()
    assert (stars.flux / stars.true_flux).median() == pytest.approx(1, abs=0.02)
    assert stars.dec.to_numpy() == pytest.approx(stars.y * 1e-4, abs=1e-6)


def test_against_a_windowed_centroid(outside, tmp_path):
    found = images.undersampled(outside, tmp_path)
    assert found["gaiacal"] < found["sep"] / 3
    found = images.real_exposures(outside, 39)
    assert found["gaiacal"] < found["sep"]
