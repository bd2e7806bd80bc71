"""From a download that is as untidy as flight to parallaxes."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from gaiacal import GaiacalError, TemplateBank, fit_astrometry, fit_sources
from gaiacal.arrays import rms
from gaiacal.simulation import Population, Simulator, Untidiness, simulate_epochs
from helpers import read, run


@pytest.fixture(scope="module")
def mission(tmp_path_factory):
    """One row of CCDs behind both telescopes, taken through the three commands."""
    folder, units = tmp_path_factory.mktemp("mission"), product((1, 2), [3], range(1, 10))
    simulator = Simulator.in_flight(1, population=Population((10, 19)), units=units)
    untidiness = Untidiness(default_colours=0.1)
    sky = simulate_epochs(
        120, 30, 0, simulator, ac_rate=0.974, full_well=150_000, untidiness=untidiness
    )
    images, astrometry, *_ = sky.write(folder)
    windows, bank = folder / "windows.parquet", folder / "bank.db"
    for words in (
        ("dr4", images, "--astrometry", astrometry, "-o", windows),
        ("calibrate", windows, "--bank", bank),
        ("sources", windows, "--bank", bank, "-o", folder / "sources.csv"),
    ):
        assert (outcome := run(*words)).status == 0, outcome.err
    assert "Solved 120 of 120 sources" in outcome.out
    return sky, windows, bank, read(folder / "sources.csv")


def test_the_download_is_untidy(mission):
    epochs = mission[0].astrometry
    hours = epochs.assign(t=np.stack(epochs.obs_time_tcb)[:, 1] / 3.6e12).sort_values("t")
    apart = hours.groupby("source_id").t.diff().dropna()
    assert (apart == 0).any() and apart.between(1, 7).mean() > 0.15 and (apart > 240).mean() > 0.3
    unused = ~np.stack(epochs.used_by_agis_al).any(axis=1)
    assert (unused & epochs.parallax_factor_al.notna()).mean() > 0.03
    assert set(np.stack(epochs.ccd_proc_flags).ravel()) == {0, 0x340}
    assert set(np.stack(mission[0].images.n_samp_al).ravel()) == {6, 12, 18}


def test_parallaxes_have_true_error_bars_and_match_the_missions(mission):
    sky, *_, stars = mission
    theirs, single = fit_astrometry(sky.astrometry), sky.sources.ratio == 0
    pulls = (stars.parallax - sky.sources.parallax) / stars.parallax_error
    assert rms(pulls[single]) == pytest.approx(1, abs=0.2) and pulls.abs().max() < 5
    assert (stars.parallax_error / theirs.parallax_error).median() < 1.1


def test_a_smear_that_is_not_known_moves_no_star_and_widens_the_error_across_scan(mission):
    _, windows, bank, _ = mission
    table = pd.read_parquet(windows).dropna(subset="al00_ac00")
    with TemplateBank.open(bank) as opened:
        right, found = opened.locate(table), opened.locate(table.drop(columns="ac_rate"))
    clean = (right.flag == 0) & (found.flag == 0)
    assert clean.sum() > 100
    assert rms(((found.al_mas - right.al_mas) / right.al_error_mas)[clean]) < 0.5
    assert rms(((found.ac_offset - right.ac_offset) / found.ac_offset_error)[clean]) < 1.2


def test_a_source_of_unknown_colour_is_fitted_with_its_own(mission):
    sky, windows, bank, stars = mission
    known = ~sky.sources.default_colour & (sky.sources.ratio == 0)
    blind = fit_sources(pd.read_parquet(windows).assign(nu_eff=np.nan), bank)
    assert rms(((blind.parallax - stars.parallax) / stars.parallax_error)[known]) < 0.3
    assert (blind.parallax_error / stars.parallax_error)[known].mean() < 1.03


def test_any_order_and_either_way_give_the_same_fit(mission, monkeypatch):
    sky, windows, bank, stars = mission
    monkeypatch.setattr("gaiacal.dr4.shards._SHARD_BYTES", 2**20)
    table, stages = pd.read_parquet(windows).sample(frac=1, random_state=0), []
    shuffled = fit_sources([table[:999], table[999:]], bank, progress=lambda *a: stages.append(a))
    assert np.allclose(shuffled.parallax, stars.parallax, atol=1e-6)
    assert stages[-1][1] == stages[-1][2] > 3
    with TemplateBank.open(bank) as opened:
        located = fit_astrometry(opened.locate(windows))
    known = ~sky.sources.default_colour & (sky.sources.ratio == 0)
    assert np.allclose(located.parallax[known], stars.parallax[known], atol=1e-6)


def test_windows_that_are_not_from_dr4_are_refused(windows, bank):
    with pytest.raises(GaiacalError, match=r"lacks al_start_mas.*gaiacal dr4"):
        fit_sources(windows, bank)
