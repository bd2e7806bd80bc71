"""Two-dimensional windows, from the archive's products to positions and back."""

import hcipy
import numpy as np
import pandas as pd
import pytest

import bright
from gaiacal import CalibrationManager, Flag, Monitor, TemplateBank, write_report
from gaiacal.arrays import rms
from gaiacal.bank.interval_cache import by_interval
from gaiacal.calibration.pixels.saturation import pile_of
from gaiacal.errors import MissingTemplateError
from gaiacal.simulation import Wavefront
from gaiacal.simulation.stamps import OFFSETS, optical_images
from gaiacal.windows.stamps import centre_across
from helpers import LEVEL, PIXELS, SAMPLES, run, tilted
from rig import GAIA, UAS, calibrated


@pytest.fixture(scope="module")
def two():
    with calibrated(tilted(3000, 0), "generic") as bank:
        yield bank


def test_saturation_is_learned_and_costs_no_accuracy(two):
    windows = tilted(2000, 1)
    stars, full = two.locate(windows), (windows[PIXELS] >= LEVEL).any(axis=1)
    assert full.mean() > 0.15 and (stars.flag[full] & Flag.SATURATED).all()
    assert not stars.flag[(windows[PIXELS] < 0.95 * LEVEL).all(axis=1)].median()
    pulls = (stars.position - stars.true_position) / stars.position_error
    assert [rms(pulls[full]), rms(pulls[~full])] == pytest.approx([1, 1], abs=0.12)
    across = stars.ac_offset - stars.true_offset
    assert ((across - across.median()) / stars.ac_offset_error).std() == pytest.approx(1, abs=0.15)


def test_a_binning_that_no_profile_has_leaves_the_sums_to_be_fitted(two):
    windows = tilted(400, 3)
    windows = windows[(windows[PIXELS] < 0.9 * LEVEL).all(axis=1)].head(200)
    stars = two.locate(windows.assign(ac_binning=np.resize([1, 6, 0, 2.5], 200)))
    assert (stars.ac_offset.notna() == (stars.ac_binning == 1)).all()
    assert rms((stars.position - stars.true_position) / stars.position_error) < 1.15


def test_a_level_is_found_only_where_peaks_pile_up():
    rng = np.random.default_rng(0)
    peaks = 10 ** rng.uniform(4, 5.5, 3000)
    assert pile_of(peaks) is None
    clipped = np.append(np.minimum(peaks, 2e5) + rng.normal(0, 400, 3000), [5e5, 6e5])
    assert pile_of(clipped) == pytest.approx(0.98 * 2e5, rel=0.005)


def test_a_few_peaks_at_one_value_are_a_level():
    peaks = 10 ** np.random.default_rng(0).uniform(4, 5.3, 3000)
    assert pile_of(np.append(peaks, [2e5] * 20)) == pytest.approx(0.98 * 2e5)


def test_two_runs_give_the_profile_of_one_and_keep_its_saturation_level(tmp_path):
    first, second, exact = tilted(700, 0), tilted(700, 1), tilted(300, 2, noise=False)
    second = second[second[PIXELS].max(axis=1) < 0.8 * LEVEL]
    for windows in (first, second):
        CalibrationManager(tmp_path / "bank.db", "generic").calibrate(windows)
    with (
        TemplateBank.open(tmp_path / "bank.db") as twice,
        calibrated(pd.concat([first, second]), "generic") as once,
    ):
        ours, theirs = (bank.model().signals.stamp for bank in (twice, once))
        assert ours.saturation == theirs.saturation == pytest.approx(0.98 * LEVEL)
        assert ours.windows == pytest.approx(theirs.windows, rel=0.02)
        apart = twice.locate(exact).position - (stars := once.locate(exact)).position
    assert rms(apart / stars.position_error) < 0.1


def test_locating_a_prediction_returns_its_position(two, bank, windows):
    stamps, rng = tilted(50, 2), np.random.default_rng(0)
    position, offset = 6.5 + rng.uniform(-0.5, 0.5, 50), 4.5 + rng.uniform(-0.5, 0.5, 50)
    stamps[PIXELS] = two.predict(stamps, position, 1e5, ac_offset=offset).reshape(50, -1) + 5
    stars = two.locate(stamps)
    assert np.abs([stars.position - position, stars.ac_offset - offset]).max() * UAS < 0.1
    position = windows.reference_position
    windows[SAMPLES] = bank.predict(windows, position, 1e5) + windows[["background"]].to_numpy()
    assert np.abs(bank.locate(windows).position - position).max() * UAS < 0.1


def test_the_derivatives_are_those_of_the_prediction(two):
    windows, step = tilted(3, 0), 0.01

    def light(along=0.0, across=0.0):
        return two.predict(windows, 6.3 + along, 1e5, ac_offset=4.7 + across)

    _, *slopes = two.predict(windows, 6.3, 1e5, ac_offset=4.7, derivatives=True)
    for slope, change in zip(slopes, ((step, 0), (0, step)), strict=True):
        difference = (light(*change) - light(*np.negative(change))) / (2 * step)
        assert np.abs(slope - difference).max() < 1e-3 * np.abs(slope).max()


def test_photutils_evaluates_the_same_signal(two):
    y, x = np.indices((10, 14))
    theirs = two.image_psf(flux=1e5).evaluate(x, y, 1e5, 6.8, 4.6).T
    ours = two.predict(tilted(1, 0), 6.8, 1e5, ac_offset=4.6)[0]
    assert np.abs(ours - theirs)[1:-1, 1:-1].max() < 1e-3 * ours.max()


def test_masked_pixels_cosmic_rays_and_bad_windows(two):
    windows = tilted(4, 3)
    windows.loc[0, "al06_ac04"] = np.nan
    windows.loc[1, "al09_ac06"] += 20_000
    windows.loc[2, PIXELS] = 5.0
    plain, again = two.locate(windows), two.locate(windows, refit=True)
    assert plain.flag[0] & Flag.MASKED_SAMPLES and plain.flag[1] & Flag.POOR_FIT
    assert again.flag[1] & Flag.REPAIRED and np.isnan(again.position[2])
    assert ((again.position - again.true_position).abs() < 4 * again.position_error).drop(2).all()


def test_a_profile_outlasts_other_windows_and_reaches_a_slim_copy(tmp_path):
    manager, windows = CalibrationManager(tmp_path / "b.db", "generic"), tilted(300, 0)
    manager.calibrate(windows)
    sums = tilted(300, 1)
    summed = pd.DataFrame(sums[PIXELS].to_numpy().reshape(300, 14, 10).sum(axis=2)).add_prefix("s")
    manager.calibrate(
        summed.assign(background=50.0, read_noise=9.5, reference_position=sums.true_position)
    )
    with TemplateBank.open(tmp_path / "b.db") as bank:
        bank.save_slim(tmp_path / "slim.db")
        with TemplateBank.open(tmp_path / "slim.db") as slim:
            slim.verify()
            assert slim.locate(windows).equals(located := bank.locate(windows))
        assert located.ac_offset.notna().all()
        assert '"stamp":{"profile":[[' in write_report(bank, tmp_path / "r.html").read_text()


def test_a_bank_with_no_such_profile_says_so(bank):
    with pytest.raises(MissingTemplateError, match="no two-dimensional profile"):
        bank.predict(np.zeros((1, 12, 6)), 5.5, 1e5)


def test_bright_sums_that_may_hide_a_full_pixel_are_flagged(bank, windows):
    windows = windows[:2].assign(g_mag=[12.0, 13.5])
    windows[SAMPLES] = bank.predict(windows, windows.reference_position, 2e6) + 25
    assert (bank.locate(windows).flag & Flag.SATURATED > 0).tolist() == [True, False]


def test_two_dimensional_optics_agree_with_hcipy():
    terms, pupil = {5: 60, 7: 50, 8: -40}, hcipy.make_pupil_grid([290, 100], [1.45, 0.5])
    path = sum(
        nm * 1e-9 * hcipy.zernike_noll(n, np.hypot(1.45, 0.5), pupil) for n, nm in terms.items()
    )
    focal = hcipy.CartesianGrid(hcipy.SeparatedCoords((OFFSETS * 10e-6, OFFSETS * 30e-6)))
    light = hcipy.Wavefront(hcipy.Field(np.exp(2j * np.pi * path / 700e-9), pupil), 700e-9)
    image = hcipy.FraunhoferPropagator(pupil, focal, focal_length=35)(light)
    theirs = image.power.shaped.T * 25 / light.total_power
    (ours,) = optical_images(GAIA.telescopes[0], GAIA.ccds[0], Wavefront.of(terms), [700.0])
    assert np.abs(ours - theirs).max() < 2e-3 * ours.max()


def test_bright_stars_from_the_archive(tmp_path):
    """AF1, whose samples are two pixels wide, with gates, smear and saturation."""
    windows = bright.download(tmp_path / "w.parquet", 60, 20, 0).query("ccd_strip == 1")
    with calibrated(windows) as bank:
        stars = bank.locate(windows)
        bank.locate(windows.nsmallest(300, "g_mag"))  # with no warning of their chi-square
    full = (windows.filter(regex=bright.PIXELS) >= bright.FULL_WELL).any(axis=1)
    pulls = (stars.al_mas - stars.true_al_mas) / stars.al_error_mas
    assert full.sum() > 100 and (stars.flag[full] & Flag.SATURATED).all()
    assert 0.6 < rms(pulls[full]) < 1.3 and 0.6 < rms(pulls[~full]) < 1.3


def test_a_pair_is_parted_in_its_pixels_even_side_by_side_across_scan(two):
    windows, apart = (
        tilted(200, 4),
        np.tile([[2.5, 0.0], [0.0, 2.4], [-1.5, 1.5], [4, -2]], (50, 1)),
    )
    windows = windows[(windows[PIXELS] < 0.7 * LEVEL).all(axis=1)]
    alone, apart = two.locate(windows), apart[windows.index]
    place, offset = alone.position + apart[:, 0], alone.ac_offset + apart[:, 1]
    light = two.predict(windows, place, 0.2 * alone.flux, ac_offset=offset).clip(0)
    windows[PIXELS] += np.random.default_rng(0).poisson(light).reshape(len(windows), -1)
    stars = two.locate(windows, refit=True)
    assert (stars.flag == Flag.DOUBLE).all()
    assert rms((stars.position - stars.true_position) / stars.position_error) < 1.4
    assert rms((stars.second_position - place) / stars.second_position_error) < 1.4
    assert (stars.second_flux / alone.flux).to_numpy() == pytest.approx(0.2, abs=0.02)


def test_a_hit_that_outshines_its_star_is_masked(two):
    windows = tilted(60, 5)
    windows = windows[windows[PIXELS].max(axis=1) < 0.4 * LEVEL]
    windows[["al01_ac01", "al02_ac01"]] += 0.9 * LEVEL
    stars = two.locate(windows, refit=True)
    assert (stars.flag == Flag.REPAIRED).all()
    assert rms((stars.position - stars.true_position) / stars.position_error) < 1.4


def test_export_diff_and_the_monitor_take_them(two, tmp_path):
    assert run("bank", "export", two.path, "-o", tmp_path / "t.parquet").status == 0
    image = pd.read_parquet(tmp_path / "t_stamps.parquet").query("x % 1 == 0 and y % 1 == 0")
    expected = two.predict(tilted(1, 0), 7, two.model().signals.sample.typical_flux, ac_offset=5)
    image = image.pivot(index="x", columns="y", values="signal").to_numpy()
    assert image / image.max() == pytest.approx(expected[0] / expected.max(), abs=1e-5)
    assert two.diff(two).max_uas.item() == 0
    # The same sums, so only the two-dimensional profiles differ.
    windows, other = tilted(3000, 0), np.array(PIXELS).reshape(14, 10)
    windows[other[5]] = windows[np.roll(other[5], 1)].to_numpy()
    with calibrated(windows, "generic") as changed:
        assert two.diff(changed).max_uas.item() > 30
    (tmp_path / "copy.db").write_bytes(two.path.read_bytes())
    later = tilted(2000, 6).assign(time="2020-01-01", window_start=0.01)
    Monitor(tmp_path / "copy.db").check(later)
    assert Monitor(tmp_path / "copy.db").series().position.item() == pytest.approx(
        0.01 * UAS, rel=0.05
    )


def test_the_centre_across_scan_does_not_depend_on_pixel_phase():
    windows = tilted(200, 7, noise=False)
    pixels = windows[PIXELS].to_numpy().reshape(-1, 14, 10)
    whole = pixels.max(axis=(1, 2)) < LEVEL
    assert np.std((centre_across(pixels) - windows.true_offset)[whole]) < 0.005


def test_the_shear_follows_the_fitted_offset_and_not_the_tables(two):
    windows = tilted(50, 8).assign(al_start_mas=0.0, al_step_mas=1.0, al_shear_mas=2.0)
    stars = two.locate(windows.assign(ac_centre=windows.true_offset - 0.1))
    assert (stars.al_mas - stars.position).to_numpy() == pytest.approx(0.2, abs=0.04)


def test_pixels_are_found_in_an_array_column_that_starts_with_sums():
    windows = tilted(2600, 0)
    pixels = windows[PIXELS].to_numpy().reshape(-1, 14, 10)
    summed = [each.sum(axis=1, keepdims=True).tolist() for each in pixels[:2400]]
    mixed = windows.drop(columns=PIXELS).assign(samples=summed + pixels[2400:].tolist())
    mixed.loc[:2399, ["background", "read_noise"]] = 50.0, 9.5
    with calibrated(mixed[pixels.max(axis=(1, 2)) < LEVEL], "generic") as bank:
        assert bank.locate(mixed[2400:]).ac_offset.notna().all()


def test_a_cache_of_intervals_keeps_no_more_than_its_size():
    loads = []
    find = by_interval(loads.append, list, size=3)
    for interval in (0, 1, 2, 0, 3, 1):
        find(np.array([interval]))
    assert loads == [0, 1, 2, 3, 1]
