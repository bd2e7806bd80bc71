"""The tables that people type, and downloads that go wrong: no row is lost in silence."""

import re
import signal
import time
import warnings

import numpy as np
import pandas as pd
import polars
import pytest
from astropy.io import fits, votable
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import gaiacal
from gaiacal import GaiacalWarning, read_events
from gaiacal.dr4.downloads import batches
from gaiacal.dr4.products import ASTROMETRY, read_product
from gaiacal.errors import TableError
from gaiacal.images.targets import Targets
from gaiacal.instrument import clock
from gaiacal.simulation import simulate_epochs
from gaiacal.tables.columns import cells
from helpers import read, run, start

NOON = np.datetime64("2016-04-22T12:00:00", "ns")
_EPOCH = ",".join(ASTROMETRY.required)
# A header, a row from its number, and how many rows the reader gives.
READERS = {
    "events": ("end,kind,size", "2016-04-{:02},refocus,1", lambda path: len(read_events(path))),
    "stars": ("x,y,mag", "{},5.5,12", lambda path: len(Targets.read(path).table)),
    "catalog": ("source_id,bp_rp,ruwe", "{},1.1,1.0", lambda path: len(gaiacal.read_catalog(path))),
    "DR4": (
        f"source_id,{_EPOCH}",
        "{},1,1,2e17,1,1",
        lambda path: sum(map(len, read_product(batches([path], ASTROMETRY.name), ASTROMETRY))),
    ),
    "windows": ("s0,s1,s2,s3,s4,s5,background", "{},2,9,9,2,1,0", lambda path: len(read(path))),
}
FAULTS = {
    "none": lambda row: row,
    "a cell more": lambda row: row + ",x",
    "a cell less": lambda row: row.rpartition(",")[0],
    "cut short": lambda row: row.partition(",")[0],
    "total": lambda row: "Total," + row.partition(",")[2],
    "fence": lambda _: "```",
    "footer": lambda _: "(3 rows)",
}


def written(folder, text, name="table.csv"):
    (folder / name).write_text(text)
    return folder / name


@pytest.fixture(scope="module")
def sky():
    return simulate_epochs(3, 12)


@pytest.mark.parametrize("reader", READERS)
@given(faults=st.lists(st.sampled_from([*FAULTS, *["none"] * 5]), min_size=1, max_size=5))
def test_rows_in_are_rows_out_plus_rows_reported(tmp_path_factory, reader, faults):
    header, row, count = READERS[reader]
    rows = [FAULTS[fault](row.format(n)) for n, fault in enumerate(["none"] * 6 + faults, 1)]
    path = written(tmp_path_factory.mktemp("rows"), "\n".join([header, *rows, ""]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = count(path)
        except TableError as error:
            line = int(re.search(r"table.csv, line (\d+)", str(error))[1])
            assert faults[line - 8] in ("a cell more", "a cell less", "cut short")
            return
    assert found + sum("left out" in str(each.message) for each in caught) == len(rows)


@pytest.mark.parametrize(
    "text",
    [
        "22 Apr 2016 14:00 UTC+2",
        "Fri Apr 22 2016 14:00:00 GMT+0200 (Central European Summer Time)",
        "2016-04-22 17:30:00 UTC+5:30",
        "2016-04-22T01:00:00 GMT-11",
        "2016-04-22 09:00 utc-3",
    ],
)
def test_a_zone_has_the_sign_that_people_mean(text):
    assert clock.instant(text) == cells.times(np.array([text], object))[0] == NOON.astype(int)


@pytest.mark.parametrize(
    "text",
    [
        "time,description,applies_to\n2016-04-22T12:00:00,refocus,1",
        "Start,EndDate,description\n2016-04-20,2016-04-22T12:00:00,refocus",
        "Start Date,End Date,Event\n2016-04-20,2016-04-22T12:00:00,refocus",
        "Gaia events: start and end times\nstart,end,description\n2016-04-20,2016-04-22T12:00,x",
        "end [yr],description\n2016.3066393,refocus",
        "end (MJD),description\n57500.5,refocus",
        "end_jd,description\n2457501.0,refocus",
        "end,description\n22/04/2016 12:00:00,refocus",
        "end,description\n04/22/2016 12:00,refocus\0",
        "end,description\n-,\n22.4.2016 12:00:00,refocus",
    ],
)
def test_events_are_dated_by_the_right_column_and_unit(tmp_path, text):
    (end,) = read_events(written(tmp_path, text + "\n"))
    assert abs(end - NOON) < np.timedelta64(5, "s")


@pytest.mark.parametrize("text", ["end\n2016.3", "end [s]\n4000"])
def test_a_doubtful_unit_of_time_is_refused(tmp_path, text):
    with pytest.raises(TableError, match="say what it counts"):
        read_events(written(tmp_path, text + "\n"))


@pytest.mark.parametrize("name", ["END", "TSTOP", "END_TIME"])
def test_a_fits_time_has_its_reference_and_scale_under_any_name(tmp_path, name):
    header = fits.Header({"MJDREF": 57500.0, "TIMESYS": "TAI"})
    column = fits.Column(name, "D", "s", array=[43_200 + 36.0])
    fits.BinTableHDU.from_columns([column], header).writeto(tmp_path / "events.fits")
    assert abs(read_events(tmp_path / "events.fits")[0] - NOON) < np.timedelta64(1, "ms")


def test_events_are_printed_as_they_were_understood(tmp_path, windows):
    windows.to_parquet(tmp_path / "w.parquet")
    events = written(tmp_path, "End [mjd],Event\n57000,refocus\n")
    done = run("calibrate", tmp_path / "w.parquet", "--bank", tmp_path / "b.db", "--events", events)
    assert "2014-12-09T00:00:00Z  refocus  (column end, as MJD)" in done.out


def test_a_votables_further_tables_are_read_or_named(tmp_path):
    tables = [Table({"end": [3000.0]}), Table({"end": [4000.0]}), Table({"other": [1]})]
    file = votable.from_table(tables[0])
    file.resources[0].tables.extend(
        votable.tree.TableElement.from_table(file, t) for t in tables[1:]
    )
    file.to_xml(str(tmp_path / "events.vot"))
    with pytest.warns(GaiacalWarning, match="1 more table"):
        assert len(read_events(tmp_path / "events.vot")) == 2


def test_brackets_are_a_minus_and_a_decimal_comma_is_named(tmp_path):
    assert gaiacal.read_catalog(written(tmp_path, "source_id,bp_rp\n1,(0.3)\n")).bp_rp[0] == -0.3
    with pytest.raises(TableError, match="decimal comma"):
        Targets.read({"x": ["1,5"], "y": ["2"]})


def test_a_date_in_doubt_is_refused(tmp_path):
    for dates in ("01/02/2016", "13/02/2016\n02/13/2016"):
        with pytest.raises(TableError, match="all like 2016-04-22"):
            read_events(written(tmp_path, f"end\n{dates}\n"))


@pytest.mark.parametrize("spelling", ["(0.25)", "0.25-", "(2.5e-1)", "－０．２５"])
def test_a_minus_is_kept_however_it_is_written(tmp_path, spelling):
    path = written(tmp_path, f"source_id,bp_rp\n1,{spelling}\n")
    assert gaiacal.read_catalog(path).bp_rp[0] == -0.25
    words = _EPOCH.replace("_", " ").title()
    path = written(
        tmp_path, f'Source Id,{words},Mu,Gates\n1,"(1, 2)",1,2e17,{spelling},{spelling},1,0\n'
    )
    (table,) = read_product(batches([path], ASTROMETRY.name), ASTROMETRY)
    assert (
        table["parallax_factor_al"].to_pylist() == table["scan_pos_angle"].to_pylist() == [[-0.25]]
    )


def test_an_identifier_with_a_point_counts_only_if_no_float_made_it(tmp_path):
    whole = 5853498713190525696
    path = written(tmp_path, f"source_id,bp_rp\n{whole}.0,1\n")
    assert gaiacal.read_catalog(path).find(np.array([whole])) == 0
    with pytest.raises(TableError, match="through a float"):
        gaiacal.read_catalog(written(tmp_path, f"source_id,bp_rp\n{float(whole):.1f},1\n"))


def test_a_transit_that_is_given_twice_counts_once(sky):
    once = gaiacal.fit_astrometry(sky.astrometry)
    for table in (sky.astrometry, sky.astrometry.drop(columns="transit_id")):
        with pytest.warns(GaiacalWarning, match="36 transit"):
            pd.testing.assert_frame_equal(gaiacal.fit_astrometry([table, table]), once)


def test_a_download_folder_may_hold_notes_and_an_earlier_output(tmp_path, sky):
    sky.write(tmp_path)
    written(
        tmp_path, "Downloaded on Monday, from the archive.\nAsk, if in doubt, me.\n", "README.txt"
    )
    for _ in range(2):
        with pytest.warns(GaiacalWarning, match="is not an epoch product"):
            assert gaiacal.convert_dr4(tmp_path, tmp_path, tmp_path / "out.parquet").windows == 324


def test_a_terminated_conversion_leaves_no_shards(tmp_path, sky, monkeypatch):
    images, astrometry, *_ = sky.write(tmp_path)
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    job = start("dr4", *[images] * 500, "--astrometry", astrometry, "-o", tmp_path / "out.parquet")
    while job.poll() is None and not list(scratch.glob("*/*")):
        time.sleep(0.01)
    job.terminate()
    job.communicate()
    assert job.returncode == 128 + signal.SIGTERM
    assert not list(scratch.iterdir())


def test_others_read_our_parquet(tmp_path):
    table = pd.DataFrame({"a": np.linspace(0, 1, 99), "b": np.float32(0.1), "n": 7})
    gaiacal.write_table(table, path := tmp_path / "t.parquet")
    for other in (pd.read_parquet(path), polars.read_parquet(path), Table.read(path)):
        assert all(np.array_equal(other[name], table[name]) for name in table)


def test_a_header_of_two_columns_is_cut_though_a_row_has_more(tmp_path):
    (path := tmp_path / "events.csv").write_text("end;kind\n2016-04-01;a;b\n2016-04-02;c\n")
    with pytest.raises(TableError, match="line 2"):
        read_events(path)
