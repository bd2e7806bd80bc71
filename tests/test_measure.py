import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from numpy.polynomial.polynomial import polyvander2d
from scipy import ndimage

import images
from gaiacal import GaiacalError, GaiacalWarning, TemplateBank, measure_images
from helpers import read, run


@pytest.fixture
def field(tmp_path):
    return tmp_path / "a.fits", images.draw_field(tmp_path / "a.fits", images.comatic(1.2), 0, 500)


def test_seeing_and_coma_are_followed(tmp_path):
    for row in images.changing_seeing(tmp_path):
        assert row["measured"] > 0.97 and row["flux / true"] == pytest.approx(1, abs=0.02)
        assert [row[f"{axis}, degree 3"] for axis in "xy"] == pytest.approx([1, 1], abs=0.15)
        assert [row[f"{axis}, degree 1"] for axis in "xy"] == pytest.approx([1, 1], abs=0.25)


def test_error_bars_cover_the_errors_of_a_resampled_frame(field):
    path, truth = field
    with fits.open(path, mode="update") as (hdu,):
        for axis in (0, 1):
            hdu.data = ndimage.convolve1d(hdu.data, [0.2, 0.6, 0.2], axis)
    both = images.matched(measure_images(path).stars, truth).query("flag == 0")
    assert len(both) > 0.7 * len(truth)
    for axis in "xy":  # the profile's origin follows its coma over the field
        error = both[f"{axis}_error"].to_numpy()
        smooth = polyvander2d(both.x / 500, both.y / 500, (2, 2)) / error[:, None]
        pulls = (both[axis] - both[f"true_{axis}"]) / error
        assert 0.4 < np.std(pulls - smooth @ np.linalg.lstsq(smooth, pulls)[0]) < 1.1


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


def test_a_list_as_people_type_it(tmp_path, field):
    path, truth = field
    rows = f"{truth.x[0]:.0f};{truth.y[0]:.0f}\n;12\n"
    (typed := tmp_path / "list.csv").write_text(f"Stars for tonight\n\nx;y\n{rows}")
    stars = measure_images(path, stars=typed).stars
    assert stars.x[0] == pytest.approx(truth.x[0], abs=0.25)
    assert np.isnan(stars.x[1]) and stars.flag[1]
    typed.write_text("x,y\n10,12\nabout 40,40\n")
    with pytest.raises(GaiacalError, match="row 2, column x"):
        measure_images(path, stars=typed)


def test_quality_and_error_arrays_with_scattered_bad_pixels(tmp_path, field):
    path, truth = field
    electrons = fits.getdata(path)
    bad = np.random.default_rng(0).random(electrons.shape) < 0.01
    parts = [
        fits.ImageHDU(np.where(bad, 9e4, electrons / 40), name="SCI"),
        fits.ImageHDU(np.sqrt(electrons + 25) / 40, name="ERR"),
        fits.ImageHDU(4 * bad.astype("i2"), name="DQ"),
    ]
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(tmp_path / "b.fits")
    stars = images.matched(measure_images(tmp_path / "b.fits").stars, truth)
    assert len(stars) > 0.6 * len(truth) and stars.image.nunique() == 1
    assert (stars.flux / stars.true_flux).median() == pytest.approx(1, abs=0.05)


def test_a_target_pixel_file(tmp_path, field):
    path, truth = field
    rates = np.array([fits.getdata(path) / 86.4] * 2)
    column = fits.Column("FLUX", "250000E", "e-/s", dim="(500,500)", array=rates)
    pixels = fits.BinTableHDU.from_columns([column], fits.Header({"TIMEDEL": 0.001}), name="PIXELS")
    aperture = fits.ImageHDU(np.ones((500, 500), "i4"), name="APERTURE")
    fits.HDUList([fits.PrimaryHDU(), pixels, aperture]).writeto(tmp_path / "b.fits")
    stars = images.matched(measure_images(tmp_path / "b.fits").stars, truth)
    assert stars.image.nunique() == 2
    assert (stars.flux / stars.true_flux).median() == pytest.approx(1, abs=0.03)


def test_a_sloping_sky_and_a_gain_written_as_text(tmp_path, field):
    path, truth = field
    electrons = fits.getdata(path) + np.random.default_rng(0).poisson(
        np.tile(np.arange(500), (500, 1))
    )
    fits.writeto(tmp_path / "b.fits", electrons / 4, fits.Header({"GAIN": "4.0 e-/ADU"}))
    stars = images.matched(measure_images(tmp_path / "b.fits").stars, truth)
    assert len(stars) > 0.97 * len(truth)
    assert (stars.flux / stars.true_flux).median() == pytest.approx(1, abs=0.03)


def test_wide_stars(tmp_path):
    truth = images.draw_field(tmp_path / "a.fits", images.comatic(3.0), 0, 800, pitch=70)
    stars = images.matched(measure_images(tmp_path / "a.fits").stars, truth)
    error = stars.x - stars.true_x
    error -= np.polyval(np.polyfit(stars.x, error, 1, w=1 / stars.x_error), stars.x)  # the origin
    assert len(stars) > 0.95 * len(truth) and (error / stars.x_error).std() < 1.25


def written(path, pixels, cards=(), *more):
    fits.HDUList([fits.PrimaryHDU(pixels.astype("f4"), fits.Header(dict(cards))), *more]).writeto(
        path, overwrite=True
    )
    return path


@pytest.mark.parametrize("fwhm", [1.5, 3.5])
def test_a_slanting_profile_is_measured_at_the_photon_limit(tmp_path, fwhm):
    row = images.slanting(tmp_path, fwhm)
    assert row["scatter / limit"] < 1.2 and row["scatter / quoted"] == pytest.approx(1, abs=0.15)
    assert row["correlation"] == pytest.approx(row["quoted correlation"], abs=0.15)


def test_a_faint_listed_star_beside_a_bright_one(tmp_path):
    profile, path = images.comatic(1.2), tmp_path / "a.fits"
    truth = images.draw_field(path, profile, 0, 500).nlargest(10, "flux")
    listed, pixels = pd.DataFrame({"x": truth.x + 5, "y": truth.y + 3.6}), fits.getdata(path)
    for (x, y), flux in zip(listed.to_numpy(), 0.04 * truth.flux, strict=True):
        down, along = (profile(np.arange(500) - c, c / 250 - 1) for c in (y, x))
        pixels = pixels + flux * np.outer(down, along)
    stars = measure_images(written(path, pixels, {"GAIN": 1.0}), stars=listed.round()).stars
    assert np.abs(stars[["x", "y"]].to_numpy() - listed.to_numpy()).max() < 0.4
    assert stars.flux.to_numpy() == pytest.approx(0.04 * truth.flux.to_numpy(), rel=0.15)


def test_an_output_is_the_next_list_and_rows_for_no_image_are_named(tmp_path, field):
    path, truth = field
    listed = truth[:3].assign(image=[" a.fits", "a", "b.fits"])
    with pytest.warns(GaiacalWarning, match="row 3 for 'b.fits'"):
        measure_images(path, tmp_path / "1.csv", stars=listed, picture=tmp_path / "a.png")
    measure_images(path, tmp_path / "2.fits", stars=tmp_path / "1.csv")
    assert len(read(tmp_path / "2.fits")) == 2 and (tmp_path / "a.png").stat().st_size > 1e4


def test_a_wrong_gain_cosmic_rays_a_mask_and_disagreeing_cards(tmp_path, field):
    path, truth = field
    pixels, rng = fits.getdata(path).copy(), np.random.default_rng(0)
    mask = fits.ImageHDU(np.int32(pixels > 200) * 32, name="MASK")
    mask.header["HIERARCH MP_DETECTED"] = 5
    for row, column in rng.integers(5, 490, (300, 2)):
        pixels[row, column : column + 3] += 2000
    cards = {"GAIN": 60.0, "DATE-OBS": "2020-01-01T10:00:00", "MJD-OBS": 58849.5}
    record = measure_images(written(tmp_path / "b.fits", pixels, cards, mask))
    said = " ".join(record.images[0].warnings)
    assert "the stars' noise suggests" in said and "MJD-OBS gives 2020-01-01T12:00:00Z" in said
    assert len(images.matched(record.stars, truth)) > 0.95 * len(truth) > 0.8 * len(record.stars)


def test_ecliptic_axes_with_numbers_as_text_and_an_unusable_system(tmp_path, field):
    cards = {"GAIN": 1.0, "CTYPE1": "ELON-TAN", "CTYPE2": "ELAT-TAN", "CRVAL1": "90.0"}
    cards |= {"CDELT1": 1e-6, "CDELT2": 1e-6}
    stars = measure_images(written(tmp_path / "b.fits", fits.getdata(field[0]), cards)).stars
    assert [stars.ra.mean(), stars.dec.mean()] == pytest.approx([90, 23.44], abs=0.01)
    cards |= {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "RADESYS": "GAPPT"}
    record = measure_images(written(tmp_path / "b.fits", fits.getdata(field[0]), cards))
    assert "ra" not in record.stars and "WCS cannot be used" in record.images[0].warnings[0]


def test_a_colour_mosaic_and_a_frame_with_two_stars(tmp_path, field):
    path, truth = field
    colours = fits.getdata(path) * np.tile([[0.5, 1], [1, 0.7]], (250, 250))
    record = measure_images(written(tmp_path / "b.fits", colours, {"GAIN": 1.0}))
    both = images.matched(record.stars, truth)
    assert "Bayer" in record.images[0].warnings[0] and len(both) > 0.95 * len(truth)
    record = measure_images(
        written(tmp_path / "b.fits", fits.getdata(path)[20:60, 20:100], {"GAIN": 1.0})
    )
    assert len(record.stars) == 2 and "a simple one" in record.images[0].warnings[0]
