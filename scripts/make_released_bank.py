"""Write the bank that every later version must open. Run it once for each new format version.

With the name of a release, it writes a bank of two-dimensional windows instead.
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd

from gaiacal import CalibrationManager, Monitor, TemplateBank, convert_dr4, write_table
from gaiacal.simulation import Change, Detector, Population, Simulator, Wavefront, simulate_epochs
from gaiacal.storage.schema import FORMAT_VERSION
from rig import blind, one_unit


def main(path: Path) -> None:
    simulator = one_unit(
        across_ccd=Wavefront.of({8: 4}),
        detector=Detector.flight(),
        changes=[Change("shift", 300, "2016-01-04")],
    )
    manager, later = (
        CalibrationManager(path),
        blind(simulator.windows(8000, start="2016-01-02", days=4)),
    )
    manager.calibrate(blind(simulator.windows(20_000)))
    manager.recalibrate(later, Monitor(path).check(later).changes)
    with TemplateBank.open(path, writable=True) as bank:
        bank.withdraw(1, 4, 5, time="2016-01-01", reason="to exercise the history")
    windows, tables = (
        blind(simulator.windows(30, seed=1, days=6)).round({f"s{k}": 1 for k in range(12)}),
        [],
    )
    for revision in (1, 2, 3):
        with TemplateBank.open(path, revision=revision) as bank:
            results = bank.locate(windows)[["position", "position_error", "flux", "flag"]]
        tables.append(windows.assign(revision=revision).join(results.add_prefix("expected_")))
    write_table(pd.concat(tables), path.with_suffix(".csv"))


def with_pixels(path: Path) -> None:
    simulator = Simulator(population=Population((11, 13)), detector=Detector.flight())
    sky = simulate_epochs(40, 20, 0, simulator, ac_rate=0.974, full_well=100_000)
    with tempfile.TemporaryDirectory() as folder:
        convert_dr4(sky.images, sky.astrometry, table := Path(folder) / "windows.parquet")
        windows = pd.read_parquet(table).query("ccd_strip == 5")
    CalibrationManager(path).calibrate(blind(windows))
    with TemplateBank.open(path) as bank:
        results = bank.locate(windows := windows[::20])[["position", "flux", "ac_offset"]]
    write_table(windows.join(results.add_prefix("expected_")), path.with_suffix(".parquet"))


if __name__ == "__main__":
    name = f"pixels-{sys.argv[1]}" if sys.argv[1:] else f"format-{FORMAT_VERSION}"
    target = Path(__file__).parents[1] / "tests" / "released" / f"{name}.db"
    if target.exists():
        sys.exit(f"{target} exists, and a released bank is never rewritten")
    (with_pixels if sys.argv[1:] else main)(target)
