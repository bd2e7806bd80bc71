import numpy as np
import pandas as pd
import pytest

import stress
from gaiacal import CalibrationManager, GaiacalError, Monitor, TemplateBank
from gaiacal.simulation import Change, Population
from helpers import run
from rig import blind, calibrated, error_uas, one_unit


@pytest.mark.parametrize("fault", stress.FAULTS)
def test_error_bars_are_right_or_the_user_is_told(fault):
    outcome, _ = stress.outcome(12, 2, 3e4, fault, 1500)
    assert outcome == "right" or (outcome == "warned" and fault not in ("none", "no background"))


@pytest.mark.parametrize("fwhm", [0.75, 0.85])
def test_error_bars_cover_a_profile_that_is_sharper_than_its_band_limit(fwhm):
    windows = stress.drawn(12, fwhm, 1e5, 4000)
    with calibrated(windows, "generic") as bank:
        stars = bank.locate(windows)
    error = stars.position - stars.true_position
    assert 0.4 < ((error - error.mean()) / stars.position_error).std() < 1.2


def test_the_uncertainty_of_an_undersampled_profile_does_not_spread_to_its_origin():
    windows = stress.drawn(12, 1.2, 1e5, 3000)
    with calibrated(windows, "generic") as bank:
        stars = bank.locate(windows)
    assert 0.4 < ((stars.position - stars.true_position) / stars.position_error).std() < 1.2


def test_without_a_background_errors_and_fluxes_hold(simulator):
    windows = simulator.windows(40_000).drop(columns="background")
    with calibrated(windows) as bank:
        found = bank.locate(windows)
    pulls = (found.position - found.true_position) / found.position_error
    assert pulls.std() == pytest.approx(1, abs=0.05)
    assert (found.flux / found.true_flux).median() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("absent", [[], ["temperature"]])
def test_the_noise_of_a_subtracted_sky_is_found_with_or_without_colours(absent):
    alike = one_unit(population=Population(temperatures=(5000, 5050)))
    windows, sky = alike.windows(6000).drop(columns=absent), 2000
    samples = windows.filter(regex=r"^s\d").columns
    windows[samples] += np.random.default_rng(0).normal(0, sky**0.5, (len(windows), len(samples)))
    with calibrated(windows) as bank:
        signals = bank.snapshot.model(bank.snapshot.intervals[0]).signals
    assert signals.excess.variance == pytest.approx(sky, rel=0.15)


@pytest.mark.parametrize("count", [8, 40, 70])
def test_a_small_later_run_keeps_the_noise_of_a_subtracted_sky(tmp_path, simulator, count):
    windows, sky = blind(simulator.windows(6000 + count)), 2000
    samples = windows.filter(regex=r"^s\d").columns
    windows[samples] += np.random.default_rng(0).normal(0, sky**0.5, (len(windows), len(samples)))
    manager = CalibrationManager(tmp_path / "bank.db")
    manager.calibrate(windows[count:])
    assert manager.calibrate(windows[:count]).used == count
    with TemplateBank.open(tmp_path / "bank.db") as bank:
        signals = bank.snapshot.model(bank.snapshot.intervals[0]).signals
    assert signals.excess.variance == pytest.approx(sky, rel=0.15)


def test_clean_input_gets_no_warning_and_a_misnamed_column_does(bank, simulator):
    assert not bank.snapshot.diagnosis.warnings
    with calibrated(simulator.windows(3000).rename(columns={"temperature": "teff"})) as other:
        assert any("teff" in warning for warning in other.snapshot.diagnosis.warnings)


def test_an_absurd_sample_costs_one_window(tmp_path, simulator):
    windows = blind(simulator.windows(3000))
    windows.loc[7, "s3"] = -(2.0**31)
    assert CalibrationManager(tmp_path / "bank.db").calibrate(windows).used > 2980


@pytest.mark.parametrize("untimed", [0, 1])
def test_runs_that_disagree_keep_their_profile_and_the_lack_of_times_is_named(tmp_path, untimed):
    simulator = one_unit(2, 70, changes=[Change("refocus", 1, "2016-01-02")])
    for later, start in enumerate(("2016-01-01", "2016-01-02")):
        windows = blind(simulator.windows(60_000, later, start, days=1 + later))
        given = windows.drop(columns=["time"] * (later == untimed))
        record = CalibrationManager(tmp_path / "bank.db").calibrate(given)
        assert record.used > 59_000
        assert any("windows without" in w for w in record.diagnosis.warnings) == bool(later)


def test_a_morning_and_then_its_day_count_once(tmp_path, simulator):
    day, manager = blind(simulator.windows(6000)), CalibrationManager(tmp_path / "bank.db")
    manager.calibrate(day[day.time.dt.hour < 12])
    manager.calibrate(day)
    with TemplateBank.open(tmp_path / "bank.db") as bank:
        assert 5950 < bank.summary().windows <= 6000


def test_a_step_in_the_input_is_named_and_followed():
    simulator = one_unit(changes=[Change("shift", 200, "2016-01-03T12:00")])
    with calibrated(simulator.windows(40_000, days=5)) as bank:
        assert "steps by 200 µas at about 2016-01-03T1" in bank.snapshot.diagnosis.warnings[0]
        assert error_uas(bank, simulator, days=5) < 6


def test_only_a_unit_that_was_checked_is_healthy(own_bank, simulator):
    def states():
        return [str(state) for state in Monitor(own_bank).health().states.values()]

    later = blind(simulator.windows(10_000, start="2016-01-02", days=2))
    assert "healthy" not in states()
    Monitor(own_bank).check(later.drop(columns="reference_position"))
    assert "healthy" not in states()
    Monitor(own_bank).check(later)
    assert states().count("healthy") == 1


def test_no_command_replaces_a_bank(bank_path, own_bank):
    before = own_bank.read_bytes()
    assert run("report", "--bank", bank_path, "-o", own_bank).status == 1
    assert own_bank.read_bytes() == before


MISTAKES = [
    lambda bank, w: bank.locate(None),
    lambda bank, w: bank.locate(3),
    lambda bank, w: bank.locate("absent.csv"),
    lambda bank, w: bank.locate(np.zeros((2, 3, 4, 5))),
    lambda bank, w: bank.locate(w, catalog=7),
    lambda bank, w: bank.locate(w, digitisation=2.0),
    lambda bank, w: bank.locate(pd.DataFrame()),
    lambda bank, w: bank.template("a", 4, 5),
    lambda bank, w: bank.template(1, 4, 5, "hot"),
    lambda bank, w: bank.template(1, 4, 5, 5000, time="soon"),
    lambda bank, w: bank.template(1, 4, 5, 5000, magnitude="dim"),
    lambda bank, w: bank.template(1, 4, 5, source="Vega"),
    lambda bank, w: bank.diff(None),
    lambda bank, w: bank.withdraw(1, 4, 5, reason="read-only"),
    lambda bank, w: TemplateBank.open(None),
    lambda bank, w: TemplateBank.open(bank.path, revision="last"),
    lambda bank, w: Monitor(bank, "often").check(w),
    lambda bank, w: Monitor(bank, smallest=5).check(w),
    lambda bank, w: CalibrationManager(bank, terms="six").calibrate(w),
    lambda bank, w: CalibrationManager(bank, variables=3).calibrate(w),
    lambda bank, w: CalibrationManager(bank, fit={}).calibrate(w),
    lambda bank, w: CalibrationManager(bank).calibrate(w, new_intervals="noon"),
    lambda bank, w: CalibrationManager(bank).recalibrate(w, 3),
    lambda bank, w: CalibrationManager(bank).recalibrate(w, {(1, 4, 5): ["2016-01-01T12:00"]}),
]


@pytest.mark.parametrize("number", range(len(MISTAKES)))
def test_a_mistake_is_a_gaiacal_error(own_bank, windows, number):
    with TemplateBank.open(own_bank) as bank, pytest.raises(GaiacalError):
        MISTAKES[number](bank, windows)
