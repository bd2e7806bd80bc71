"""The sizes and opening times of docs/bank.md:  python scripts/bank_size.py"""

import sqlite3
import tempfile
import time
from contextlib import closing
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from gaiacal import CalibrationManager, Monitor, TemplateBank
from gaiacal.instrument import clock
from gaiacal.instrument.timeline import Interval
from gaiacal.simulation import Change, Detector, Simulator
from gaiacal.storage.revision import Revision
from gaiacal.storage.rows import checkpoint_row
from gaiacal.storage.snapshot import changing
from rig import UNIT, blind, show

FIVE_YEARS = 1826  # days
UNITS = [(1, 4, 5), (2, 1, 2), (2, 7, 9)]  # each unit's rows are its own, so a few stand for all
DRIFT = [Change("refocus", 0.05, "2016-01-01", ramp=True)]
CASES = {
    "linear, 12 samples": Simulator(units=UNITS),
    "linear, 18 samples": Simulator(units=UNITS, length=18),
    "flight": Simulator(units=UNITS, detector=Detector.flight()),
    "flight, drifting": Simulator(units=UNITS, detector=Detector.flight(), changes=DRIFT),
}


def megabytes(path: Path) -> tuple[float, float]:
    """Of the statistics, which stop growing, and of all else in use; scaled to 126 units."""
    with closing(sqlite3.connect(path)) as bank:
        sums, pages, free, page = bank.execute(
            "select (select sum(length(arrays)) from statistics), page_count, freelist_count, "
            "page_size from pragma_page_count, pragma_freelist_count, pragma_page_size"
        ).fetchone()
    scale = 126 / len(UNITS) / 1e6
    return sums * scale, ((pages - free) * page - sums) * scale


def growth(path: Path, simulator: Simulator) -> dict[str, float]:
    """From 60 daily runs, of which the last 20 have as many knots as an interval keeps."""
    sizes = []
    for date in pd.date_range("2016-01-01", periods=60):
        CalibrationManager(path).calibrate(blind(simulator.windows(30_000, 0, date)))
        sizes.append(megabytes(path))
    Monitor(path).check(blind(simulator.windows(100_000, 0, "2016-03-01", 100)))
    (first, _), (_, earlier), (sums, rest) = sizes[0], sizes[-21], sizes[-1]
    daily, watched = (rest - earlier) / 20, (megabytes(path)[1] - rest) / 100
    years = {f"five years, {n}": n * sums + FIVE_YEARS * (daily + watched) for n in (1, 5, 20)}
    return {
        "an interval's first day": first,
        "an interval, grown": sums,
        "a daily calibrate": daily,
        "a daily monitor": watched,
    } | years


def multiply_intervals(path: Path, count: int) -> None:
    """Give each unit `count` intervals, each with a copy of its calibration and statistics."""
    cuts = clock.instant("2016-01-01") + clock.DAY * np.arange(1, count)
    with changing(path, 0) as bank:
        revision, intervals = Revision(bank, "calibrate"), []
        statistics = [checkpoint_row(bank.checkpoint(i)) for i in bank.intervals]
        for start, end in pairwise([clock.ALWAYS, *cuts.tolist(), clock.FOREVER]):
            ids = revision.add_calibrations([bank.model(i) for i in bank.intervals])
            for old, calibration, arrays in zip(bank.intervals, ids, statistics, strict=True):
                intervals.append(Interval(old.unit, start, end, len(intervals) + 1, calibration))
                revision.keep_checkpoint(len(intervals), arrays)
        revision.set_intervals(intervals)


def first_look_up(path: Path) -> dict[str, float]:
    start = time.perf_counter()
    with TemplateBank.open(path) as bank:
        bank.template(*UNIT, temperature=5800, time="2016-02-01")
        return {"seconds": time.perf_counter() - start, "MB": path.stat().st_size / 1e6}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        rows = [{"case": k} | growth(Path(scratch) / f"{k}.db", own) for k, own in CASES.items()]
        show("Growth (MB); five years with so many intervals a unit", rows)
        bank = Path(scratch) / "whole.db"
        CalibrationManager(bank).calibrate(blind(Simulator().windows(126 * 10_000)))
        rows = [{"intervals": 1} | first_look_up(bank)]
        multiply_intervals(bank, 100)
        show("Opening and the first look-up", [*rows, {"intervals": 100} | first_look_up(bank)])
