"""What six-term templates cost, with the manual's recipe on an export: docs/templates.md."""

import re
import tempfile
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

from gaiacal import CalibrationManager, FocalPlane, TemplateBank
from gaiacal.bank.export import export_bank
from gaiacal.simulation import Detector, Population, Simulator, WavefrontField
from rig import UAS, blind, show

PAGE = Path(__file__).parents[1] / "docs" / "templates.md"


def by_the_recipe(bank: TemplateBank, windows: pd.DataFrame, folder: Path) -> np.ndarray:
    """Positions from an export of the bank, by the manual's own code."""
    names = {}
    exec(re.search(r"```python\n(import numpy.*?)```", PAGE.read_text("utf-8"), re.S)[1], names)
    export_bank(bank, folder / "t.parquet")
    kinds = ("bases", "axes", "terms", "mixing")
    exported = {kind: pd.read_parquet(folder / f"t_{kind}.parquet") for kind in kinds}
    windows = windows.assign(mjd=pd.DatetimeIndex(windows.time).to_julian_date() - 2_400_000.5)
    position = pd.Series(np.nan, windows.index)
    listed = pd.read_parquet(folder / "t.parquet").groupby(
        keys := ["telescope", "ccd_row", "ccd_strip"]
    )
    for unit, rows in windows.groupby(keys):
        number = listed.get_group(unit).calibration.iloc[-1]
        tables = {k: _arrays(table[table.calibration == number]) for k, table in exported.items()}
        samples = rows.filter(regex=r"^s\d").to_numpy(float)
        position[rows.index] = names["locate"](tables, _arrays(rows), samples)[0]
    return position.to_numpy()


def _arrays(table: pd.DataFrame) -> dict[str, np.ndarray]:
    return {name: column.to_numpy() for name, column in table.items()}


def cost_of(seed: int, wavefront_nm: float, flight: bool, count: int = 100_000) -> dict[str, float]:
    """The recipe's RMS distance from `locate` for G 13–20, and the stated cost, in µas."""
    detector, stars = (Detector.flight(), (13, 20)) if flight else (Detector(), (13, 16))
    field = WavefrontField.random(FocalPlane.load(), wavefront_nm, seed)
    simulator = Simulator(field, Population(stars), [(1, 4, 5)], detector=detector)
    fresh = attrs.evolve(simulator, noise=False, population=Population((13, 20))).windows(4000, 9)
    with tempfile.TemporaryDirectory() as folder:
        CalibrationManager(path := Path(folder) / "b.db").calibrate(blind(simulator.windows(count)))
        with TemplateBank(path) as bank:
            apart = by_the_recipe(bank, fresh, Path(folder)) - bank.locate(fresh).position
            (model,) = bank.values()
            return {
                "recipe": float(np.sqrt(np.mean(apart**2))) * UAS,
                "stated": model.template_cost,
            }


if __name__ == "__main__":
    cases = [(flight, seed, 50 + 10 * seed) for flight in (False, True) for seed in range(5)]
    rows = [{"flight": f, "nm": nm} | cost_of(seed, nm, f) for f, seed, nm in cases]
    show("Six terms against the signals (µas)", rows)
