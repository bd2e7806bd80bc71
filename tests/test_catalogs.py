import numpy as np
import pandas as pd
import pytest

from gaiacal import Flag, GaiacalWarning, Selection, read_catalog, write_table
from gaiacal.errors import TableError
from gaiacal.instrument.colour import nu_eff_from_bp_rp
from helpers import read, run

NAN = np.nan


def test_colour_comes_from_the_best_column_of_each_row():
    catalog = read_catalog(
        pd.DataFrame(
            {
                "SOURCE_ID": [1, 2, 3, 4, 5, 6],
                "nu_eff_used_in_astrometry": [nu_eff_from_bp_rp(1.0), NAN, 1.24, NAN, NAN, NAN],
                "bp_rp": [9, 2.0, 4.0, NAN, NAN, NAN],
                "pseudocolour": [1.3, 1.3, 1.3, nu_eff_from_bp_rp(0.5), NAN, NAN],
                "teff_gspphot": [5000, 5000, 5000, 5000, 6000, NAN],
            }
        )
    )
    assert catalog.bp_rp == pytest.approx([1, 2, 3.02987, 0.5, NAN, NAN], nan_ok=True)
    assert catalog.teff[4:] == pytest.approx([6000, NAN], nan_ok=True)


def test_a_vizier_export(tmp_path):
    (tmp_path / "asu.tsv").write_text(
        "#\n#Column\tSource\t(I19)\tUnique source identifier\n\n"
        "Source\tRUWE\tBP-RP\tVarFlag\n \t \tmag\t\n"
        "-------------------\t-----\t------\t---\n"
        "5853498713190525696\t0.971\t 3.805\tNOT_AVAILABLE\n"
        "  12345678901234567\t     \t      \tVARIABLE\n\n"
    )
    catalog = read_catalog(tmp_path / "asu.tsv")
    assert catalog.source_id.tolist() == [12345678901234567, 5853498713190525696]
    assert (catalog.bp_rp[1], catalog.broken_rule.tolist()) == (3.805, [3, 0])


def test_the_selection_is_for_calibration_only_and_says_what_it_removed(bank, windows, tmp_path):
    ids = windows.source_id + 5853498713190525696
    catalog = pd.DataFrame(
        {
            "source_id": ids,
            "bp_rp": bank.colour_scale.bp_rp(windows.temperature),
            "ruwe": np.where(windows.index < 5, 2.0, 1.0),
            "ipd_frac_multi_peak": np.where(windows.index < 9, 30, 0),
            "phot_variable_flag": np.where(windows.index < 12, "VARIABLE", "NOT_AVAILABLE"),
            "duplicated_source": windows.index < 14,
        }
    )
    write_table(catalog[:-1], tmp_path / "catalog.csv")
    write_table(windows.drop(columns="temperature").assign(source_id=ids), tmp_path / "w.csv")
    shared = (tmp_path / "w.csv", "--catalog", tmp_path / "catalog.csv")
    out = run("calibrate", *shared, "--bank", tmp_path / "b.db").out
    assert "5 high RUWE, 4 multiple peaks, 3 variable, 2 duplicated source" in out
    assert "used 185" in out
    assert read_catalog(catalog, Selection(max_ruwe=3)).removed["high RUWE"] == 0
    run("locate", *shared, "--bank", bank.path, "-o", tmp_path / "out.csv")
    found = read(tmp_path / "out.csv")
    assert found.position[:-1].to_numpy() == pytest.approx(
        bank.locate(windows).position[:-1].to_numpy(), abs=1e-6, rel=0
    )
    assert found.flag.iloc[-1] & Flag.DEFAULT_COLOUR


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"ra": [1], "bp_rp": [1]}, "no source_id"),
        ({"source_id": [1], "ra": [1]}, "no colours"),
        ({"source_id": [5.85e18], "bp_rp": [1]}, "lost digits"),
    ],
)
def test_an_unusable_catalog(table, cause):
    with pytest.raises(TableError, match=cause):
        read_catalog(pd.DataFrame(table))


def test_unreadable_cells_are_counted_and_cost_only_themselves(tmp_path):
    (tmp_path / "c.csv").write_text("source_id,bp_rp\n1,0.8\n2,~0.3\n3,0.3?\n4,1.5\n")
    with pytest.warns(GaiacalWarning, match=r"c.csv, row 2, column bp_rp.* 2 such"):
        catalog = read_catalog(tmp_path / "c.csv")
    assert catalog.bp_rp == pytest.approx([0.8, NAN, NAN, 1.5], nan_ok=True)
