import pickle
import shutil
import sqlite3
import threading
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.time import Time

from gaiacal import (
    CalibrationManager,
    Flag,
    FocalPlane,
    GaiacalError,
    TemplateBank,
    locate_files,
    read_catalog,
    read_events,
    write_table,
)
from helpers import SAMPLES, read, run, start


def located(bank, path):
    locate_files(bank, path, out := path.with_name("out.parquet"))
    return read(out)


def test_astropys_parquet_keeps_its_masks_and_times(bank, windows, tmp_path):
    table = Table.from_pandas(windows.drop(columns="time"))
    table["s0"] = MaskedColumn(table["s0"], mask=np.arange(len(table)) == 0)
    table["time"] = Time(["2016-01-01T06:00:00"] * len(table))
    table.write(tmp_path / "a.parquet")
    found = located(bank, tmp_path / "a.parquet")
    assert (found.flag & Flag.MASKED_SAMPLES > 0).tolist() == [True] + [False] * 199
    assert (found.time == pd.Timestamp("2016-01-01T06:00Z")).all()


def test_unsigned_fits_columns(bank, windows, tmp_path):
    whole = windows.drop(columns="time").assign(**windows[SAMPLES].clip(lower=0).astype("uint32"))
    fits.table_to_hdu(Table.from_pandas(whole)).writeto(tmp_path / "a.fits")
    assert np.array_equal(located(bank, tmp_path / "a.fits").position, bank.locate(whole).position)


def test_a_partitioned_folder(bank, windows, tmp_path):
    windows.to_parquet(tmp_path / "day", partition_cols=["telescope", "ccd_row"])
    assert np.array_equal(located(bank, tmp_path / "day").position, bank.locate(windows).position)


def test_an_index_an_arrow_stream_and_a_plain_array(bank, windows):
    class Stream:
        __arrow_c_stream__ = windows.__arrow_c_stream__

    expected = bank.locate(windows).position
    for given in (windows.set_index("temperature"), Stream()):
        assert np.array_equal(bank.locate(given).position, expected)
    first = windows.loc[0, ["temperature", "background", "read_noise", "ac_position"]].to_dict()
    found = bank.locate(windows[SAMPLES].to_numpy()[0], **first).position.item()
    assert found + windows.window_start[0] == pytest.approx(expected[0], abs=1e-6)


@pytest.mark.parametrize("ending", ["csv", "fits", "ecsv", "parquet"])
def test_large_unsigned_numbers_and_the_files_mode_survive(tmp_path, ending):
    (path := tmp_path / f"a:1.{ending}").touch(0o640)
    write_table(pd.DataFrame({"id": np.array([2**64 - 2, 1], "uint64"), "x": 1.5}), path)
    assert int(read(path)["id"][0]) == 2**64 - 2 and path.stat().st_mode & 0o777 == 0o640


def test_a_scaled_fits_array_of_variable_length(bank, windows, tmp_path):
    stored = np.rint((windows[SAMPLES].to_numpy() - 100) / 0.5).astype(np.int32)
    others = fits.table_to_hdu(Table.from_pandas(windows.drop(columns=["time", *SAMPLES])))
    array = fits.Column("samples", "PJ()", array=list(stored))
    hdu = fits.BinTableHDU.from_columns(fits.ColDefs([array]) + others.columns)
    hdu.writeto(path := tmp_path / "a.fits")
    with path.open("r+b") as file:  # astropy would scale the data as well
        header = fits.getheader(path, 1)
        header.update(TSCAL1=0.5, TZERO1=100)
        file.seek(2880)
        file.write(header.tostring().encode())
    rounded = windows.assign(**dict(zip(SAMPLES, stored.T * 0.5 + 100, strict=True)))
    assert np.array_equal(located(bank, path).position, bank.locate(rounded).position)


def test_a_fits_time_scale_is_honoured(tmp_path):
    hdu = fits.table_to_hdu(Table({"time": ["2016-01-01T00:00:36"]}))
    hdu.header["TIMESYS"] = "TAI"
    hdu.writeto(tmp_path / "a.fits")
    assert read_events(tmp_path / "a.fits") == [np.datetime64("2016-01-01T00:00:00")]


@pytest.mark.parametrize(
    "typed", ["31 Dec 2016 23:59:59", "December 31, 2016 23:59:59", "2016-12-31T23:59:60"]
)
def test_month_names_and_a_leap_second(typed):
    (time,) = read_events(pd.DataFrame({"time": [typed]}))
    assert 0 <= (time - np.datetime64("2016-12-31T23:59:59")) / np.timedelta64(1, "s") <= 1


def test_an_event_is_matched_by_a_whole_text_and_taken_at_its_end():
    events = pd.DataFrame(
        {
            "start_time": ["2016-01-01", "2016-02-01"],
            "stop_time": ["2016-01-03", "2016-02-03"],
            "description": ["decontamination", "refocus"],
        }
    )
    assert read_events(events, "refocus") == [np.datetime64("2016-02-03")]


def test_a_later_header_in_another_order_is_refused(bank, windows, tmp_path):
    (path := tmp_path / "a.csv").write_text(
        windows.to_csv(index=False) + windows.iloc[:, ::-1].to_csv(index=False)
    )
    with pytest.raises(GaiacalError, match="later header"):
        located(bank, path)


def test_carried_text_stays_as_typed(bank, windows, tmp_path):
    windows.assign(version="1.10", code="007").to_csv(tmp_path / "a.csv", index=False)
    locate_files(bank, tmp_path / "a.csv", tmp_path / "out.csv")
    first = pd.read_csv(tmp_path / "out.csv", dtype=str).iloc[0]
    assert (first["version"], first["code"]) == ("1.10", "007")


def test_inputs_in_different_units_go_out_in_one(bank, windows, tmp_path):
    for name, speed in (("a", 1000 * units.m / units.s), ("b", 1 * units.km / units.s)):
        table = Table.from_pandas(windows.drop(columns="time"))
        table["speed"] = np.ones(len(table)) * speed
        table.write(tmp_path / f"{name}.ecsv")
    locate_files(bank, [tmp_path / "a.ecsv", tmp_path / "b.ecsv"], tmp_path / "out.ecsv")
    assert Table.read(tmp_path / "out.ecsv")["speed"].quantity.to_value("km/s") == pytest.approx(1)


def test_a_bank_that_was_replaced_does_not_answer_for_the_pinned_one(own_bank, simulator, tmp_path):
    with TemplateBank.open(own_bank) as bank:
        sent = pickle.dumps(bank)
    CalibrationManager(tmp_path / "other.db").calibrate(simulator.windows(2000))
    shutil.move(tmp_path / "other.db", own_bank)
    with pytest.raises(GaiacalError, match="replaced"):
        pickle.loads(sent).template(1, 4, 5, 5000)


def test_quantities_catalog_ids_and_an_instrument_in_utf_16(bank, tmp_path):
    plain, given = (bank.template(1, 4, 5, each) for each in (5000, 5 * units.kK))
    assert np.array_equal(plain.coefficients, given.coefficients)
    assert len(read_catalog(pd.DataFrame({"dr2_source_id": [7, 8], "bp_rp": 1.0}))) == 2
    (path := tmp_path / "own.toml").write_text('name = "café"\n', "utf-16")
    assert FocalPlane.load(path).name == "café"


@pytest.mark.parametrize("ending", ["csv", "fits"])
def test_times_are_written_without_time_zone_files(
    bank_path, windows, tmp_path, monkeypatch, ending
):
    windows.to_parquet(tmp_path / "a.parquet")
    for name in ("TZDIR", "PYTHONTZPATH"):
        monkeypatch.setenv(name, str(tmp_path))
    out = tmp_path / f"out.{ending}"
    process = start("locate", tmp_path / "a.parquet", "--bank", bank_path, "-o", out)
    assert (process.communicate(), process.returncode)[1] == 0
    assert str(read(out).time[0]).startswith("2016-01-01")


def test_finished_work_waits_for_another_programs_cursor(own_bank, simulator):
    windows = simulator.windows(2000, start="2016-01-02")
    with closing(sqlite3.connect(own_bank, check_same_thread=False)) as other:
        cursor = other.execute("SELECT * FROM templates")
        cursor.fetchone()
        (later := threading.Timer(3, cursor.close)).start()
        assert CalibrationManager(own_bank).calibrate(windows).revision == 2
        later.join()


def test_control_codes_do_not_reach_the_terminal(own_bank):
    with TemplateBank.open(own_bank, writable=True) as bank:
        bank.withdraw(1, 4, 5, reason="red \x1b[31m alert")
    shown = run("bank", "history", own_bank).out
    assert "alert" in shown and "\x1b" not in shown
