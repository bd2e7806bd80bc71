"""Companions, contrast limits and epochs, from all of a source's windows."""

import numpy as np
import pandas as pd
import pytest

from companions import with_companions
from gaiacal import CalibrationManager, TemplateBank, convert_dr4, fit_astrometry, fit_sources
from gaiacal.simulation import Population, Simulator, Untidiness, simulate_epochs
from helpers import read, run


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    """Single stars with real spectra and cosmic rays: their windows, a bank and the truth."""
    folder = tmp_path_factory.mktemp("companions")
    simulator = Simulator(population=Population((13.5, 15.5)))
    epochs = simulate_epochs(40, 40, 3, simulator, untidiness=Untidiness(pairs=0))
    convert_dr4(epochs.images, epochs.astrometry, folder / "windows.parquet")
    CalibrationManager(folder / "bank.db").calibrate(folder / "windows.parquet")
    with TemplateBank.open(folder / "bank.db") as bank:
        yield read(folder / "windows.parquet"), bank, epochs.sources


def first(sky):
    windows, _, truth = sky
    return windows[windows.source_id == truth.source_id[~truth.default_colour].iloc[0]]


def row_of(windows, sky):
    return fit_sources(windows, sky[1]).iloc[0]


def test_single_stars_get_no_companion_and_one_at_the_limit_is_found_half_the_time(sky):
    windows, bank, _ = sky
    stars = fit_sources(windows, bank)
    assert not stars.has_companion.any() and (stars.problem == "").all()
    assert (np.diff(stars.filter(like="limit_").median())[:3] > 0).all()
    limit = stars.set_index("source_id").limit_100mas_mag[windows.source_id].to_numpy()
    found = fit_sources(with_companions(windows, bank, 60, -80, limit), bank)
    assert 0.25 < found.has_companion.mean() < 0.75


@pytest.mark.parametrize("truth", [(36, 48, 2.5), (-150, 90, 0.7), (20, -330, 5), (-420, -300, 1)])
def test_a_companion_is_placed_on_the_right_side_and_spares_the_parallax(sky, truth):
    alone = row_of(first(sky), sky)
    pair = row_of(with_companions(first(sky), sky[1], *truth), sky)
    assert pair.has_companion and (pair.problem, pair.note) == ("", "")
    assert pair.limit_25mas_mag < alone.limit_25mas_mag + 0.5  # a third star is no easier to find
    for name, value in zip(("east_mas", "north_mas", "contrast_mag"), truth, strict=True):
        assert abs(pair[name] - value) < 3.5 * pair[f"{name}_error"] < 8
    for name in ("parallax", "ra_offset", "dec_offset"):
        assert abs(pair[name] - alone[name]) < 0.3
    assert abs(pair.parallax - alone.parallax) < 3 * pair.parallax_error


def test_a_very_close_pair_has_an_axis_and_says_why_it_has_no_more(sky):
    pair = row_of(with_companions(first(sky), sky[1], 10, 10, 0.8), sky)
    assert pair.has_companion and pair.axis_deg == pytest.approx(45, abs=8)
    assert np.isnan([pair.east_mas, pair.contrast_mag]).all() and "too close" in pair.problem
    assert np.isfinite(pair.parallax)


def test_a_motion_and_a_third_star_are_noted(sky):
    windows, bank = first(sky), sky[1]
    moving = row_of(with_companions(windows, bank, 120 + 4 * windows.epoch_yr, 50, 2), sky)
    assert "has moved" in moving.note and moving.east_mas == pytest.approx(120, abs=2)
    pair = with_companions(windows, bank, 200, 0, 3)
    assert "third star" in row_of(with_companions(pair, bank, -100, -200, 4.5), sky).note


def test_a_source_with_few_transits_has_a_problem_and_stops_no_other(sky):
    windows, bank, truth = sky
    few = windows[windows.source_id == truth.source_id.iloc[-1]][:30]
    stars = fit_sources([few, first(sky)], bank).set_index("source_id")
    assert "too few to seek" in stars.problem[few.source_id.iloc[0]]
    assert stars.problem[first(sky).source_id.iloc[0]] == ""


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_the_epochs_give_the_same_solution_and_a_picture_is_drawn(sky, tmp_path, ending):
    with_companions(first(sky), sky[1], 90, 90, 1.5).to_parquet(pair := tmp_path / "pair.parquet")
    epochs, words = tmp_path / f"epochs.{ending}", (pair, "--bank", sky[1].path, "-o")
    assert run("sources", *words, tmp_path / "s.csv", "--epochs", epochs).status == 0
    ours, again = pd.read_csv(tmp_path / "s.csv"), fit_astrometry(epochs)
    assert again.parallax.item() == pytest.approx(ours.parallax.item(), abs=1e-6)
    picture = tmp_path / "source.png"
    assert run("picture", *words, picture, "--source", ours.source_id.item()).status == 0
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert "check the id" in run("picture", *words, picture, "--source", 7).err
