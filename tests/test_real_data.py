"""Against data that nobody on this project made."""

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

import real_data
from gaiacal import Extraction, Flag, read_catalog, read_events
from gaiacal.instrument import clock
from gaiacal.instrument.colour import ColourScale, bp_rp_from_nu_eff
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.reader import WindowReader
from rig import GAIA


def test_sdss_stars_repeat_better_than_a_weighted_centroid(outside):
    found = real_data.sdss(outside)
    assert min(found["located r"], found["located i"]) > 0.97
    assert found["repeatability (px)"] < 0.0161


def test_every_catalog_loads(outside):
    paths = list((outside / "catalogs").iterdir())
    assert {path.suffix for path in paths} >= {".csv", ".ecsv", ".fits", ".tsv", ".vot"}
    for path in paths:
        catalog = read_catalog(path)
        assert np.isfinite(catalog.bp_rp).mean() > 0.9, path
        assert 0.3 < np.nanmedian(catalog.bp_rp) < 5, path
        assert catalog.source_id.min() > 10**9, path


def test_real_colours_fall_in_the_bins_and_agree(outside):
    path, scale = outside / "catalogs" / "gdr3_sm.fits", ColourScale.gaia_dr3()
    catalog, table = read_catalog(path), Table.read(path, unit_parse_strict="silent")
    kelvin = np.where(
        np.isnan(catalog.bp_rp), catalog.temperature, scale.temperature(catalog.bp_rp)
    )
    assert GAIA.bins.outside(kelvin[np.isfinite(kelvin)]).mean() <= 0.03
    nu_eff, bp_rp = (table[name].filled(np.nan) for name in ("nu_eff_used_in_astrometry", "bp_rp"))
    assert (
        np.nanmedian(
            np.abs(scale.temperature(bp_rp_from_nu_eff(nu_eff)) / scale.temperature(bp_rp) - 1)
        )
        < 0.03
    )


def test_flight_windows_decode(outside):
    table = pd.read_csv(outside / "windows" / "gaia_af_windows_136.csv")
    batch = WindowReader(GAIA).batch(Columns(table.drop(columns=["obmt_rev", "fov", "row"])))
    assert batch.samples.shape == (18, 136)
    assert [GAIA.units[unit] for unit in batch.unit] == list(
        zip(table.fov + 1, table.row, table.af_strip, strict=True)
    )
    assert batch.time == pytest.approx(clock.from_obmt(table.obmt_rev.to_numpy()), abs=1e6, rel=0)
    assert clock.iso(batch.time[0]).startswith("2016-04-22")


def test_flight_doubles_stand_out_from_single_stars(outside):
    fwhm, located = real_data.flight_windows(outside)
    poor = (located.flag & Flag.POOR_FIT > 0).groupby(located.labels).mean()
    assert 1.6 < fwhm < 2.4
    assert poor["STELLAR+STELLAR"] > 0.9 > 0.15 > poor["bright single"]


@pytest.mark.filterwarnings("ignore:the typical chi-square")
def test_flight_hits_are_repaired_and_the_wings_of_single_stars_are_not(outside):
    located = real_data.flight_windows(outside, refit=True)[1]
    repaired = (located.flag & Flag.REPAIRED > 0).groupby(located.labels).sum()
    assert repaired["COSMIC+STELLAR"] >= 12 and repaired["bright single"] == 0


@pytest.mark.filterwarnings("ignore:.*the header has no gain")
def test_positions_repeat_between_exposures(outside):
    assert (
        max(row["one position (px)"] for row in real_data.exposures(outside, Extraction())) <= 0.02
    )


@pytest.mark.parametrize("name", ["wfc3uv_f606w", "wfc3ir_f160w"])
def test_hst_profiles_beat_centroids(outside, name):
    found = real_data.hst(outside, f"{name}_x")
    assert found["no references"] < min(found["centroid"], found["weighted centroid"])
    assert found["references"] < 2e-4


def test_the_sharpest_hst_profile_does_not_make_the_first_steps_diverge(outside):
    found = real_data.hst(outside, "wfc3ir_f105w_centre")
    assert found["no references"] < found["centroid"] / 5


def test_real_spectra_are_calibrated_as_well_as_bp_rp_allows(outside):
    found = real_data.real_spectra(outside, 0)
    assert found["within the bins"] < 1.1 * found["floor"]


def test_the_missions_events(outside):
    events = read_events(outside / "dr3_astrometry_gaps.csv", ["decontamination", "refocus"])
    assert {str(event)[:7] for event in events} >= {"2014-10", "2015-06", "2015-08", "2016-09"}
