import numpy as np
import pytest
from astropy.io import fits

from gaiacal import extract_windows
from gaiacal.errors import TableError
from helpers import exposure, read, run


@pytest.mark.parametrize("axis", ["x", "y"])
def test_from_an_image_to_positions(tmp_path, axis):
    rng = np.random.default_rng(1)
    x, y = (grid.ravel() + rng.random(81) for grid in np.meshgrid(*[np.arange(30, 280, 30)] * 2))
    flux = rng.uniform(3e4, 2e5, 81)
    flux[0], (x[1], y[1]) = 3e6, (x[2] + 3, y[2] + 3)  # one saturated star, and one pair
    exposure(tmp_path / "a.fits", x, y, flux)
    for words in (
        ("extract", tmp_path / "a.fits", "-o", tmp_path / "w.csv", "--axis", axis),
        ("calibrate", tmp_path / "w.csv", "--bank", tmp_path / "b.db", "--instrument", "generic"),
        ("locate", tmp_path / "w.csv", "--bank", tmp_path / "b.db", "-o", tmp_path / "p.csv"),
    ):
        assert run(*words).status == 0
    found, (along, across) = read(tmp_path / "p.csv"), (x, y) if axis == "x" else (y, x)
    star = np.hypot(
        found.position.to_numpy()[:, None] - along, found.ac_position.to_numpy()[:, None] - across
    ).argmin(1)
    assert sorted(star) == list(range(3, 81))
    assert np.sqrt(
        np.mean(((found.position - along[star]) / found.position_error) ** 2)
    ) == pytest.approx(1, abs=0.25)
    assert (found.flux / flux[star]).median() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (None, "no two-dimensional image"),
        (np.ones((3, 40, 40)), "blank"),
        (np.zeros((99, 99)), "blank"),
        (np.full((99, 99), np.nan), "blank"),
    ],
)
def test_unusable_images(tmp_path, data, cause):
    fits.PrimaryHDU(data).writeto(tmp_path / "a.fits")
    with pytest.raises(TableError, match=f"a.fits.*{cause}"):
        extract_windows([tmp_path / "a.fits"])
