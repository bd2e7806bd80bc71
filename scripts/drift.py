"""The figures of docs/monitoring.md:  python scripts/drift.py [SECTION ...]"""

import shutil
import sys
import tempfile
import time
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

from gaiacal import CalibrationManager, Monitor, TemplateBank, write_report
from gaiacal.simulation import Change, Detector, Dirt, Population, Simulator
from rig import blind, error_uas, one_unit, show

BEGINS = pd.Timestamp("2016-01-07", tz="UTC")  # after five quiet days
CALIBRATION, DAILY = 300_000, 20_000


def day_of(simulator: Simulator, day: int, count: int = DAILY, seed: int = 0) -> pd.DataFrame:
    return blind(
        simulator.windows(count, seed, pd.Timestamp("2016-01-02") + pd.Timedelta(days=day))
    )


def first_alarm(
    bank: Path, simulator: Simulator, days: int = 45, seed: int = 0
) -> tuple[float, float]:
    """With a run each day: the days of changed data until the alarm, and its error in dating."""
    for day in range(days):
        if alarms := Monitor(bank).check(day_of(simulator, day, seed=seed)).alarms:
            (change,), one_day = simulator.changes, pd.Timedelta(days=1)
            began = pd.Timestamp(change.time, tz="UTC")
            return day - 4 - (began - BEGINS) / one_day, (
                pd.Timestamp(alarms[0].time) - began
            ) / one_day
    return np.inf, np.nan


def delays(folder: Path) -> None:
    changes = [Change("shift", size, BEGINS) for size in (3, 5, 10)]
    changes += [Change("shift", rate, BEGINS, ramp=True) for rate in (0.2, 0.6, 2)]
    changes += [Change("refocus", nm, BEGINS) for nm in (0.05, 0.2)]
    changes += [Change("contamination", 0.001, BEGINS, ramp=True), Change("trail", 0.0001, BEGINS)]
    results = {change: [] for change in changes}
    for optics in range(8):
        steady = one_unit(optics, 50.0, population=Population(), detector=Detector.flight())
        original, late = folder / f"{optics}.db", np.random.default_rng(optics).uniform(0, 24)
        CalibrationManager(original).calibrate(blind(steady.windows(CALIBRATION, optics)))
        for change in changes:
            bank = shutil.copy(original, folder / "trial.db")
            timed = attrs.evolve(change, time=BEGINS + pd.Timedelta(hours=late))
            results[change].append(
                first_alarm(bank, attrs.evolve(steady, changes=[timed]), seed=optics)
            )
    show(
        "Days to an alarm, over eight wavefronts",
        [
            {
                "cause": change.cause,
                "size": change.size,
                "ramp": change.ramp,
                "median": np.median(found[:, 0]),
                "worst": found[:, 0].max(),
                "worst dating": np.nanmax(np.abs(found[:, 1])),
            }
            for change, found in zip(results, map(np.array, results.values()), strict=True)
        ],
    )


def recalibration(folder: Path) -> None:
    rows = []
    for optics in range(3):
        began = BEGINS + pd.Timedelta(hours=np.random.default_rng(optics).uniform(0, 24))
        simulator, bank = (
            one_unit(optics, 50.0, changes=[Change("refocus", 1.0, began)]),
            folder / f"r{optics}.db",
        )
        CalibrationManager(bank).calibrate(blind(simulator.windows(CALIBRATION, optics)))
        days = [day_of(simulator, day) for day in range(20)]
        with TemplateBank.open(bank) as old:
            row = {
                "usual": error_uas(old, simulator),
                "drifted": error_uas(old, simulator, start="2016-01-09"),
            }
        CalibrationManager(bank).recalibrate(days, Monitor(bank).check(days).changes)
        with TemplateBank.open(bank) as new:
            rows.append(
                row
                | {
                    "before, again": error_uas(new, simulator),
                    "after": error_uas(new, simulator, start="2016-01-09"),
                    "later alarms": len(
                        Monitor(bank).check([day_of(simulator, n) for n in range(20, 25)]).alarms
                    ),
                }
            )
    show("Error (µas) around a 1 nm refocus, with 15 days of data after it", rows)


def steady(folder: Path) -> None:
    """At a twentieth of the windows, which keeps the templates' share of each error the same."""
    rows = []
    for seed, dirt in enumerate((Dirt(), Dirt(0.01, 0.01))):
        simulator, bank = Simulator(dirt=dirt, detector=Detector.flight()), folder / f"s{seed}.db"
        CalibrationManager(bank).calibrate(
            map(blind, simulator.batches(126 * CALIBRATION // 20, seed))
        )
        for first in range(0, 365, 73):
            start = pd.Timestamp("2016-01-02") + pd.Timedelta(days=first)
            Monitor(bank).check(
                map(blind, simulator.batches(126 * 73 * DAILY // 20, seed, start, 73))
            )
        start = time.perf_counter()
        size = write_report(bank, folder / "report.html").stat().st_size
        rows.append(
            {
                "dirt": dirt.cosmic_rays,
                "days": 365,
                "false alarms": len(Monitor(bank).alarms()),
                "report (s)": time.perf_counter() - start,
                "report (MB)": size / 1e6,
            }
        )
    show("A steady focal plane of 126 units", rows)


SECTIONS = {run.__name__: run for run in (delays, recalibration, steady)}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for section in sys.argv[1:] or SECTIONS:
            SECTIONS[section](Path(scratch))
