"""A bank answers only for what it has seen, and its alarms follow from the stored series alone."""

import shutil

import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gaiacal import (
    CalibrationManager,
    Digitisation,
    Flag,
    GaiacalError,
    GaiacalWarning,
    Monitor,
    TemplateBank,
    write_report,
)
from gaiacal.arrays import rms
from gaiacal.simulation import Change, Detector, Dirt, Gate, Population, Simulator
from helpers import run
from rig import UAS, UNIT, blind, calibrated

STEADY = Simulator(units=[UNIT])
START = pd.Timestamp("2016-01-01")


def on(day, simulator=STEADY, count=3000, days=1, **changes):
    simulator = attrs.evolve(simulator, **changes)
    return simulator.windows(count, 1000 + int(day), START + pd.Timedelta(days=day), days)


def shifts(*steps):
    changes = [Change("shift", uas, START + pd.Timedelta(days=day)) for uas, day in steps]
    return attrs.evolve(STEADY, changes=changes)


def located(path, windows):
    with TemplateBank.open(path) as bank:
        stars = bank.locate(windows)
    return stars.assign(error=stars.position - stars.true_position)


def unseen(path, windows):
    return (located(path, windows).flag & Flag.UNSEEN > 0).mean()


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("unseen") / "bank.db"
    CalibrationManager(path).calibrate(blind(on(0, count=30_000)))
    return path


@pytest.fixture
def path(original, tmp_path):
    return shutil.copy(original, tmp_path / "bank.db")


def test_age_widens_error_bars_until_the_monitor_has_seen_the_day(path):
    windows = on(0)
    fresh, week, months = (
        located(path, windows.assign(time=windows.time + pd.Timedelta(days=days)))
        for days in (0, 7, 200)
    )
    assert (week.position_error / fresh.position_error).max() < 1.01 and week.flag.equals(
        fresh.flag
    )
    gained = np.sqrt(months.position_error**2 - fresh.position_error**2) * UAS
    assert gained.median() == pytest.approx(55, abs=2) and months.position.equals(fresh.position)
    assert unseen(path, on(200)) > 0
    Monitor(path).check(blind(on(200)))
    assert unseen(path, on(200)) == 0


@pytest.mark.parametrize(("day", "share"), [(-140, 0), (-155, 1), (260, 1)])
def test_beyond_a_listed_event_the_cost_is_unknown(path, day, share):
    found = unseen(path, on(day, population=Population((17, 19))))
    assert found == share
    if share:
        with TemplateBank.open(path) as bank, pytest.warns(GaiacalWarning, match="time, place"):
            template = bank.template(UNIT, 5000, time=START + pd.Timedelta(days=day))
        assert template.flag == Flag.UNSEEN and template.uncertainty > 100


def test_a_cut_stays_open_until_windows_fill_it(path):
    manager, changed = CalibrationManager(path), shifts((300, 5))
    manager.calibrate(blind(on(1)), new_intervals="2016-01-06")
    assert (unseen(path, on(4)), unseen(path, on(6))) == (0, 1)
    manager.calibrate(blind(on(7, changed)))
    for day in (1, 6):
        stars = located(path, on(day, changed, noise=False))
        assert rms(stars.error) * UAS < 15 and not stars.flag.any()


def test_a_standing_alarm_is_in_the_error_bars_until_it_is_dismissed(path, tmp_path):
    changed = shifts((400, 3))
    (alarm,) = Monitor(path).check(blind(on(1, changed, 8000, 4))).alarms
    stars = located(path, on(6, changed))
    assert 0.8 < rms(stars.error / stars.position_error) < 1.1
    assert (alarm.cause, unseen(path, on(1)), unseen(path, on(6))) == ("a shift", 0, 1)
    words = "bank", "dismiss", path, "--reason", "<b>bad</b> references", "--time"
    assert run(*words, "2016-03-01").status == 1 and run(*words, "2016-01-04").status == 0
    assert unseen(path, on(6)) == 0 and Monitor(path).health().is_healthy
    page = write_report(path, tmp_path / "report.html").read_text("utf-8")
    assert "&lt;b&gt;bad" in page and str(tmp_path) not in page
    assert Monitor(path).check(blind(on(6, shifts((400, 3), (900, 6))))).alarms


@pytest.mark.parametrize(
    ("cause", "size", "named"),
    [("refocus", 3, "focus"), ("contamination", 0.1, "ice"), ("trail", 0.004, "trail")],
)
def test_an_alarm_names_its_likely_cause(path, cause, size, named):
    changed = attrs.evolve(STEADY, changes=[Change(cause, size, "2016-01-04")])
    (alarm,) = Monitor(path).check(blind(on(1, changed, 40_000, 4))).alarms
    assert alarm.cause.split()[-1] == named and "or" not in alarm.cause.split()


def test_stars_fainter_than_the_calibrators_get_a_wider_bar_and_no_flag():
    flight = attrs.evolve(STEADY, detector=Detector.flight())
    with calibrated(on(0, flight, 30_000)) as bank:
        stars = bank.locate(on(0, flight, population=Population((16.2, 18))))
    assert (stars.flag == 0).mean() > 0.99
    assert rms((stars.position - stars.true_position) / stars.position_error) < 1.06


def test_a_place_across_scan_that_had_no_stars_costs_more_the_further_it_is():
    with calibrated(on(0, count=20_000).query("ac_position > 1400")) as bank:
        near, far = (bank.locate(on(0, count=90), ac_position=place) for place in (1700, 100))
    # The profile differs between the places too, which changes the errors of fainter stars more.
    added = (far.position_error**2 - near.position_error**2)[near.true_magnitude < 14.5]
    assert np.median(added) ** 0.5 * UAS > 60
    assert not (near.flag & Flag.UNSEEN).any() and (far.flag & Flag.UNSEEN).any()


def test_without_its_gate_column_only_a_window_that_may_have_had_one_is_flagged():
    gated = attrs.evolve(STEADY, detector=Detector(gates=[Gate(12, 14, shift_uas=300)]))
    with calibrated(on(0, gated, 8000)) as bank:
        windows = on(0, gated)
        flagged = bank.locate(windows.drop(columns="gate")).flag & Flag.VARIABLE_MISSING > 0
    assert flagged[windows.gate == 12].mean() > 0.99
    assert not flagged[windows.true_magnitude > 15.3].any()


def test_the_banks_gain_is_the_default(tmp_path):
    windows = on(0)
    counts = windows.assign(**windows.filter(regex=r"^s\d") / 3 + 100)
    CalibrationManager(tmp_path / "b.db").calibrate(
        blind(counts), digitisation=Digitisation(3, 100)
    )
    with TemplateBank.open(tmp_path / "b.db") as bank:
        for stars in (bank.locate(counts), bank.locate(windows, digitisation=Digitisation(1))):
            assert (stars.flux / stars.true_flux).median() == pytest.approx(1, abs=0.02)


def test_a_new_interval_keeps_its_units_origin(path):
    with pytest.raises(GaiacalError, match="ignore-references"):
        CalibrationManager(path).calibrate(
            blind(on(5, references=False)), new_intervals="2016-01-05"
        )


def test_what_a_refit_would_repair_is_flagged_without_one(path):
    windows = on(0, dirt=Dirt(0.3, 0.3))
    plain = located(path, windows)
    with TemplateBank.open(path) as bank:
        noticed = bank.locate(windows, refit=True).flag > 0
    assert ((plain.error.abs() > 5 * plain.position_error) & noticed & (plain.flag == 0)).sum() < 6


HISTORY = [blind(on(day, shifts((150, 3.4), (-250, 6)), 1500)) for day in range(1, 9)]


@settings(max_examples=5)
@given(st.permutations(range(8)), st.sets(st.integers(1, 7), max_size=4))
def test_the_same_days_give_the_same_alarms_in_any_order_and_runs(
    original, tmp_path_factory, order, cuts
):
    def alarms(runs):
        monitor = Monitor(shutil.copy(original, tmp_path_factory.mktemp("order") / "b.db"))
        for days in runs:
            monitor.check([HISTORY[day] for day in days])
        return [(alarm.kind, alarm.time, round(alarm.size)) for alarm in monitor.alarms()]

    whole = alarms([range(8)])
    assert len(whole) == 2 and alarms(np.split(order, sorted(cuts))) == whole


@pytest.mark.parametrize("seed", range(4))
def test_after_recalibrating_no_unflagged_day_is_off(path, seed):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([-1, 1], 3) * rng.uniform(100, 600, 3)
    changed = shifts(*list(zip(sizes, np.sort(rng.uniform(2, 10, 3)), strict=True))[: 1 + seed])
    windows = blind(on(1, changed, 30_000, 10))
    CalibrationManager(path).recalibrate(windows, Monitor(path).check(windows).changes)
    stars = located(path, on(1, changed, 10_000, 10, noise=False)).query("flag == 0")
    assert len(stars) > 9000
    assert stars.error.groupby(stars.time.dt.day).agg(rms).max() * UAS < 30


def test_corrected_references_replace_their_periods(path):
    right = blind(on(1, count=9000, days=3))
    assert (
        Monitor(path).check(right.assign(reference_position=right.reference_position + 0.01)).alarms
    )
    assert Monitor(path).check(right).measured == 9000 and not Monitor(path).alarms()


def test_a_few_stars_that_are_seen_often_raise_no_alarm(path):
    windows, rng = blind(on(1, count=30_000, days=30)), np.random.default_rng(0)
    star = rng.integers(10, size=len(windows)) + 10 * (windows.time.dt.day.to_numpy() // 8)
    off = windows.reference_position + rng.normal(0, 0.003, 50)[star]
    windows = windows.assign(source_id=star + 1, reference_position=off, reference_error=0.003)
    assert not Monitor(path).check(windows).alarms


@pytest.mark.parametrize("typed", ["1916-01-02", "2017-01-02", "2106-01-02"])
def test_a_mistyped_year_costs_one_window_and_is_named(path, typed):
    windows = blind(on(1))
    windows.loc[7, "time"] = pd.Timestamp(typed, tz="UTC")
    watched, added = Monitor(path).check(windows), CalibrationManager(path).calibrate(windows)
    assert watched.skipped == added.unassigned == {"stray date": 1} and watched.health.is_healthy
    assert typed in str(watched) and typed in str(added)
