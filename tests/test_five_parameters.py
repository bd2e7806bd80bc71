"""The five-parameter fit: its error bars, and the tables that people give it."""

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.table import QTable
from astropy.time import Time
from hypothesis import given
from hypothesis import strategies as st

from gaiacal import Flag, GaiacalError, GaiacalWarning, fit_astrometry, write_table
from gaiacal.arrays import rms

PARALLAX, SIGMA, DAY_NS, ORIGIN_JD = 4.0, 0.1, 86_400e9, 2_455_197.5
PER_CCD = ["obs_time_tcb", "scan_pos_angle", "centroid_pos_al", "centroid_pos_error_al"]


def by_ccd(sources=1, transits=50, shared=0.0, seed=0):
    """A row for each CCD. The windows of a transit have an error of `shared` mas in common."""
    rng, count = np.random.default_rng(seed), sources * transits
    years = rng.uniform(-2.8, 2.5, count).repeat(9) + np.tile(np.arange(9), count) * 1.54e-7
    angle, factor, common = (
        rng.uniform(-1, 1, (3, count)) * [[np.pi], [0.7], [3**0.5 * shared]]
    ).repeat(9, axis=1)
    along = (2 + 40 * years) * np.sin(angle) - 25 * years * np.cos(angle) + PARALLAX * factor
    return pd.DataFrame(
        {
            "source_id": 2**60 + np.arange(sources).repeat(9 * transits),
            "transit_id": 10**16 + np.arange(count).repeat(9),
            "obs_time_tcb": ((years + 7.5) * 365.25 * DAY_NS).astype(np.int64),
            "scan_pos_angle": np.degrees(angle),
            "parallax_factor_al": factor,
            "centroid_pos_al": along + common + rng.normal(0, SIGMA, len(along)),
            "centroid_pos_error_al": SIGMA,
        }
    )


def by_transit(rows):
    return rows.iloc[::9].assign(**{n: [*rows[n].to_numpy().reshape(-1, 9)] for n in PER_CCD})


def as_located(rows, **columns):
    located = rows.rename(columns={"centroid_pos_al": "al_mas"}).drop(columns="obs_time_tcb")
    years = rows["obs_time_tcb"] / DAY_NS / 365.25 - 7.5
    errors = {"al_error_mas": 0.8 * SIGMA, "attitude_error_mas": 0.6 * SIGMA}
    return located.assign(**{"epoch_yr": years, "flag": 0, "chi2": 1.0} | errors | columns)


def assert_same(table, rows, within=1e-3):
    """In error bars."""
    found, expected = fit_astrometry(table), fit_astrometry(rows)
    for name in ("ra_offset", "parallax", "pmra"):
        error = expected[f"{name}_error"]
        assert (abs(found[name] - expected[name]) < within * error).all()
        assert (abs(found[f"{name}_error"] - error) < within * error).all()


@pytest.mark.parametrize("shared", [0.0, 0.05, 5.0])
def test_error_bars_hold_whatever_the_windows_of_a_transit_share(shared):
    stars = fit_astrometry(by_ccd(400, shared=shared))
    assert rms((stars.parallax - PARALLAX) / stars.parallax_error) == pytest.approx(1, abs=0.1)
    assert stars.excess_noise.median() == pytest.approx(shared, rel=0.1)
    assert shared or (stars.excess_noise > 0).mean() < 0.01


@given(st.floats(-1e3, 1e3), st.randoms(use_true_random=False))
def test_the_fit_is_linear_in_the_parallax_and_blind_to_order(more, random):
    rows = by_ccd()
    moved = rows.assign(centroid_pos_al=rows.centroid_pos_al + more * rows.parallax_factor_al)
    found = fit_astrometry(moved.sample(frac=1, random_state=random.getrandbits(32)))
    assert found.parallax[0] - more == pytest.approx(fit_astrometry(rows).parallax[0], abs=1e-6)


@pytest.mark.parametrize("size_mas", [2.0, -300.0, 1e9])
@pytest.mark.parametrize("hit", [[7], range(90, 99), range(54), range(0, 450, 13)], ids=str)
def test_outliers_that_nobody_flagged_lose_their_weight(size_mas, hit):
    rows = by_ccd()
    spoiled = rows.assign(centroid_pos_al=rows.centroid_pos_al + size_mas * rows.index.isin(hit))
    assert_same(spoiled, rows.drop(hit), 0.05)


def test_every_form_of_a_table_gives_the_same_fit(tmp_path):
    rows = by_ccd(3)
    means = rows.groupby("transit_id", as_index=False)[[*PER_CCD, "parallax_factor_al"]].mean()
    means = means.assign(source_id=rows.source_id[::9].to_numpy(), centroid_pos_error_al=SIGMA / 3)
    write_table(rows[:500], first := tmp_path / "first.csv")
    write_table(rows[500:], second := tmp_path / "second.fits")
    forms = [by_transit(rows), rows.drop(columns="transit_id"), rows.set_index("source_id"), means]
    for table in (*forms, [first, second], tmp_path, as_located(rows)):
        assert_same(table, rows)
    assert_same(by_transit(rows).assign(obs_time_tcb=means.obs_time_tcb.to_numpy()), rows)


TIMES = {
    "Julian dates": lambda ns: ns / DAY_NS + ORIGIN_JD,
    "Julian dates in days": lambda ns: (ns / DAY_NS + ORIGIN_JD) * u.day,
    "MJD": lambda ns: ns / DAY_NS + ORIGIN_JD - 2_400_000.5,
    "years": lambda ns: ns / DAY_NS / 365.25 + 2010,
    "seconds": lambda ns: ns / 1e9 * u.s,
    "timestamps": lambda ns: np.datetime64("2010-01-01", "ns") + ns.astype("m8[ns]"),
    "text": lambda ns: np.char.replace(TIMES["timestamps"](ns).astype(str), "T", " "),
    "astropy": lambda ns: Time(ORIGIN_JD, ns / DAY_NS, format="jd", scale="tcb"),
}


@pytest.mark.parametrize("layout", [by_transit, pd.DataFrame])
@pytest.mark.parametrize("form", TIMES)
def test_times_are_read_in_every_certain_form(form, layout):
    table = QTable({name: np.stack(column) for name, column in layout(by_ccd()).items()})
    table["obs_time_tcb"] = TIMES[form](np.asarray(table["obs_time_tcb"]))
    assert_same(table, by_ccd())


@pytest.mark.parametrize("step_ns", [DAY_NS, 1e9])
def test_times_that_could_be_several_things_are_refused(step_ns):
    rows = by_ccd()
    with pytest.raises(GaiacalError, match="times in column obs_time_tcb"):
        fit_astrometry(rows.assign(obs_time_tcb=rows.obs_time_tcb / step_ns))


def test_angles_and_positions_are_read_in_other_units():
    rows = by_ccd(19)[:8196]  # more than are converted at a time
    rows = rows.assign(source_id=rows.source_id.clip(upper=2**60 + 17))
    radians = rows.assign(scan_pos_angle=np.radians(rows.scan_pos_angle) % (2 * np.pi))
    stated = QTable.from_pandas(as_located(rows))
    stated["al_mas"] = (stated["al_mas"] * u.mas).to(u.arcsec)
    stated["scan_pos_angle"] = (stated["scan_pos_angle"] * u.deg).to(u.rad)
    for table in (radians, as_located(radians), stated, [radians[:4000], rows[4000:]]):
        assert_same(table, rows)


@pytest.mark.parametrize("name", [*PER_CCD, "parallax_factor_al", "transit_id"])
def test_an_empty_cell_costs_its_own_row(name):
    rows = by_ccd().convert_dtypes()
    rows.loc[30, name] = None
    assert_same(rows, by_ccd().drop(30), 0.05)


def test_a_row_with_no_source_is_counted():
    rows = by_ccd().convert_dtypes()
    rows.loc[30, "source_id"] = None
    with pytest.warns(GaiacalWarning, match="1 epoch.* no source_id"):
        assert_same(rows, by_ccd().drop(30))


@pytest.mark.parametrize("form", [pd.DataFrame, by_transit, as_located])
def test_rejected_and_repeated_transits_add_nothing(form):
    rows = by_ccd().assign(used_by_agis_al=True)
    again = rows[:180].assign(transit_id=rows.transit_id + 10**6)
    rejected = by_ccd(seed=1, shared=0.1).assign(used_by_agis_al=False)
    assert_same(form(pd.concat([rows, again, rejected])), rows)
    assert fit_astrometry(form(pd.concat([rows, again]))).transits[0] == 50


def test_a_flag_costs_a_window_only_what_it_must():
    rows = by_ccd()
    assert_same(as_located(rows, flag=Flag.SATURATED | Flag.DEFAULT_COLOUR), rows)
    assert_same(as_located(rows, flag=Flag.NO_STAR * (rows.index < 9)), rows[9:])
    poor = as_located(rows, flag=Flag.POOR_FIT, chi2=4.0)
    assert_same(poor, rows.assign(centroid_pos_error_al=np.hypot(1.6, 0.6) * SIGMA))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        ({"used_by_agis_al": np.arange(450) < 27}, "3 usable transits.*mission rejected 423"),
        ({"centroid_pos_al": np.nan}, "450 lack a position"),
        ({"scan_pos_angle": 30.0}, "too alike"),
    ],
)
def test_a_source_with_no_solution_says_why_and_spares_the_others(spoil, words):
    good, bad = by_ccd(), by_ccd().assign(source_id=2**61, **spoil)
    stars = fit_astrometry([good, bad])
    assert stars.problem[0] == "" and stars.parallax.notna().tolist() == [True, False]
    assert stars.problem.str.contains(words)[1]
