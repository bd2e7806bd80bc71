import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.time import Time

from gaiacal import Flag, locate_files, write_table
from helpers import SAMPLES, read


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
