"""Nothing is lost, counted twice or misread."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
import warnings
from pathlib import PureWindowsPath
from unittest import mock

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

from gaiacal import (
    CalibrationManager,
    GaiacalError,
    GaiacalWarning,
    Monitor,
    Source,
    TemplateBank,
    read_catalog,
    write_table,
)
from gaiacal.atomic import refuse_to_replace_a_bank, sqlite_address
from gaiacal.cli.main import _stop
from gaiacal.quiet import overheard
from helpers import PIXELS, SAMPLES, run, tilted
from rig import UNIT, blind, calibrated


@pytest.fixture
def day(simulator):
    return blind(simulator.windows(9000, 3, "2016-01-02"))


@pytest.mark.parametrize("part", ["temperature > 9000", "ac_position < 1500", "source_id % 2 == 0"])
def test_a_day_after_a_part_of_it_adds_just_the_rest(own_bank, day, part):
    manager, first = CalibrationManager(own_bank), day.query(part)
    for windows, before in (
        (first, 0),
        (day.sample(frac=1, random_state=0), len(first)),
        (first, len(first)),
    ):
        assert manager.calibrate(windows).rejected.get("given before", 0) == before
        Monitor(own_bank).check(windows)
    assert Monitor(own_bank).series().windows.item() == len(day)


def test_rows_that_repeat_count_once_within_a_table_and_between_tables(own_bank, day):
    tables = [pd.concat([day, day[:700]]), day[4000:4300]]
    assert Monitor(own_bank).check(tables).skipped == {"given before": 1000}
    assert CalibrationManager(own_bank).calibrate(tables).unassigned == {"given before": 1000}


def test_an_overlap_that_is_too_large_to_part_is_refused(own_bank, day, monkeypatch):
    monkeypatch.setattr("gaiacal.calibration.run._MOST_KNOWN", 100)
    CalibrationManager(own_bank).calibrate(day[::2])
    with pytest.raises(GaiacalError, match="give only the new ones"):
        CalibrationManager(own_bank).calibrate(day)


@pytest.mark.parametrize("column", ["reference_position", "temperature"])
@pytest.mark.parametrize("count", [500, 9000])
def test_windows_that_come_again_with_a_further_column_need_replace(tmp_path, day, column, count):
    manager = CalibrationManager(tmp_path / "b.db")
    manager.calibrate(day[:count].drop(columns=column))
    with pytest.raises(GaiacalError, match="--replace"):
        manager.calibrate(day[:count])
    assert manager.calibrate(day[:count], replace=True).used > 0.98 * count


def test_placeholders_and_contradictions_in_a_catalog_are_no_colours():
    bands = {"phot_bp_mean_mag": [0, 99.99, 16, 16, 16, 16, 16], "ruwe": [1] * 6 + [3]}
    table = bands | {"phot_rp_mean_mag": [0, 15, -99, 15, 14, 15, 15]}
    with pytest.warns(GaiacalWarning, match="repeat"):
        catalog = read_catalog(table | {"source_id": [1, 2, 3, 4, 4, 5, 5]})
    assert np.isnan(catalog.bp_rp[:4]).all() and catalog.bp_rp[4] == 1
    assert catalog.broken_rule.tolist() == [0, 0, 0, 0, 1]


def test_masks_hold_in_a_frame_a_mapping_and_a_structured_array(bank, windows):
    right, rest = bank.locate(windows.assign(s4=np.nan)), windows.drop(columns=SAMPLES)
    samples = np.ma.masked_array(windows[SAMPLES], np.arange(12) + 0 * windows[SAMPLES] == 4)
    records = Table.from_pandas(windows.drop(columns="time"), units=None)
    records = Table(records, masked=True)
    records["s4"].mask = True
    for table in (
        rest.assign(samples=list(samples)),
        rest.to_dict("series") | {"samples": samples},
        records.as_array(),
    ):
        assert bank.locate(table).position.equals(right.position)


@pytest.fixture(scope="module")
def pixels():
    with calibrated(tilted(600, 0), "generic") as bank:
        yield bank, tilted(20, 1)


@pytest.mark.parametrize("ending", ["csv", "parquet", "fits", "ecsv", "vot"])
def test_arrays_of_pixels_survive_every_format(pixels, tmp_path, ending):
    bank, windows = pixels
    cells = windows[PIXELS].to_numpy().reshape(-1, 14, 10).tolist()
    write_table(
        windows.drop(columns=PIXELS).assign(samples=cells), path := tmp_path / f"w.{ending}"
    )
    assert np.allclose(bank.locate(path).ac_offset, bank.locate(windows).ac_offset)


@pytest.mark.parametrize(
    "column", ["al03_ac04", "background", "read_noise", "ac_rate", "ac_binning"]
)
@pytest.mark.parametrize("value", [np.inf, -np.inf, -1e30, 1e30])
def test_one_wild_cell_costs_at_most_its_window(pixels, column, value):
    bank, windows = pixels
    right, wild = bank.locate(windows), windows.copy()
    wild.loc[3, column] = value
    found = bank.locate(wild)
    assert np.allclose(found.position.drop(3), right.position.drop(3), atol=1e-4)
    assert found.flag[3] or abs(found.position[3] - right.position[3]) < 3 * found.position_error[3]


def test_predict_takes_labels_quantities_and_sources_and_refuses_a_typo(bank, windows):
    stars = bank.locate(windows)
    right = bank.predict(windows, stars.position, stars.flux, temperature=4000)
    place, flux = stars.position[::-1], stars.flux.to_numpy() * u.electron
    for colour in ({"temperature": 4 * u.kK}, {"source": Source.blackbody(4000)}):
        assert np.allclose(bank.predict(windows, place, flux, **colour), right)
    with pytest.raises(GaiacalError, match="temprature"):
        bank.predict(windows, 5, 1e5, temprature=4000)
    with pytest.raises(GaiacalError, match="index"):
        bank.predict(windows[50:], 5, stars.flux[:150])
    with pytest.warns(GaiacalWarning, match="COLOUR_CLAMPED"):
        bank.predict(windows, 5, 1e5, temperature=1000)


def test_a_bank_that_is_copied_over_is_refused_and_one_that_grows_is_not(own_bank, day, tmp_path):
    CalibrationManager(other := tmp_path / "other.db").calibrate(day[:500])
    with TemplateBank.open(own_bank) as grown, TemplateBank.open(own_bank) as replaced:
        CalibrationManager(own_bank).calibrate(day[:500])
        assert grown.model(UNIT).signals.sample.windows <= 100_000
        shutil.copy2(other, own_bank)
        with pytest.raises(GaiacalError, match="replaced"):
            replaced.locate(day)


def test_what_cannot_be_written_is_refused_before_the_work(bank, day, tmp_path):
    (file := tmp_path / "file").touch()
    stages = []
    with pytest.raises(GaiacalError, match="cannot write"):
        CalibrationManager(file / "a" / "b.db").calibrate(day, progress=lambda *a: stages.append(a))
    assert not stages


def test_a_reader_needs_no_locks(bank, windows):
    connect = sqlite3.connect

    def without_locks(address, **options):
        if "nolock=1" not in address:
            error = sqlite3.OperationalError("disk I/O error")
            error.sqlite_errorcode = sqlite3.SQLITE_IOERR_RDLOCK
            raise error
        return connect(address, **options)

    with mock.patch("sqlite3.connect", without_locks):
        with TemplateBank.open(bank.path) as opened:
            assert opened.locate(windows).equals(bank.locate(windows))
        with pytest.raises(GaiacalError, match="no locks"):
            TemplateBank.open(bank.path, writable=True)
    share = mock.Mock(absolute=lambda: PureWindowsPath("//server/share/b.db"))
    assert sqlite_address(share) == "file:////server/share/b.db"


def test_the_guard_on_outputs_keeps_a_writers_lock(own_bank):
    write = f"import sqlite3; sqlite3.connect({str(own_bank)!r}, 0).execute('begin immediate')"
    with TemplateBank.open(own_bank, writable=True) as bank, bank.snapshot.store.transaction():
        with pytest.raises(GaiacalError, match="never replaced"):
            refuse_to_replace_a_bank(own_bank)
        assert (
            b"locked" in subprocess.run([sys.executable, "-c", write], capture_output=True).stderr
        )


@pytest.mark.skipif(os.name != "posix", reason="needs SIGHUP")
@pytest.mark.parametrize(("before", "after"), [(signal.SIG_DFL, _stop), (signal.SIG_IGN,) * 2])
def test_a_closed_terminal_unwinds_a_command_unless_it_is_under_nohup(before, after):
    with (
        mock.patch("threading.current_thread", threading.main_thread),
        mock.patch("signal.getsignal", lambda _: before),
        mock.patch("signal.signal") as handle,
    ):
        run("--version")
    assert (mock.call(signal.SIGHUP, _stop) in handle.call_args_list) == (after is _stop)


def test_only_our_own_threads_warnings_are_overheard():
    with pytest.warns(UserWarning, match="theirs") as shown, overheard() as heard:
        warnings.warn("ours", stacklevel=1)
        (other := threading.Thread(target=warnings.warn, args=["theirs"])).start()
        other.join()
    assert heard == ["ours"] and len(shown) == 1
