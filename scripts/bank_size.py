"""The sizes and opening times of docs/bank.md:  python scripts/bank_size.py"""

import tempfile
import time
from itertools import pairwise
from pathlib import Path

import numpy as np

from gaiacal import CalibrationManager, Monitor, TemplateBank
from gaiacal.instrument import clock
from gaiacal.instrument.timeline import Interval
from gaiacal.simulation import Simulator
from gaiacal.storage.revision import Revision
from gaiacal.storage.snapshot import changing
from rig import UNIT, blind, show

FIVE_YEARS = 1826  # days


def growth(path: Path, length: int) -> dict[str, float]:
    """Megabytes for all 126 units."""
    simulator, sizes = Simulator(length=length), []
    for day in (1, 2, 3, 4):
        windows = blind(
            simulator.windows(126 * (10_000 if day == 1 else 2000), 0, f"2016-01-0{day}")
        )
        CalibrationManager(path).calibrate(windows)
        sizes.append(path.stat().st_size / 1e6)
    Monitor(path).check(blind(simulator.windows(126 * 20 * 200, 0, "2016-02-01", 20)))
    daily, watched = (sizes[-1] - sizes[0]) / 3, (path.stat().st_size / 1e6 - sizes[-1]) / 20
    return {
        "samples": length,
        "an interval": sizes[0],
        "a daily calibrate": daily,
        "a daily monitor": watched,
        "five years, 20 intervals": 20 * sizes[0] + FIVE_YEARS * (daily + watched),
    }


def multiply_intervals(path: Path, count: int) -> None:
    """Give each unit `count` intervals, each with a copy of its calibration and statistics."""
    cuts = clock.instant("2016-01-01") + clock.DAY * np.arange(1, count)
    with changing(path, 0) as bank:
        revision, intervals = Revision(bank, "calibrate"), []
        statistics = [bank.checkpoint(i) for i in bank.intervals]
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
        show("Growth (MB)", [growth(Path(scratch) / f"{n}.db", n) for n in (12, 18)])
        rows = [{"intervals": 1} | first_look_up(bank := Path(scratch) / "12.db")]
        multiply_intervals(bank, 100)
        show("Opening and the first look-up", [*rows, {"intervals": 100} | first_look_up(bank)])
