"""Units that share an instrument, over years."""

import re

import attrs
import numpy as np
import pandas as pd
import pytest

from gaiacal import CalibrationManager, TemplateBank, write_report
from gaiacal.arrays import rms
from gaiacal.errors import ConflictError, FileError
from gaiacal.simulation import Detector, Mission, Population, Simulator
from helpers import run
from rig import GAIA, UAS, blind, calibrated, error_uas, errors_uas, one_unit

UNITS = [(1, row, strip) for row in (3, 4) for strip in (4, 5, 6)]
WHEN = {"start": "2015-09-01", "days": 1000}


def exact(simulator):
    return attrs.evolve(simulator, noise=False).windows(3000, 9, **WHEN)


@pytest.fixture(scope="module")
def mission(tmp_path_factory):
    simulator = Simulator.in_flight(units=UNITS)
    windows, path = blind(simulator.windows(9000, **WHEN)), tmp_path_factory.mktemp("m") / "b.db"
    record = CalibrationManager(path).calibrate(windows)
    with TemplateBank.open(path) as bank:
        yield simulator, windows, bank, record


def test_sharing_beats_a_unit_alone_and_the_summary_says_how_good_it_is(mission):
    simulator, windows, bank, record = mission
    test = exact(simulator)
    error, stated = rms(errors_uas(bank, test)), float(record.quality[0].split()[3])
    assert 1 / 1.6 < error / stated < 1.6 and len(str(record).splitlines()) < 24
    assert "more sources" in record.quality[-1]
    one = "ccd_row == 4 and ccd_strip == 5"
    with calibrated(windows.query(one)) as alone:
        assert rms(errors_uas(bank, test.query(one))) < 0.9 * rms(
            errors_uas(alone, test.query(one))
        )


def test_two_runs_are_as_good_as_one_and_a_slim_copy_locates_alike(mission, tmp_path):
    simulator, windows, bank, _ = mission
    for part in (windows[::2], windows[1::2]):
        CalibrationManager(tmp_path / "b.db").calibrate(part)
    assert run("bank", "slim", tmp_path / "b.db", "-o", tmp_path / "slim.db").status == 0
    test = exact(simulator)
    with (
        TemplateBank.open(tmp_path / "b.db") as two,
        TemplateBank.open(tmp_path / "slim.db") as slim,
    ):
        assert rms(errors_uas(two, test)) < 1.1 * rms(errors_uas(bank, test))
        assert slim.locate(test).equals(two.locate(test))
        assert slim.summary().size_bytes < 0.4 * two.summary().size_bytes
        with pytest.raises(FileError, match="exists"):
            two.save_slim(tmp_path / "slim.db")
    with pytest.raises(ConflictError, match="slim copy"):
        CalibrationManager(tmp_path / "slim.db").calibrate(windows)


def test_the_advice_to_add_sources_does_what_it_says(mission):
    simulator, windows, bank, _ = mission
    with calibrated(windows[:1500]) as few:
        wanted = re.search(r"\(([\d,]+) more windows", few.summary().quality[-1])[1]
        assert 1500 + int(wanted.replace(",", "")) == pytest.approx(len(windows), rel=0.05)
        test = exact(simulator)
        assert rms(errors_uas(bank, test)) < 0.6 * rms(np.nan_to_num(errors_uas(few, test)))


def test_the_report_has_the_course_and_its_events(mission, tmp_path):
    page = write_report(mission[2], tmp_path / "r.html").read_text()
    assert "Course over the mission" in page and "decontamination, 2016-08" in page


def test_an_odd_ccd_is_found_and_spares_its_neighbours(mission):
    simulator, windows, bank, _ = mission
    odd, test = (
        windows.eval("ccd_row == 4 and ccd_strip == 5 and time > '2017-03-01T00:00Z'"),
        exact(simulator),
    )
    with calibrated(windows.assign(window_start=windows.window_start + odd * 400 / UAS)) as other:
        (warning,) = [each for each in other.snapshot.diagnosis.warnings if "steps by" in each]
        moved = pd.Series(errors_uas(bank, test) - errors_uas(other, test))
    steps = moved.groupby([test.ccd_row, test.ccd_strip, test.time > "2017-03-01"]).mean()
    steps = steps.unstack().diff(axis=1)[True]
    assert "row 4, strip 5" in warning and "at about 2017-0" in warning
    assert steps[4, 5] == pytest.approx(400, abs=50) and steps.drop((4, 5)).abs().max() < 12


def test_a_strips_read_noise_is_corrected_with_a_note():
    simulator = Simulator(units=[(1, 3, 1), (1, 4, 1)])
    windows = blind(simulator.windows(3000)).assign(read_noise=8.56)
    with calibrated(windows) as bank:
        (note,) = [each for each in bank.snapshot.diagnosis.notes if "read noise is" in each]
    assert float(note.split()[4]) == pytest.approx(21, abs=3)


def test_a_simulated_download_covers_all_units_and_avoids_the_gaps(tmp_path):
    assert run("simulate-dr4", "--out", tmp_path, "--sources", 1, "--transits", 3).status == 0
    assert len(pd.read_parquet(tmp_path / "epoch_image.parquet")) == 3
    gaia = Simulator().instrument
    times = Mission().draw_times(gaia, np.random.default_rng(0), 5000)
    assert not any(((e.start <= times) & (times < e.end)).any() for e in gaia.events)
    assert Mission().has(gaia, np.arange(126)).sum() == 124


@pytest.mark.parametrize("aperture_m", [1.0, 2.0])
def test_optics_that_are_not_the_instrument_files_cost_little(aperture_m):
    """The prior of diffraction then has the wrong shapes, and the evidence must leave it."""
    telescopes = [attrs.evolve(each, aperture_along_m=aperture_m) for each in GAIA.telescopes]
    simulator = one_unit(instrument=(true := attrs.evolve(GAIA, telescopes=telescopes)))
    windows = simulator.windows(5000)
    with calibrated(windows, true) as right, calibrated(windows, GAIA) as wrong:
        error, stated = error_uas(wrong, simulator), rms(wrong.to_frame().uncertainty_uas)
        assert error < 1.5 * error_uas(right, simulator) and error < 2 * stated


def test_each_ccd_has_its_own_density_of_traps():
    units = [(1, row, strip) for row in (3, 4) for strip in (3, 4, 5, 6)]
    simulator = Simulator.in_flight(units=units, mission=Mission(trap_scatter=0.5))
    test = attrs.evolve(simulator, noise=False, population=Population((16.5, 17)))
    test = test.windows(4000, 9, "2018-01-01", 100)
    with calibrated(simulator.windows(16_000, **WHEN)) as bank:
        late = test.assign(error=errors_uas(bank, test))
        # As if the traps had just been filled, which takes most of their effect away.
        late["effect"] = late.error - errors_uas(bank, test.assign(injection_distance=10))
    by_ccd = late.groupby(["ccd_row", "ccd_strip"])[["error", "effect"]].mean()
    density = [simulator.mission.traits(GAIA.index(*unit)).trap_density for unit in units]
    assert np.corrcoef(density, by_ccd.effect.abs())[0, 1] > 0.9
    assert rms(by_ccd.error) < 0.5 * by_ccd.effect.std()


def over_the_mission(simulator, count, seed=0):
    """In its units at random, and outside the gaps."""
    rng = np.random.default_rng(seed)
    units = rng.choice([GAIA.index(*unit) for unit in simulator.units], count)
    times = simulator.mission.draw_times(GAIA, rng, count)
    return simulator.observe(rng, np.arange(count) + 1, units, times)


@pytest.mark.parametrize("unit", [(1, 3, 8), (1, 6, 9)])
def test_a_large_refocusing_shuts_no_epoch_out_and_is_not_taken_for_noise(unit):
    """Before it, positions differ by 5 to 12 mas, and the wings by many times their noise."""
    simulator = Simulator.in_flight(1, units=[unit])
    test = over_the_mission(attrs.evolve(simulator, noise=False), 2000, 1)
    with calibrated(over_the_mission(simulator, 4000)) as bank:
        error, stated = rms(errors_uas(bank, test)), float(bank.summary().quality[0].split()[3])
        assert not bank.snapshot.diagnosis.warnings
    assert error < 90 and 1 / 1.6 < error / stated < 1.6


def test_a_field_of_units_states_its_error_and_finds_no_read_noise():
    units = [(1, row, strip) for row in range(1, 5) for strip in range(4, 9)]
    simulator = Simulator.in_flight(1, units=units, detector=Detector())
    test = over_the_mission(attrs.evolve(simulator, noise=False), 4000, 1)
    with calibrated(over_the_mission(simulator, 12_000)) as bank:
        error, stated = rms(errors_uas(bank, test)), float(bank.summary().quality[0].split()[3])
        assert not [each for each in bank.snapshot.diagnosis.notes if "read noise" in each]
    assert 1 / 1.5 < error / stated < 1.5


def test_stars_of_one_colour_do_not_pay_for_the_drift_of_colours_that_were_not_seen():
    sun = Population((13, 16), (5600, 5900))
    simulator = Simulator.in_flight(units=[(1, 4, 5)], detector=Detector(), population=sun)
    with calibrated(over_the_mission(simulator, 3000)) as bank:
        stars = bank.locate(over_the_mission(simulator, 5000, 1))
    pulls = (stars.position - stars.true_position) / stars.position_error
    assert pulls.std() == pytest.approx(1, abs=0.04)


def test_many_units_of_a_linear_detector_vary_with_nothing():
    units = [
        (telescope, row, strip) for telescope in (1, 2) for row in (3, 4) for strip in (4, 5, 6)
    ]
    with calibrated(Simulator(units=units, background_scatter=0.3).windows(12_000)) as bank:
        assert not any(bank.model(*unit).variables for unit in units)


@pytest.mark.parametrize(("windows", "hidden"), [(300, True), (8000, False)])
def test_traps_that_are_too_faint_to_be_found_are_in_the_uncertainty(tmp_path, windows, hidden):
    simulator = Simulator.in_flight(units=[(1, 4, 5)])
    given = blind(simulator.windows(windows, 0, "2014-11-01", 1900))
    record = CalibrationManager(tmp_path / "b.db").calibrate(given)
    said = re.search(r"about (\d+) µas could have escaped", str(record))
    assert bool(said) == hidden
    if said:
        with TemplateBank.open(tmp_path / "b.db") as bank:
            error = rms(errors_uas(bank, exact(simulator)))
        assert 0.5 < error / record.units[0].uncertainty_uas < 1.2


def test_the_stated_uncertainty_holds_a_month_beyond_the_last_data():
    sun = Population((13, 16), (5600, 5900))
    simulator = Simulator.in_flight(units=[(1, 4, 5)], detector=Detector(), population=sun)
    with calibrated(simulator.windows(3000, 0, "2015-09-01", 300)) as bank:
        later = attrs.evolve(simulator, noise=False).windows(300, 1, "2016-07-15", 30)
        stated = bank.template(1, 4, 5, 5750, time="2016-08-01").uncertainty
        assert 0.2 < rms(errors_uas(bank, later)) / stated < 2
