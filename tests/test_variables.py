import json
from itertools import pairwise

import attrs
import numpy as np
import pandas as pd
import pytest

import detector
from gaiacal import CalibrationManager, Component, Flag, GaiacalError, Source, TemplateBank
from gaiacal.arrays import rms
from gaiacal.simulation import Change, Detector, Gate, Population
from rig import UAS, blind, calibrated, error_uas, errors_uas, noise_free, one_unit


@pytest.fixture(scope="module")
def flight():
    stars = Population((13, 20), temperatures=(2000.0, 30_000.0))
    simulator = one_unit(population=stars, detector=Detector.flight())
    with calibrated(simulator.windows(400_000)) as bank:
        yield simulator, bank


def test_traps_and_brighter_fatter_are_calibrated_away(flight):
    simulator, bank = flight
    assert detector.judged(bank, simulator)["% of error bar"] < 2.5
    assert {"flux", "injection_distance"} <= set(bank.model(1, 4, 5).variables)


def test_the_stated_uncertainty_is_within_a_factor_of_two(flight):
    judged = detector.judged(flight[1], flight[0])
    assert 0.5 < judged["stated"] / judged["µas"] < 2


def test_a_variable_that_is_missing_or_out_of_range_is_flagged(flight):
    simulator, bank = flight
    windows = noise_free(simulator, 20)
    for value, flag in ((np.nan, Flag.VARIABLE_MISSING), (50_000, Flag.OUT_OF_RANGE)):
        odd = windows.assign(
            injection_distance=windows.injection_distance.where(windows.index > 0, value)
        )
        assert (bank.locate(odd).flag & flag > 0).tolist() == [True] + [False] * 19


def test_a_template_follows_its_star(flight):
    _, bank = flight
    bright, faint = (bank.template(1, 4, 5, source=Source.blackbody(5000, g)) for g in (13.2, 19))
    assert abs(bright.signal.fwhm / faint.signal.fwhm - 1) > 1e-3


def test_a_linear_detector_gets_no_terms(bank):
    assert not bank.model(1, 4, 5).variables


def test_a_users_variable():
    with calibrated(detector.along_a_variable(0, 50.0, 200_000), variables="mirror_k") as bank:
        assert rms(errors_uas(bank, detector.along_a_variable(0, 50.0, 8000, exact=True))) < 4


def with_heater(windows):
    """References that move as the sixth Chebyshev polynomial of a column. No cubic does."""
    heater = np.random.default_rng(len(windows)).uniform(-1, 1, len(windows))
    shift = 300 / UAS * np.cos(6 * np.arccos(heater))
    moved = {name: windows[name] + shift for name in ("reference_position", "true_position")}
    return windows.assign(heater=20 + heater, **moved)


def test_a_component_is_fitted_stored_and_remembered(tmp_path, simulator):
    path, heater = tmp_path / "bank.db", Component("heater", order=6, times={"colour": 1})
    first, second = (blind(with_heater(simulator.windows(8000 + n, n))) for n in (0, 1))
    CalibrationManager(path, components=heater).calibrate(first)
    CalibrationManager(path).calibrate(second, replace=True)
    with TemplateBank.open(path) as bank:
        assert list(bank.model(1, 4, 5).variables) == ["heater"]
        assert rms(errors_uas(bank, with_heater(noise_free(simulator, 2000)))) < 25
    CalibrationManager(path, components=[heater]).calibrate(first)
    with pytest.raises(GaiacalError, match="models heater in another way"):
        CalibrationManager(path, components=[Component("heater")]).calibrate(first)


@pytest.mark.parametrize(
    "components, words",
    [
        (lambda: ["heater"], "must be Components"),
        (lambda: Component("flux"), "has flux already"),
        (lambda: Component("nu_eff"), "as colour"),
        (lambda: Component("heater", order=8), "order must be"),
        (lambda: Component("heater", times=["colour"]), "times must be"),
        (lambda: Component("heater", times={"color": 1}), "cannot depend on color"),
        (lambda: Component("heater", 7, {"colour": 3, "flux": 3}), "19 terms"),
        (lambda: [Component("heater"), Component("heater", 2)], "same column"),
    ],
)
def test_a_component_that_cannot_be_fitted_is_refused_at_once(tmp_path, components, words):
    with pytest.raises(GaiacalError, match=words):
        CalibrationManager(tmp_path / "bank.db", components=components())


def test_groups_get_their_own_profiles_and_strangers_a_flag():
    simulator = one_unit()
    windows, exact = simulator.windows(60_000), noise_free(simulator)
    for table in (windows, exact):
        table["mode"] = np.where(table.index % 4, "slow", "fast")
        table.loc[table["mode"] == "fast", ["reference_position", "true_position"]] += 240 / UAS
    with calibrated(windows, split="mode") as bank:
        assert rms(errors_uas(bank, exact)) < 6
        assert (bank.locate(exact[:5].assign(mode="new")).flag & Flag.UNKNOWN_GROUP > 0).all()


def test_too_many_variables_or_groups_are_refused(tmp_path, windows):
    measured = windows.assign(**dict.fromkeys("abcde", np.linspace(0, 1, len(windows))))
    for options in ({"variables": list("abcde")}, {"split": "a"}):
        with pytest.raises(GaiacalError, match=r"limit|at most|measurements"):
            CalibrationManager(tmp_path / "bank.db", **options).calibrate(measured)


def test_daily_runs_follow_a_drift_and_a_pinned_revision_stays(tmp_path):
    simulator = one_unit(changes=[Change("refocus", 0.15, "2016-01-01", ramp=True)])
    manager, exact = CalibrationManager(tmp_path / "bank.db"), noise_free(simulator, days=1)
    for day in pd.date_range("2016-01-01", periods=10):
        manager.calibrate(blind(simulator.windows(20_000, start=day)))
        if day.day == 2:
            with TemplateBank.open(tmp_path / "bank.db") as bank:
                then = bank.locate(exact)
    with TemplateBank.open(tmp_path / "bank.db") as bank:
        assert bank.model(1, 4, 5).drifts and error_uas(bank, simulator, days=10) < 4
    with TemplateBank.open(tmp_path / "bank.db", revision=2) as bank:
        assert bank.locate(exact).equals(then)


def test_later_runs_of_a_strong_drift_leave_the_first_days_where_they_were(tmp_path):
    simulator = one_unit(2, 70, changes=[Change("refocus", 2.0, "2016-01-01", ramp=True)])
    manager, first = CalibrationManager(tmp_path / "bank.db"), noise_free(simulator, days=2)
    means = []
    for start in pd.date_range("2016-01-01", periods=4, freq="2D"):
        manager.calibrate(blind(simulator.windows(20_000, start=start, days=2)))
        with TemplateBank.open(tmp_path / "bank.db") as bank:
            means.append(errors_uas(bank, first).mean())
    assert abs(means[-1] - means[0]) < 5


def along_a_focus(windows):
    """The time of a drift, as a user's variable."""
    return windows.assign(heat=windows.pop("time").astype("int64") / 1e14)


@pytest.mark.parametrize("column", ["true_magnitude", "heat"])
def test_later_runs_may_widen_a_range_over_which_the_shape_changes(tmp_path, column):
    simulator, with_columns, options = one_unit(2, 70), lambda windows: windows, {}
    if column == "heat":
        simulator = attrs.evolve(simulator, changes=[Change("refocus", 15, "2016", ramp=True)])
        with_columns, options = along_a_focus, {"variables": "heat"}
    else:
        flight = {"detector": Detector.flight(), "population": Population((13, 17))}
        simulator = attrs.evolve(simulator, **flight)
    windows = with_columns(simulator.windows(40_000)).sort_values(column)
    for first, last in pairwise([0, 6000, 16_000, 40_000]):
        CalibrationManager(tmp_path / "bank.db", **options).calibrate(blind(windows[first:last]))
    exact = with_columns(attrs.evolve(simulator, noise=False).windows(8000, 9))
    exact = exact[exact[column] < windows[column].iloc[6000]]
    with (
        calibrated(windows, **options) as together,
        TemplateBank.open(tmp_path / "bank.db") as bank,
    ):
        assert rms(errors_uas(bank, exact)) < 1.3 * rms(errors_uas(together, exact))


def test_steady_optics_keep_few_knots_and_serve_none():
    with calibrated(one_unit().windows(40_000, days=40)) as bank:
        state = json.loads(bank.snapshot.checkpoint(*bank.snapshot.intervals)["json"].tobytes())
        assert len(state["regressors"]["knots"]) == 12
        assert not bank.model(1, 4, 5).drifts


def test_a_gate_of_one_colour_serves_the_others():
    """It differs by a shift and a focus, and one colour shows both."""
    gated = one_unit(detector=Detector(gates=[Gate(12, 99, focus_nm=3, shift_uas=400)]))
    yellow = attrs.evolve(gated, population=Population(temperatures=(5500, 5500)))
    windows = [blind(one_unit().windows(20_000)).assign(gate=0), blind(yellow.windows(5000, 1))]
    with calibrated(windows) as bank:
        kelvin = np.geomspace(2000, 30_000, 9)
        stated = rms([bank.template(1, 4, 5, each, gate=12).uncertainty for each in kelvin])
        assert 0.5 < error_uas(bank, gated) / stated < 2 and stated < 20
