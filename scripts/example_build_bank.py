"""A calibration script:  python scripts/example_build_bank.py BANK

Simulated windows of the synthetic catalog's stars stand in for real ones. Like real ones, they
have a source_id and no colour.
"""

import sys
from pathlib import Path

import pandas as pd

from gaiacal import CalibrationManager, Source
from gaiacal.simulation import Population, Simulator

CATALOG = Path(__file__).parents[1] / "catalogs" / "synthetic.csv"


def observe(day: str) -> pd.DataFrame:
    stars = pd.read_csv(CATALOG).drop_duplicates("bp_rp")
    spectra = [Source.from_bp_rp(colour).spectrum for colour in stars["bp_rp"]]
    simulator = Simulator(population=Population(spectra=spectra), units=[(1, 4, 5), (2, 4, 5)])
    windows = simulator.windows(40_000, start=day).filter(regex="^(?!true_)")
    ids = stars["source_id"].set_axis([spectrum.bp_rp for spectrum in spectra])
    return windows.assign(source_id=windows["bp_rp"].map(ids)).drop(columns="bp_rp")


if __name__ == "__main__":
    manager = CalibrationManager(sys.argv[1] if sys.argv[1:] else sys.exit(__doc__))
    for day in ("2016-01-01", "2016-01-02"):  # each day improves the templates
        print(manager.calibrate(observe(day), catalog=CATALOG, note=day))
