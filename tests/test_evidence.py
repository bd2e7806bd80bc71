"""What a calibration may conclude from its windows, and from how many sources they come."""

import re

import attrs
import numpy as np
import pandas as pd
import pytest

from gaiacal import CalibrationManager, GaiacalError, TemplateBank
from gaiacal.arrays import rms
from gaiacal.simulation import Change, Detector, Population, Wavefront
from helpers import SAMPLES
from rig import UAS, blind, calibrated, errors_uas, one_unit


def pulls(bank, windows, of="position"):
    stars = bank.locate(windows).query("flag == 0")
    return (stars[of] - stars[f"true_{of}"]) / stars[f"{of}_error"]


def steps_of(record):
    return [each for each in record.diagnosis.warnings if re.search(r"\bstep", each)]


def test_a_source_whose_reference_is_wrong_counts_once(tmp_path, simulator):
    windows, rng = simulator.windows(15_000), np.random.default_rng(1)
    source = pd.qcut(windows.temperature, 50, labels=False)
    windows["reference_position"] += rng.normal(0, 0.004, 50)[source]
    manager = CalibrationManager(tmp_path / "bank.db")
    (unit,) = manager.calibrate(blind(windows).assign(source_id=source + 1)).units
    with TemplateBank.open(tmp_path / "bank.db") as bank:
        error = rms(errors_uas(bank, attrs.evolve(simulator, noise=False).windows(2000, 1)))
    assert error > 25 and 0.4 < error / unit.uncertainty_uas < 2.5


@pytest.mark.parametrize("sources, steps", [(1, 0), (400, 1)])
def test_a_step_needs_many_sources(tmp_path, simulator, sources, steps):
    """The last windows are 600 µas off: all of one star, as with an orbit, or of many."""
    windows = blind(simulator.windows(8000, days=4)).sort_values("time", ignore_index=True)
    late = windows.index >= 7000
    windows.loc[late, "reference_position"] += 600 / UAS
    windows["source_id"] = np.where(late, 1 + windows.index % sources, 1000 + windows.index % 700)
    assert len(steps_of(CalibrationManager(tmp_path / "bank.db").calibrate(windows))) == steps


def test_a_step_within_a_later_run_is_followed(tmp_path):
    simulator = one_unit(changes=[Change("shift", 700, "2016-01-05")])
    for seed, start, days in ((0, "2016-01-01", 2), (1, "2016-01-03", 3)):
        windows = blind(simulator.windows(9000, seed, start=start, days=days))
        CalibrationManager(tmp_path / "bank.db").calibrate(windows)
    exact = attrs.evolve(simulator, noise=False).windows(2000, 2, start="2016-01-04T00:10", days=2)
    with TemplateBank.open(tmp_path / "bank.db") as bank:
        assert np.quantile(np.abs(errors_uas(bank, exact)), 0.99) < 100


def test_rejected_windows_add_nothing_to_the_read_noise(simulator):
    windows = simulator.windows(15_000)
    windows.loc[::6, SAMPLES] = np.roll(windows.loc[::6, SAMPLES].to_numpy()[:, ::-1], 3, axis=1)
    faint = attrs.evolve(simulator, population=Population((17, 19))).windows(3000, 1)
    with calibrated(windows) as bank:
        assert pulls(bank, faint).std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("apart", [0.5, -1.0])
def test_references_of_two_origins_are_refused(simulator, apart):
    windows = simulator.windows(6000)
    windows.loc[::2, "reference_position"] += apart
    with pytest.raises(GaiacalError, match="reference"), calibrated(windows):
        pass


def test_fluxes_hold_across_the_ccd():
    simulator = one_unit(2, across_ccd=Wavefront.of({4: 12, 8: 6}))
    with calibrated(simulator.windows(20_000)) as bank:
        stars = bank.locate(attrs.evolve(simulator, noise=False).windows(2000, 1))
    ratio = (stars.flux / stars.true_flux).groupby(pd.qcut(stars.ac_position, 5), observed=True)
    assert np.ptp(ratio.mean()) < 0.003


def test_the_stated_uncertainty_covers_traps_whose_column_is_missing(tmp_path):
    simulator = one_unit(detector=Detector.flight())
    windows = blind(simulator.windows(12_000)).drop(columns="injection_distance")
    (unit,) = CalibrationManager(tmp_path / "bank.db").calibrate(windows).units
    exact = attrs.evolve(simulator, noise=False).windows(2000, 1)
    with TemplateBank.open(tmp_path / "bank.db") as bank:
        error = rms(errors_uas(bank, exact.drop(columns="injection_distance")))
    assert 0.4 < error / unit.uncertainty_uas < 2
