"""Write the bank that every later version must open. Run it once for each new format version."""

import sys
from pathlib import Path

import pandas as pd

from gaiacal import CalibrationManager, Monitor, TemplateBank, write_table
from gaiacal.simulation import Change, Detector, Wavefront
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


if __name__ == "__main__":
    target = Path(__file__).parents[1] / "tests" / "released" / f"format-{FORMAT_VERSION}.db"
    if target.exists():
        sys.exit(f"{target} exists, and a released bank is never rewritten")
    main(target)
