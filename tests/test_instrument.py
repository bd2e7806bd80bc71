import attrs
import numpy as np
import pytest
from astropy.time import Time

from gaiacal import FocalPlane
from gaiacal.arrays import structure
from gaiacal.errors import SettingError
from gaiacal.instrument import clock


def test_gaia():
    gaia = FocalPlane.load("gaia")
    assert (gaia.shape, len(gaia.units), gaia.uas_per_pixel) == ((2, 7, 9), 126, 58_930)
    assert [gaia.ccd_of(gaia.index(2, 7, strip)).read_noise for strip in (1, 2)] == [8.56, 4.33]
    assert [gaia.index(*unit) for unit in gaia.units] == list(range(126))
    assert structure(attrs.asdict(gaia), FocalPlane) == gaia


def test_generic_is_one_detector_and_one_colour():
    generic = FocalPlane.load("generic")
    assert (len(generic.units), generic.bins.count, generic.index(None, None, None)) == (1, 1, 0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_users_description(tmp_path, encoding):
    text = "strips = 3\r\n[[telescope]]\r\nfocal_length_m = 10\r\n"
    text += "[ccd]\r\npixel_um = 5\r\n[[override]]\r\nstrip = 2\r\nread_noise = 9\r\n"
    (tmp_path / "mine.toml").write_bytes(text.encode(encoding))
    mine = FocalPlane.load(tmp_path / "mine.toml")
    assert (mine.name, mine.shape, [ccd.read_noise for ccd in mine.ccds]) == (
        "mine",
        (1, 1, 3),
        [0, 9, 0],
    )
    assert mine.uas_per_pixel == pytest.approx(103_132.4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("rowz = 2", "unknown key 'rowz'"),
        ("rows = 0", "whole number"),
        ("rows = ", "line 1"),
        ("[ccd]\nread_noise = 'low'", r"\[ccd\], read_noise"),
        ("[[override]]\nrow = 5", "matches no CCD"),
    ],
)
def test_a_bad_description_names_the_file_and_the_place(tmp_path, text, cause):
    (tmp_path / "bad.toml").write_text(text + "\n#")
    with pytest.raises(SettingError, match=f"bad.toml.*{cause}"):
        FocalPlane.load(tmp_path / "bad.toml")


@pytest.mark.parametrize("revolutions", [1100.0, 3626.4444, 6000.5])
def test_on_board_time_agrees_with_astropy(revolutions):
    expected = Time(2015.0 + (revolutions - 1717.6256) / 1461, format="jyear", scale="tcb")
    assert clock.from_obmt(np.array([revolutions]))[0] == pytest.approx(
        clock.instant(expected), abs=3e6
    )


def test_times_and_periods():
    noon = clock.instant("2016-04-22T14:00+02:00")
    assert clock.iso(noon) == "2016-04-22T12:00:00Z"
    assert clock.from_mjd(np.array([57500.5, np.nan, 2457500.0])).tolist() == [
        noon,
        clock.NO_TIME,
        clock.NO_TIME,
    ]
    assert clock.period_length("4rev") == clock.period_length("24h") == clock.DAY
    for ambiguous in ("01/02/2016", "now", 57500):
        with pytest.raises(SettingError):
            clock.instant(ambiguous)


def test_an_empty_description_is_refused(tmp_path):
    (tmp_path / "empty.toml").touch()
    with pytest.raises(SettingError, match="the file is empty"):
        FocalPlane.load(tmp_path / "empty.toml")
