import zipfile

import numpy as np
import pandas as pd
import pytest

from gaiacal import CalibrationManager, GaiacalError, TemplateBank, convert_dr4, fit_astrometry
from gaiacal.simulation import simulate_epochs
from gaiacal.tables.writing import write_table
from helpers import read, run

KEYS = ["source_id", "transit_id", "ccd_strip"]


@pytest.fixture(scope="module")
def sky():
    return simulate_epochs(12, 12)


def converted(folder, images, astrometry):
    record = convert_dr4(images, astrometry, folder / "windows.parquet")
    return record, pd.read_parquet(folder / "windows.parquet").sort_values(KEYS, ignore_index=True)


def test_the_real_star_reads_the_same_from_every_format(outside):
    fits = pd.concat(map(fit_astrometry, sorted((outside / "dr4").glob("EPOCH_ASTROMETRY*"))))
    assert len(fits) == 5 and fits["transits"].nunique() == 1
    for name in ("parallax", "pmra", "pmdec"):
        assert np.ptp(fits[name].to_numpy()) < 1e-3 * fits[f"{name}_error"].min()


def test_the_fit_gives_the_missions_solution(outside):
    ours = fit_astrometry(outside / "dr4" / "ten_sources.parquet").set_index("source_id")
    theirs = pd.read_parquet(outside / "dr4" / "ten_sources_agis.parquet").set_index("sourceId")
    names = {"parallax": "varpi", "pmra": "muAlphaStar", "pmdec": "muDelta"}
    pulls = pd.concat(
        [(ours[a] - theirs[b]) / ours[f"{a}_error"] for a, b in names.items()], axis=1
    )
    worst = np.sort(pulls.abs().max(axis=1, skipna=False))
    assert worst[8] < 0.015 and worst[9] < 0.65


@pytest.mark.slow
def test_epochs_give_positions_and_parallaxes_with_true_errors(tmp_path):
    sky = simulate_epochs(200, 30)
    _, windows = converted(tmp_path, sky.images, sky.astrometry)
    CalibrationManager(tmp_path / "bank.db").calibrate(tmp_path / "windows.parquet")
    with TemplateBank.open(tmp_path / "bank.db") as bank:
        located = bank.locate(windows)
    both = located.merge(sky.windows, on=KEYS).query("flag == 0")
    errors = both["al_mas"] - both["true_al_mas"]
    assert len(both) > 0.9 * len(windows)
    assert (errors / both["al_error_mas"]).std() == pytest.approx(1, abs=0.08)
    assert abs(errors.mean()) < 0.004
    fitted = fit_astrometry(located).merge(sky.sources, on="source_id", suffixes=("", "_true"))
    pulls = (fitted["parallax"] - fitted["parallax_true"]) / fitted["parallax_error"]
    assert pulls.std() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("layout", range(16))
def test_every_layout_puts_the_star_where_it_is(tmp_path, layout):
    names = ("sky_mapper", "padded", "across_first", "descending")
    sky = simulate_epochs(12, 10, **{name: bool(layout >> n & 1) for n, name in enumerate(names)})
    record, windows = converted(tmp_path, sky.images, sky.astrometry)
    assert record.windows == 12 * 10 * 9 and record.agreeing > 0.95
    both = windows.merge(sky.windows, on=KEYS)
    pixels = both["reference_position"] - both.get("window_start", 0)
    assert (both["al_start_mas"] + pixels * both["al_step_mas"] - both["true_al_mas"]).std() < 0.3


@pytest.mark.parametrize("ending", ["csv", "ecsv", "fits", "vot", "parquet"])
def test_files_folders_and_zips_read_as_the_tables_do(tmp_path, sky, ending):
    _, expected = converted(tmp_path, sky.images, sky.astrometry)
    (folder := tmp_path / "download").mkdir()
    write_table(sky.images, folder / f"EPOCH_IMAGE-1.{ending}")
    write_table(
        sky.astrometry.sample(frac=1, random_state=0), folder / f"EPOCH_ASTROMETRY-1.{ending}"
    )
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for path in folder.iterdir():
            archive.write(path, path.name)
    for given in (folder, tmp_path / "all.zip"):
        outcome = run("dr4", given, "--astrometry", given, "-o", tmp_path / "out.parquet")
        assert outcome.status == 0 and "Agreement" in outcome.out, outcome.err
        found = read(tmp_path / "out.parquet").sort_values(KEYS, ignore_index=True)
        pd.testing.assert_frame_equal(found, expected, check_dtype=False, atol=1e-3)


def test_missing_transits_and_thin_sources_are_counted(tmp_path, sky):
    record, windows = converted(tmp_path, sky.images.iloc[:-2], sky.astrometry.iloc[7:])
    assert len(windows) == (144 - 9) * 9 and {2, 7} <= set(record.counts.values())
    thin = windows[windows["source_id"] == sky.sources["source_id"][0]]
    assert len(thin) == 45 and thin["reference_position"].isna().all() and thin["veto"].all()


def test_a_product_with_no_rows_or_a_row_with_no_source_is_refused(tmp_path, sky):
    write_table(sky.astrometry.iloc[:0], tmp_path / "empty.csv")
    with pytest.raises(GaiacalError, match="no rows"):
        fit_astrometry(tmp_path / "empty.csv")
    nameless = sky.astrometry.astype({"source_id": "Int64"})
    nameless.loc[3, "source_id"] = None
    write_table(nameless, tmp_path / "nameless.csv")
    with pytest.raises(GaiacalError, match=r"nameless\.csv, row 4, column source_id"):
        fit_astrometry(tmp_path / "nameless.csv")


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda samples: samples[:-1], "layout"),
        (lambda samples: np.roll(samples, 2), "do not agree"),
    ],
)
def test_a_wrong_layout_is_refused(tmp_path, sky, spoil, words):
    images = sky.images.assign(af19_samples=sky.images["af19_samples"].map(spoil))
    with pytest.raises(GaiacalError, match=words):
        converted(tmp_path, images, sky.astrometry)
    assert not list(tmp_path.iterdir())
