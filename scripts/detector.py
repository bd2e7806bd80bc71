"""The figures of docs/accuracy.md:  python scripts/detector.py [SECTION ...]"""

import sys
import tempfile
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

from gaiacal import CalibrationManager, TemplateBank
from gaiacal.arrays import rms
from gaiacal.simulation import Change, Detector, Dirt, Gate, Population, Simulator, Traps, Wavefront
from gaiacal.simulation.wavefront import COMA, FOCUS
from rig import (
    ALL_COLOURS,
    UAS,
    UNIT,
    blind,
    calibrated,
    error_uas,
    errors_uas,
    noise_free,
    one_unit,
    show,
)

OPTICS = ((0, 50.0), (1, 60.0), (2, 70.0), (3, 80.0))
FAINT = Population((13, 20), ALL_COLOURS)


@attrs.frozen
class PowerLawTraps(Traps):
    """Another law altogether: a share of each sample that falls as a power of it is delayed."""

    def held_after(self, lines, background, period):  # noqa: ANN001, ANN201
        return (1 - 0.7 * np.exp(-lines / self.release_lines[1]))[:, None]

    def transferred(self, samples, held=None):  # noqa: ANN001, ANN201
        caught = self.capacities[0] * held[:, 0] * samples**self.beta
        freed, waiting = -np.expm1(-1 / self.release_lines[0]), caught[0] * self.release_lines[0]
        result = samples - caught
        for sample, own in zip(result, caught, strict=True):
            sample += freed * waiting
            waiting = (1 - freed) * waiting + own
        return result, held


LAWS = {
    "three species (the default)": Traps(),
    "two species, β = 0.45": Traps((0.9, 0.45), (1, 300), (0.2, 0.05), 0.45),
    "a power law": PowerLawTraps((0.165, 1), (2.5, 400), (1, 1), 0.65),
}


def judged(bank: TemplateBank, simulator: Simulator, days: float = 1) -> dict[str, float]:
    """On noise-free windows of the calibration's own population."""
    exact = attrs.evolve(simulator, noise=False, dirt=Dirt()).windows(20_000, 2**31, days=days)
    stars, model = bank.locate(exact), bank.model(*UNIT)
    error = (stars.position - stars.true_position) * UAS
    stated = [
        model.template(row.temperature, magnitude=row.true_magnitude, time=row.time).uncertainty
        for row in exact[:300].itertuples()
    ]
    return {
        "% of error bar": 100 * rms(error / (stars.position_error * UAS)),
        "µas, G < 16": rms(error[stars.true_magnitude < 16]),
        "µas": rms(error),
        "stated": rms(stated),
    }


def over_optics(rows: list[dict[str, float]]) -> dict[str, float]:
    table = pd.DataFrame(rows)
    return {name: rms(table[name]) for name in table} | {
        "worst, G < 16": table["µas, G < 16"].max()
    }


def traps() -> None:
    rows = []
    for name, law in LAWS.items():
        results, detector = [], Detector(law, brighter_fatter=0.015, flight_lengths=True)
        for seed, rms_nm in OPTICS:
            simulator = one_unit(seed, rms_nm, population=FAINT, detector=detector)
            with calibrated(simulator.windows(10**6, seed)) as bank:
                results.append(judged(bank, simulator))
        with calibrated(one_unit(seed, rms_nm).windows(30_000)) as linear:
            stars = attrs.evolve(simulator, population=Population((19, 19)), noise=False)
            shift = errors_uas(linear, stars.windows(2000)).mean()
        rows.append({"traps": name, "shift at G 19": shift} | over_optics(results))
    show("Traps and brighter-fatter, 10⁶ windows of G 13–20", rows)


def in_gates(optics: int, rms_nm: float) -> list[Simulator]:
    gated = Detector(gates=[Gate(12, 99, focus_nm=3, shift_uas=240)])
    return [one_unit(optics, rms_nm), one_unit(optics, rms_nm, detector=gated)]


def gates() -> None:
    rows = []
    for seed, rms_nm in OPTICS:
        plain, gated = in_gates(seed, rms_nm)
        windows = [
            blind(plain.windows(300_000, seed)).assign(gate=0),
            blind(gated.windows(100_000, seed + 10)),
        ]
        with calibrated(windows) as bank:
            stated = rms(
                [
                    bank.template(*UNIT, t, gate=12).uncertainty
                    for t in np.geomspace(*ALL_COLOURS, 9)
                ]
            )
            rows.append(
                {
                    "no gate": error_uas(bank, plain),
                    "gate 12": error_uas(bank, gated),
                    "stated": stated,
                }
            )
    show("Two gates, with 300,000 and 100,000 windows (µas)", rows)


def along_a_variable(optics: int, rms_nm: float, count: int, exact: bool = False) -> pd.DataFrame:
    """The simulator's change across the CCD stands in for a user's variable, `mirror_k`."""
    simulator = one_unit(optics, rms_nm, Wavefront.of({FOCUS: 2.5, COMA: 1.0}))
    windows = noise_free(simulator, count) if exact else simulator.windows(count, optics)
    return windows.assign(mirror_k=120 + windows.pop("ac_position") / 100)


def variable() -> None:
    rows = []
    for seed, rms_nm in OPTICS:
        windows, exact = (along_a_variable(seed, rms_nm, n, n < 10**5) for n in (600_000, 8000))
        with calibrated(windows, variables="mirror_k") as bank, calibrated(windows) as without:
            rows.append(
                {"with": rms(errors_uas(bank, exact)), "without": rms(errors_uas(without, exact))}
            )
    show("A user's variable, 600,000 windows (µas)", rows)


def drift() -> None:
    for focus_nm, runs in ((3, 60), (10, 12)):
        rows = [_drifting(*optics, focus_nm, runs) for optics in OPTICS]
        show(f"{focus_nm} nm of focus over 60 days, 20,000 windows a day (µas)", rows)


def _drifting(seed: int, rms_nm: float, focus_nm: float, runs: int) -> dict[str, float]:
    ramp = Change("refocus", focus_nm / 60, "2016-01-01", ramp=True)
    simulator, dates = one_unit(seed, rms_nm, changes=[ramp]), pd.date_range("2016", periods=60)
    days, row = [blind(simulator.windows(20_000, seed, date)) for date in dates], {}
    with tempfile.TemporaryDirectory() as folder, calibrated(days) as together:
        for first in range(0, 60, step := 60 // runs):
            CalibrationManager(Path(folder) / "daily.db").calibrate(days[first : first + step])
        with TemplateBank.open(Path(folder) / "daily.db") as daily:
            for name, bank in (("one run", together), (f"{runs} runs", daily)):
                row[name] = error_uas(bank, simulator, days=60)
                row[f"stated, {name}"] = judged(bank, simulator, 60)["stated"]
            return row | {"next day": error_uas(daily, simulator, start="2016-03-01")}


def everything() -> None:
    rows = []
    for seed, rms_nm in OPTICS:
        simulator = one_unit(
            seed,
            rms_nm,
            population=FAINT,
            detector=Detector.flight(),
            dirt=Dirt(cosmic_rays=0.03, wrong_references=0.02),
            changes=[Change("refocus", 0.05, "2016-01-01", ramp=True)],
        )
        with calibrated(simulator.windows(1_200_000, seed, days=40)) as bank:
            rows.append(judged(bank, simulator, 40))
    show("Traps, brighter-fatter, drift, cosmic rays and wrong references", rows)


SECTIONS = {run.__name__: run for run in (traps, gates, variable, drift, everything)}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
