import re
import shutil
import sys
import zipfile
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from astropy.io.fits import PrimaryHDU

from gaiacal import (
    CalibrationManager,
    GaiacalError,
    GaiacalWarning,
    TemplateBank,
    convert_dr4,
    fit_astrometry,
)
from gaiacal.simulation import Population, Simulator, simulate_epochs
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
    assert np.allclose(ours["parallax_error"], theirs["varpiError"], rtol=0.002)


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


def test_a_zipped_folder_is_read_and_a_cut_zip_is_refused(tmp_path, sky):
    write_table(sky.astrometry, tmp_path / "download" / "EPOCH_ASTROMETRY-1.parquet")
    zipped = Path(shutil.make_archive(str(tmp_path / "all"), "zip", tmp_path, "download"))
    pd.testing.assert_frame_equal(fit_astrometry(zipped), fit_astrometry(sky.astrometry))
    zipped.write_bytes(zipped.read_bytes()[:1000])
    with pytest.raises(GaiacalError, match="cannot be read as a zip archive"):
        fit_astrometry(zipped)


def test_missing_transits_and_thin_sources_are_counted(tmp_path, sky):
    record, windows = converted(tmp_path, sky.images.iloc[:-2], sky.astrometry.iloc[7:])
    assert len(windows) == (144 - 9) * 9 and {2, 7} <= set(record.counts.values())
    thin = windows[windows["source_id"] == sky.sources["source_id"][0]]
    assert len(thin) == 45 and thin["reference_position"].isna().all() and thin["veto"].all()


def test_a_product_with_no_rows_is_refused(tmp_path, sky):
    write_table(sky.astrometry.iloc[:0], tmp_path / "empty.csv")
    with pytest.raises(GaiacalError, match="no rows"):
        fit_astrometry(tmp_path / "empty.csv")


@pytest.mark.parametrize("name", ["source_id", "transit_id"])
def test_a_row_with_no_id_costs_only_itself(tmp_path, sky, name):
    nameless = sky.astrometry.astype({name: "Int64"})
    nameless.loc[3, name] = None
    record, windows = converted(tmp_path, sky.images, nameless)
    assert len(windows) == 143 * 9 and record.counts[f"rows with no {name}, left out"] == 1


def test_astrometry_with_a_row_for_each_ccd_makes_no_windows(tmp_path, sky):
    arrays = [name for name, cell in sky.astrometry.iloc[0].items() if np.ndim(cell)]
    with pytest.raises(GaiacalError, match="a row for each transit"):
        converted(tmp_path, sky.images, sky.astrometry.explode(arrays).infer_objects())


@pytest.mark.parametrize("far_mas", [900.0, 3e9, np.inf])
def test_a_centroid_far_outside_its_window_costs_only_itself(tmp_path, sky, far_mas):
    _, expected = converted(tmp_path, sky.images, sky.astrometry)
    centroids = np.stack(sky.astrometry["centroid_pos_al"])
    centroids[5, 3] += far_mas
    _, found = converted(tmp_path, sky.images, sky.astrometry.assign(centroid_pos_al=[*centroids]))
    assert found["veto"].count() == expected["veto"].count() + 1
    moved = found["reference_position"] - expected["reference_position"]
    assert (moved.abs() < 0.5 * expected["reference_error"]).all()


@pytest.mark.parametrize(
    ("flags", "bright_ones_calibrate"),
    [(0x340, True), (0x2340, True), (0x240, False), (0x3C0, False)],
)
def test_saturation_may_calibrate_where_there_are_pixels(tmp_path, flags, bright_ones_calibrate):
    sky = simulate_epochs(6, 10, simulator=Simulator(population=Population((12.5, 13.5))))
    flagged = sky.astrometry.assign(ccd_proc_flags=[np.tile([flags, 0], 5)] * 60)
    _, windows = converted(tmp_path, sky.images, flagged)
    marked, bright = windows["ccd_strip"] % 2 == 0, windows["g_mag"] < 13
    assert 0 < bright.mean() < 1
    assert windows["veto"].isna().equals(~marked | (bright & bright_ones_calibrate))


@pytest.mark.parametrize("per_um", [1, 1000])
@pytest.mark.parametrize(("error", "measured"), [(0.085, False), (np.nan, False), (0.002, True)])
def test_the_default_colour_is_no_measurement(tmp_path, sky, per_um, error, measured):
    colour = {
        "nu_eff_used_in_astrometry": np.float32(1.43 / per_um),
        "nu_eff_error": error / per_um,
    }
    _, windows = converted(tmp_path, sky.images, sky.astrometry.assign(**colour))
    assert (windows["nu_eff"].notna() == measured).all()


def test_other_products_are_passed_over_however_they_come(tmp_path, sky):
    (folder := tmp_path / "download").mkdir()
    write_table(sky.images, folder / "EPOCH_IMAGE-Gaia DR4 1.parquet")
    write_table(sky.astrometry, folder / "EPOCH_ASTROMETRY-Gaia DR4 1.parquet")
    for name in ("RESIDUAL_IMAGE", "CROWDED_FIELD_IMAGE"):
        PrimaryHDU(np.zeros((4, 4))).writeto(folder / f"{name}-Gaia DR4 1.fits")
    for name in ("EPOCH_PHOTOMETRY_CCD", "XP_CONTINUOUS", "RVS"):
        (folder / f"{name}-Gaia DR4 1.csv").write_text("source_id,flux\n1,2\n")
    replies = {path.name: [] for path in folder.iterdir()} | {
        "EPOCH_IMAGE-Gaia DR4 1.parquet": [sky.images],
        "EPOCH_ASTROMETRY-Gaia DR4 1.parquet": [sky.astrometry],
        "RVS-Gaia DR4 1.csv": [pd.DataFrame({"source_id": [1]})],
    }
    zipped = shutil.make_archive(tmp_path / "all", "zip", folder)
    for given in (folder, sorted(folder.iterdir()), replies, zipped):
        assert converted(tmp_path, given, given)[0].windows == 144 * 9
        assert len(fit_astrometry(given)) == 12


def test_the_manuals_recipe_survives_an_empty_batch_and_resumes(tmp_path, sky, monkeypatch):
    """Against a stand-in for astroquery, which saves each reply and then opens it as a zip."""
    asked = []

    def load_data(ids, retrieval_type, **_):
        asked.append((ids, retrieval_type))
        table = sky.images if retrieval_type == "EPOCH_IMAGE" else sky.astrometry
        table = table[table["source_id"].isin(list(map(int, ids.split(","))))]
        (reply := Path("datalink_output_1.zip")).touch()
        if len(table):
            with zipfile.ZipFile(reply, "w") as archive:
                archive.writestr(f"{retrieval_type}-1.parquet", table.to_parquet())
        if len(asked) == 5:
            reply.write_bytes(reply.read_bytes()[:100])
        zipfile.ZipFile(reply).close()

    monkeypatch.setitem(sys.modules, "astroquery.gaia", Mock(Gaia=Mock(load_data=load_data)))
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[1] / "docs" / "dr4.md").read_text("utf-8")
    recipe, known = re.search(r"```py\n(.*?)```", page, re.DOTALL)[1], list(sky.sources.source_id)
    names = {"source_ids": [*known[:5], *range(100), *known[5:]]}
    with pytest.raises(OSError, match="cut short"):
        exec(recipe, names)
    exec(recipe, names)
    assert len(asked) == len(set(asked)) + 1 == 7
    with pytest.warns(GaiacalWarning, match="is empty"):
        assert convert_dr4("download", "download", "windows.parquet").windows == 144 * 9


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
