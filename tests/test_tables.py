"""Every way of saving a table gives the clean table's result, or a message."""

import gzip
import re

import astropy.units as u
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy.table import QTable, Table
from astropy.time import Time

from gaiacal import Digitisation, Flag, GaiacalWarning, locate_files, write_table
from gaiacal.errors import FileError, TableError
from gaiacal.instrument.clock import instant
from gaiacal.instrument.colour import nu_eff_from_bp_rp
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.formats import delimited
from gaiacal.tables.reader import WindowReader
from helpers import SAMPLES, UNIT_CELLS, read, run
from rig import GAIA

PROXIMA = 5853498713190525696
FORMATS = ["csv", "tsv", "csv.gz", "tsv.gz", "parquet", "fits", "fits.gz", "ecsv", "vot"]


@pytest.fixture
def clean(windows):
    return windows[:30].round(dict.fromkeys(windows.select_dtypes(float), 3))


@pytest.fixture
def located(bank, tmp_path):
    def from_file(content, name="in.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        locate_files(bank, [tmp_path / name], tmp_path / "out.parquet")
        return read(tmp_path / "out.parquet")

    return from_file


def same(found, expected, tolerance=1e-9):
    assert found.position.to_numpy() == pytest.approx(
        expected.position.to_numpy(), abs=tolerance, rel=0
    )
    assert found.flag.tolist() == expected.flag.tolist()


@pytest.mark.parametrize("ending", FORMATS)
def test_every_format_in_and_out_keeps_ids_exact(bank, clean, tmp_path, ending):
    clean["source_id"] = pd.array([PROXIMA, None, 999_999, *range(27)], "Int64")
    clean["name"] = ['a, "b"', "=1+1", *"x" * 28]
    clean.loc[3, "s11"] = np.nan
    write_table(clean, tmp_path / f"in.{ending}")
    assert (
        run(
            "locate",
            tmp_path / f"in.{ending}",
            "--bank",
            bank.path,
            "-o",
            tmp_path / f"out.{ending}",
        ).status
        == 0
    )
    found = read(tmp_path / f"out.{ending}")
    same(found, bank.locate(clean))
    assert found.source_id.equals(clean.source_id)
    assert found.name.tolist() == clean.name.tolist()
    assert pd.to_datetime(found.time).tolist() == clean.time.tolist()


def csv(table, **options):
    return table.to_csv(**{"index": False} | options)


SAVED = {
    "byte-order mark": lambda t: csv(t).encode("utf-8-sig"),
    "UTF-16": lambda t: csv(t, sep="\t").encode("utf-16"),
    "UTF-16 with no mark": lambda t: csv(t).encode("utf-16-be"),
    "gzip under a plain name": lambda t: gzip.compress(csv(t).encode()),
    "decimal commas": lambda t: csv(t, sep=";", decimal=","),
    "quoted decimal commas": lambda t: csv(t, decimal=","),
    "thousands": lambda t: csv(t, float_format="{:,.3f}".format),
    "German thousands": lambda t: csv(
        t, sep=";", float_format=lambda v: f"{v:_.3f}".replace(".", ",").replace("_", ".")
    ),
    "sep line": lambda t: "sep=;\r\n" + csv(t, sep=";", lineterminator="\r\n"),
    "old Mac lines": lambda t: csv(t, lineterminator="\r"),
    "upper case, sorted as text": lambda t: csv(t.rename(columns=str.upper).sort_index(axis=1)),
    "padding": lambda t: csv(t).replace(",", " ,  "),
    "blanks for delimiters": lambda t: t.drop(columns="time").to_string(index=False),
    "title and blank rows": lambda t: (
        "Windows, by time\n\n,,,\n" + csv(t).replace("\n", "\n\n" + "," * 22 + "\n", 3)
    ),
    "comments": lambda t: "# s0,s1\n" + csv(t).replace("\n", "\n# a remark\n", 2),
    "commented header": lambda t: "# " + csv(t),
    "index column": lambda t: t.to_csv(),
    "R's row names": lambda t: t.to_csv(index_label=False),
    "trailing delimiters": lambda t: re.sub(
        r"(?<=\d)\n", ",\n", csv(t.assign(last="0")).replace("last\n", "last \n")
    ),
    "two files joined": lambda t: csv(t[:9]) + csv(t[9:]),
    "all quoted": lambda t: csv(t, quoting=1),
    "strips by name": lambda t: csv(t.assign(ccd_strip="AF5")),
    "ragged rows": lambda t: csv(t.assign(s12=np.nan, s13=np.nan)).replace(",,\n", "\n"),
    "array as text": lambda t: csv(
        t.drop(columns=SAMPLES).assign(samples=t[SAMPLES].to_numpy().tolist())
    ),
    "a row of units": lambda t: csv(
        t[[*SAMPLES, *UNIT_CELLS, "window_start", "background"]].assign(
            ac_position=t.ac_position, temperature=t.temperature / 1000
        )
    ).replace("\n", "\n" + "e-," * 12 + "-,-,-,[px],e-,px,kK\n", 1),
    "units in the header": lambda t: csv(
        t.assign(temperature=t.temperature / 1000).rename(
            columns={"temperature": "temperature [kK]"}
        )
    ),
    **{
        f"{word} for empty": lambda t, word=word: csv(
            t.assign(s12=np.nan, bp_rp=np.nan), na_rep=word
        )
        for word in ("null", "--", "NaN", "NA")
    },
}


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.parametrize("chunk_bytes", [700, 2**24])
def test_files_as_people_save_them(bank, clean, located, monkeypatch, how, chunk_bytes):
    monkeypatch.setattr(delimited, "_CHUNK_BYTES", chunk_bytes)
    same(located(SAVED[how](clean)), bank.locate(clean))


def test_a_legacy_code_page_is_read_with_a_warning(clean, located):
    with pytest.warns(GaiacalWarning, match="Windows-1252"):
        assert located(csv(clean.assign(name="Zoë")).encode("cp1252")).name[0] == "Zoë"


def test_other_columns_keep_their_text_and_their_types(clean, located, monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK_BYTES", 900)
    extra = {
        "code": "007",
        "late": [*map(str, range(29)), "x"],
        "mixed": [*map(str, range(29)), "0.5"],
        "lines": "a\nb",
        "wide": "1" * 20,
    }
    found = located(csv(clean.assign(**extra)))
    assert found[list(extra)].iloc[-1].tolist() == ["007", "x", 0.5, "a\nb", "1" * 20]


def test_bad_rows_cost_only_themselves_and_are_counted(bank, clean, tmp_path):
    lines = csv(clean).splitlines()
    lines[3] = lines[3].rsplit(",", 1)[0] + ",oops"
    lines[5] += ",1,2"
    lines[7] = lines[7][:40]
    (tmp_path / "in.csv").write_text("\n".join(lines))
    _, out, _ = run("locate", tmp_path / "in.csv", "--bank", bank.path, "-o", tmp_path / "out.csv")
    found = read(tmp_path / "out.csv")
    assert "Located 27 of 30" in out
    assert found.index[found.position.isna()].tolist() == [2, 4, 6]
    same(found.drop([2, 4, 6]), bank.locate(clean).drop([2, 4, 6]))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda t: "", "empty"),
        (
            lambda t: csv(t.assign(source_id="5.85E+18")),
            r"row 1, column source_id.*5.85E\+18.*lost digits",
        ),
        (
            lambda t: csv(
                t.astype(dict.fromkeys(t.select_dtypes(float), int)).assign(s5="12,345"),
                sep="\t",
            ),
            "column s5: 12,345.*thousands",
        ),
        (lambda t: csv(t, sep=";", decimal=",").replace(";", ","), "decimal commas"),
        (lambda t: csv(t.assign(S0=1)), "two columns"),
        (lambda t: csv(t.assign(temperature=3.7)), "temperatures in K"),
        (lambda t: csv(t.drop(columns="temperature").assign(nu_eff=1.5e6)), "1/µm"),
        (lambda t: csv(t.assign(background="dark")), "column background"),
        (lambda t: csv(t.assign(**{f"s{k}": 1 for k in range(12, 33)})), "4 to 32"),
        (lambda t: "s0," * 5000 + "\n1", "limit is 4,096"),
        (lambda t: "s0,s1\n" + "1" * 3_000_000, "limit of 1 MB"),
        (lambda t: t.to_parquet(), "is Parquet"),
        (lambda t: gzip.compress(csv(t).encode())[:-99], "complete"),
    ],
)
def test_what_cannot_be_read_without_guessing_names_the_file_and_the_cause(
    clean, located, content, cause
):
    with pytest.raises(TableError, match=f"in.csv.*{cause}"):
        located(content(clean))


@pytest.mark.parametrize("ending", ["parquet", "fits", "vot", "ecsv"])
def test_truncated_files_of_other_formats(clean, located, tmp_path, ending):
    write_table(clean, tmp_path / f"whole.{ending}")
    content = (tmp_path / f"whole.{ending}").read_bytes()
    with pytest.raises(TableError, match=f"in.{ending} cannot be read"):
        located(content[: len(content) * 3 // 4], f"in.{ending}")


def test_arrow_and_astropy_tables_and_array_columns(bank, clean, located, tmp_path):
    expected, rest = bank.locate(clean), clean.drop(columns=[*SAMPLES, "time"])
    table = QTable.from_pandas(rest)
    table["samples"] = clean[SAMPLES].to_numpy() * u.electron
    table["temperature"] = (rest.temperature.to_numpy() * u.K).to(u.deg_C, u.temperature())
    table["time"] = Time(clean.time.dt.tz_localize(None).to_numpy()).tcb
    for given in (
        table,
        pa.Table.from_pandas(clean),
        rest.assign(samples=list(clean[SAMPLES].to_numpy())),
        clean.astype(str),
        clean.convert_dtypes(),
    ):
        same(bank.locate(given), expected, 1e-6)
    del table["time"]
    table["samples"], table["temperature"] = (
        table["samples"].value * u.ct,
        table["temperature"].to(u.kK, u.temperature()),
    )
    for ending, kind in (
        ("fits", "fits"),
        ("ecsv", "ascii.ecsv"),
        ("parquet", "parquet"),
        ("vot", "votable"),
    ):
        Table(table).write(tmp_path / f"theirs.{ending}", format=kind)
        same(located((tmp_path / f"theirs.{ending}").read_bytes(), f"in.{ending}"), expected, 1e-6)


@pytest.mark.filterwarnings("ignore:the bank's colours came from")
def test_every_colour_column_gives_one_result(bank, clean):
    expected, bp_rp = bank.locate(clean), bank.colour_scale.bp_rp(clean.temperature)
    rest, nu_eff = clean.drop(columns="temperature"), nu_eff_from_bp_rp(bp_rp)
    with_unit = Table.from_pandas(rest.drop(columns="time"))
    with_unit["nu_eff"] = nu_eff * 1e6 / u.m
    mixed = clean.assign(
        temperature=clean.temperature.where(clean.index % 2 == 0),
        bp_rp=np.where(clean.index % 2, bp_rp, 0),
    )
    for given in (
        rest.assign(bp_rp=bp_rp),
        rest.assign(nu_eff=nu_eff),
        rest.assign(nu_eff=nu_eff / 1000),
        with_unit,
        mixed,
    ):
        same(bank.locate(given), expected, 1e-6)


@pytest.mark.filterwarnings("ignore:the bank was built with gain")
def test_samples_in_adu(bank, clean):
    adu = clean.assign(**(clean[SAMPLES] / 3.9 + 1500))
    same(
        bank.locate(adu, digitisation=Digitisation(gain=3.9, bias_level=1500)),
        bank.locate(clean),
        1e-6,
    )
    table = Table.from_pandas(adu.drop(columns="time"), units=dict.fromkeys(SAMPLES, u.adu))
    with pytest.raises(TableError, match="adu; give --gain"):
        bank.locate(table)


def test_two_dimensional_windows_are_summed(bank, clean):
    shares, rest = np.array([0.1, 0.3, 0.4, 0.2]), clean.drop(columns=SAMPLES)
    pixels = clean[SAMPLES].to_numpy()[:, :, None] * shares
    rest = rest.assign(background=25 / 4, read_noise=4.33 / 2)
    named = rest.join(
        pd.DataFrame({f"al{i:02}_ac{j:02}": pixels[:, i, j] for i, j in np.ndindex(12, 4)})
    )
    for given in (named, rest.assign(samples=list(pixels))):
        same(bank.locate(given), bank.locate(clean), 1e-6)
    named.loc[0, "al05_ac02"] = 190_000
    assert bank.locate(named).flag[0] & Flag.SATURATED


@pytest.mark.parametrize(
    ("column", "value"),
    [
        *(
            ("time", text)
            for text in (
                "2016-04-22T12:00:00",
                "2016-04-22 12:00",
                "2016-04-22T12:00:00.000Z",
                "2016-04-22T14:00:00+02:00",
                "2016-04-22T05:00:00-0700",
                "2016-04-22 12:00:00 UTC",
                "2016/04/22 12:00:00",
                "20160422T120000",
                " 2016-04-22t12:00:00,0z",
            )
        ),
        ("time", pd.Timestamp("2016-04-22T21:00", tz="Asia/Tokyo")),
        ("MJD", 57500.5),
    ],
)
def test_times_in_their_usual_spellings(clean, column, value):
    batch = WindowReader(GAIA).batch(Columns(clean.drop(columns="time").assign(**{column: value})))
    assert set(batch.time) == {instant("2016-04-22T12:00")}


@pytest.mark.parametrize(
    ("column", "value", "remedy"),
    [
        ("time", "01/02/2016", "year first"),
        ("time", 57500.5, "mjd"),
        ("mjd", 2457500.5, "2400000.5"),
    ],
)
def test_ambiguous_times_are_refused(clean, column, value, remedy):
    with pytest.raises(TableError, match=remedy):
        WindowReader(GAIA).batch(Columns(clean.drop(columns="time").assign(**{column: value})))


def test_a_transit_id_gives_time_telescope_and_row(clean):
    transit_id = (3 * 10**11 << 17) | (1 << 15) | (6 << 12) | 900
    rest = clean.drop(columns=["time", "telescope", "ccd_row"])
    batch = WindowReader(GAIA).batch(Columns(rest.assign(transit_id=transit_id)))
    stated = WindowReader(GAIA).batch(
        Columns(rest.assign(telescope=2, ccd_row=6, obmt_rev=3e11 * 204_800e-9 / 21_600))
    )
    assert set(batch.unit) == {GAIA.index(2, 6, 5)}
    assert batch.time == pytest.approx(stated.time, abs=2000, rel=0)


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    table = pd.DataFrame({"=name": ["=1+1", "@x", "+a", "-a", "-1.5", "plain"], "s0": -1.0})
    write_table(table, tmp_path / "t.csv")
    written = pd.read_csv(tmp_path / "t.csv")
    assert written["'=name"].tolist() == ["'=1+1", "'@x", "'+a", "'-a", "-1.5", "plain"]
    assert read(tmp_path / "t.csv").equals(table)


def test_an_input_is_never_overwritten(bank, clean, tmp_path):
    write_table(clean, tmp_path / "in.csv")
    (tmp_path / "link.csv").symlink_to(tmp_path / "in.csv")
    with pytest.raises(FileError, match="never overwritten"):
        locate_files(bank, [tmp_path / "in.csv"], tmp_path / "link.csv")


def test_files_with_different_columns_are_joined_in_order(bank, clean, tmp_path):
    write_table(clean[:10].assign(only_here=1), tmp_path / "a.csv")
    write_table(clean[10:].iloc[:, ::-1], tmp_path / "b.parquet")
    locate_files(bank, [tmp_path / "a.csv", tmp_path / "b.parquet"], tmp_path / "out.csv")
    found = read(tmp_path / "out.csv")
    same(found, bank.locate(clean))
    assert found.only_here.count() == 10
