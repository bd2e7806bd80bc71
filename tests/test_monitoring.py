import json
import shutil

import attrs
import numpy as np
import pandas as pd
import pytest

from drift import BEGINS, day_of, first_alarm
from gaiacal import CalibrationManager, Monitor, TemplateBank, write_table
from gaiacal.errors import TableError
from gaiacal.monitoring import passes
from gaiacal.monitoring.detection import BinnedMeasures, threshold
from gaiacal.simulation import Change, Dirt, Simulator
from gaiacal.storage.schema import MEASURES
from gaiacal.tables.passes.survey import Reservoir
from helpers import drawn, gaussians, run
from rig import UAS, blind, error_uas, one_unit

STEADY = one_unit(1, 50.0)


def changed(*arguments, time=BEGINS, **options):
    return attrs.evolve(STEADY, changes=[Change(*arguments, time, **options)])


def days(simulator, number=9, **options):
    return [day_of(simulator, day, **options) for day in range(number)]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("monitored") / "bank.db"
    CalibrationManager(path).calibrate(blind(STEADY.windows(300_000)))
    return path


@pytest.fixture
def path(original, tmp_path):
    return shutil.copy(original, tmp_path / "bank.db")


@pytest.mark.parametrize("change", [("shift", 10), ("refocus", 0.2)])
def test_a_small_step_is_found_and_dated(path, change):
    delay, misdating = first_alarm(path, changed(*change))
    assert 1 <= delay <= 2
    assert abs(misdating) <= 1


def test_a_slow_ramp_is_found_within_twelve_days(path):
    assert 1 <= first_alarm(path, changed("shift", 0.6, ramp=True))[0] <= 12


def test_a_ramp_is_told_from_a_step_and_raises_one_alarm(path):
    (alarm,) = Monitor(path).check(days(changed("shift", 3, ramp=True), 40)).alarms
    assert (alarm.kind, alarm.size_unit) == ("position ramp", "µas a day")
    assert alarm.size == pytest.approx(3, rel=0.2)


@pytest.mark.parametrize(
    ("change", "measure"),
    [
        (("trail", 0.002), "magnitude_slope"),
        (("contamination", 0.02), "width"),
        (("shift", 20_000), "position"),
    ],
)
def test_the_real_causes_show_in_their_measures(path, change, measure):
    (alarm,) = Monitor(path).check(days(changed(*change))).alarms
    assert measure in (alarm.measure, *alarm.also)
    assert pd.Timestamp(alarm.time) == BEGINS


def test_shapes_are_watched_without_references(path):
    (alarm,) = (
        Monitor(path).check(days(attrs.evolve(changed("refocus", 0.5), references=False))).alarms
    )
    assert pd.Timestamp(alarm.time) == BEGINS
    assert Monitor(path).series().position.isna().all()


def test_each_measure_has_its_stated_meaning(path):
    windows = STEADY.windows(200_000, start="2016-01-02")
    with TemplateBank.open(path) as bank:
        colour = bank.colour_scale.bp_rp(windows.temperature)
    offsets = 30 + 40 * (colour - colour.mean()) - 20 * (windows.true_magnitude - 14)
    Monitor(path).check(
        blind(windows.assign(reference_position=windows.reference_position - offsets / UAS))
    )
    row = Monitor(path).series().iloc[0]
    assert (row.colour_slope, row.magnitude_slope) == pytest.approx((40, -20), abs=2.5)
    assert row.position == pytest.approx(np.average(offsets, weights=windows.true_flux), abs=4)


def test_width_is_a_stretch_in_parts_per_million(tmp_path):
    rng = np.random.default_rng(0)
    old, new = (
        drawn(gaussians((1, 0, sigma)), rng.uniform(5, 6, 20_000), rng=rng, time="2016-01-02")
        for sigma in (0.9, 0.9018)
    )
    CalibrationManager(tmp_path / "b.db", "generic").calibrate(old)
    assert [alarm.kind for alarm in Monitor(tmp_path / "b.db").check(new).alarms] == ["width step"]
    assert Monitor(tmp_path / "b.db").series().width.item() == pytest.approx(2000, abs=100)


def test_a_steady_unit_is_quiet_and_its_errors_are_true(path):
    before = TemplateBank.open(path).to_frame()
    record = Monitor(path).check(days(STEADY, 150, count=3000))
    series = Monitor(path).series()
    assert (record.alarms, len(series)) == ((), 150)
    for measure in MEASURES[:-1]:
        assert (series[measure] / series[f"{measure}_error"].mean()).std() == pytest.approx(
            1, abs=0.2
        )
    with TemplateBank.open(path) as bank:
        assert bank.revision == 1
        assert bank.to_frame().equals(before)
        bank.verify()


def test_dirty_periods_are_measured_alike_however_many_share_a_run(tmp_path, monkeypatch):
    dirty, series = attrs.evolve(STEADY, dirt=Dirt(0.01, 0.01)), []
    CalibrationManager(tmp_path / "b.db").calibrate(blind(dirty.windows(15_000)))
    windows = blind(dirty.windows(100_000, start="2016-01-02", days=100))
    for sample in (400, 24):  # the most and the least that a period gets for its first look
        monkeypatch.setattr(passes, "Reservoir", lambda *_, n=sample, **__: Reservoir(0, n, n))
        monitor = Monitor(shutil.copy(tmp_path / "b.db", tmp_path / f"{sample}.db"))
        assert not monitor.check(windows).alarms
        series.append(monitor.series())
    assert ((series[0].position - series[1].position) / series[0].position_error).std() < 0.15


def test_the_templates_own_error_raises_no_alarm(tmp_path):
    manager = CalibrationManager(tmp_path / "b.db")
    manager.calibrate(blind(STEADY.windows(1000)))
    for number, day in enumerate(days(STEADY, 16)):
        assert not Monitor(tmp_path / "b.db").check(day).alarms
        if number > 10:  # nor does the step from poor templates to better ones
            manager.calibrate(day)


def test_false_alarms_of_the_detector_on_noise():
    rng, sigmas = np.random.default_rng(0), threshold(126 * 8, 1)
    days, level = np.arange(200), (np.array([1 / 0.09]), np.zeros(1))
    alarms = 0
    for _ in range(5 * 126 * 8):
        noise = rng.normal(size=(1, 200)) + rng.normal(0, 0.3)
        alarms += any(
            BinnedMeasures(days, 1, days, np.ones((1, 200)), noise, *level).changes(sigmas)
        )
    assert alarms <= 4  # in 1,000 days of the whole focal plane; 10 are allowed
    assert threshold(126 * 8, 1 / 24) > sigmas > threshold(8, 1)


def test_data_given_twice_count_once_and_parts_of_a_day_add(path):
    given = days(changed("shift", 30))
    first = Monitor(path).check([*given[:-1], given[-1][:5000]])
    whole = Monitor(path).check(given[-1][5000:])
    series = Monitor(path).series()
    assert (series.windows == 20_000).all()
    again = Monitor(path).check(pd.concat(given))
    assert (again.skipped, again.alarms) == ({"given before": 180_000}, whole.standing)
    assert Monitor(path).series().equals(series)
    later = Monitor(path).check(day_of(changed("shift", 30), 9))
    assert (later.alarms, [each.time for each in later.standing]) == ((), [first.alarms[0].time])


def test_a_second_change_raises_a_second_alarm(path):
    simulator = attrs.evolve(
        STEADY, changes=[Change("shift", 30, BEGINS), Change("shift", -30, "2016-01-25")]
    )
    alarms = Monitor(path).check(days(simulator, 30, count=5000)).alarms
    assert [(alarm.time[:10], round(alarm.size, -1)) for alarm in alarms] == [
        ("2016-01-07", 30),
        ("2016-01-25", -30),
    ]


def test_the_smallest_size_worth_an_alarm(path):
    assert not Monitor(path, smallest={"position": 50}).check(days(changed("shift", 30))).alarms


@pytest.mark.parametrize("hour", [0, 12])
def test_recalibration_from_the_command_line(path, tmp_path, hour):
    simulator = changed("refocus", 2, time=BEGINS + pd.Timedelta(hours=hour))
    write_table(pd.concat(days(simulator, 16)), tmp_path / "days.parquet")
    status, out, _ = run(
        "monitor", tmp_path / "days.parquet", "--bank", path, "--json", "--recalibrate"
    )
    (alarm,) = json.loads(out)["alarms"]
    assert (status, alarm["telescope"], alarm["ccd_row"], alarm["ccd_strip"], alarm["time"]) == (
        3,
        1,
        4,
        5,
        f"2016-01-07T{hour:02}:00:00Z",
    )
    with TemplateBank.open(path) as bank:
        assert (
            max(error_uas(bank, simulator, start=start) for start in ("2016-01-01", "2016-01-09"))
            < 2.5
        )
    write_table(day_of(simulator, 17), tmp_path / "next.parquet")
    status, out, _ = run("monitor", tmp_path / "next.parquet", "--bank", path, "--json")
    assert (status, json.loads(out)["standing"]) == (0, [])


def test_a_change_of_a_whole_telescope_is_one_event(tmp_path):
    units = [(telescope, 2, strip) for telescope in (1, 2) for strip in range(2, 6)]
    simulator = Simulator(units=units, changes=[Change("refocus", 3, BEGINS, telescope=2)])
    CalibrationManager(tmp_path / "b.db").calibrate(blind(simulator.windows(80_000)))
    record = Monitor(tmp_path / "b.db").check(days(simulator, count=8000))
    assert [(event.telescope, len(event.alarms), event.time[:10]) for event in record.events] == [
        (2, 4, "2016-01-07")
    ]
    assert str(record).count("ALARM") == 1
    assert set(record.changes) == set(units[4:])


def test_windows_need_a_time(path):
    with pytest.raises(TableError, match="time column"):
        Monitor(path).check(day_of(STEADY, 0, 100).drop(columns="time"))
