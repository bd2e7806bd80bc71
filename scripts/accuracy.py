"""The simulated figures of docs/accuracy.md:  python scripts/accuracy.py [SECTION ...]"""

import sys
import tempfile
from itertools import product
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gaiacal import CalibrationManager, TemplateBank
from gaiacal.arrays import rms
from gaiacal.plotting import PALETTE
from gaiacal.simulation import Dirt, Population, Wavefront
from gaiacal.simulation.wavefront import COMA, FOCUS
from rig import UAS, blind, calibrated, error_uas, errors_uas, noise_free, one_unit, show

OPTICS = ((0, 50.0), (1, 60.0), (2, 70.0), (3, 80.0))  # seed, and RMS wavefront error in nm


def over_optics(count: int, optics: tuple = OPTICS, **settings: object) -> dict[str, float]:
    """Each wavefront gets its own calibration, or four of few windows; figures are RMS over all."""
    errors, stated, limits = [], [], []
    for (seed, rms_nm), draw in product(optics, range(4 if count <= 1000 else 1)):
        simulator = one_unit(seed, rms_nm, **settings)
        with calibrated([blind(b) for b in simulator.batches(count, seed + 10 * draw)]) as bank:
            errors.append(error_uas(bank, simulator))
            stated.append(rms(bank.to_frame()["uncertainty_uas"]))
            limits.append(
                UAS
                / bank.snapshot.model(bank.snapshot.intervals[0]).signals.sample.information ** 0.5
            )
    return {
        "error": rms(errors),
        "worst": max(errors),
        "stated": rms(stated),
        "photon limit": rms(limits),
    }


def curve() -> None:
    counts = (100, 1000, 10**4, 10**5, 10**6, 10**7)
    even = [{"windows": n} | over_optics(n) for n in counts]
    show("Error (µas) against windows, with references", even)
    sky = [{"windows": n} | over_optics(n, population=Population()) for n in (10**5, 10**6)]
    show("The same, calibrated on the sky's mix of colours", sky)
    draw(even)


def draw(even: list[dict[str, float]]) -> None:
    figure = Figure(figsize=(6, 4), dpi=100, layout="constrained")
    axes, table = figure.subplots(), pd.DataFrame(even).set_index("windows")
    axes.set_prop_cycle(color=PALETTE)
    for column, style in (("error", "o-"), ("stated", "x:"), ("photon limit", "--")):
        axes.loglog(table[column], style, label=column)
    axes.set(xlabel="windows in one unit", ylabel="RMS (µas)", title="Systematic error, simulated")
    axes.grid(alpha=0.25)
    axes.legend()
    figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "accuracy.png")


def dirt() -> None:
    across = Wavefront.of({FOCUS: 4.0, COMA: 4.0})
    cases = {
        "3% cosmic rays, 3% companions, one side": (
            400_000,
            {"dirt": Dirt(0.03, 0.03, one_sided=True)},
        ),
        "3% wrong references": (400_000, {"dirt": Dirt(wrong_references=0.03)}),
        "clipped at 120,000 e": (400_000, {"dirt": Dirt(saturation=120_000)}),
        "references with 1 mas of noise": (400_000, {"dirt": Dirt(reference_noise=1000 / UAS)}),
        "none of these": (400_000, {}),
        "focus and coma change by 4 nm across": (10**6, {"across_ccd": across}),
    }
    show(
        "Dirty data (µas)",
        [{"case": name, "windows": n} | over_optics(n, **own) for name, (n, own) in cases.items()],
    )
    rows = []
    for seed, rms_nm in OPTICS:
        simulator = one_unit(seed, rms_nm, across)
        windows = noise_free(simulator, 20_000)
        with calibrated(simulator.windows(10**6, seed)) as bank:
            errors = errors_uas(bank, windows)
        tenth = windows["ac_position"] // 200
        rows.append({"nm": rms_nm, "worst tenth": max(rms(errors[tenth == n]) for n in range(10))})
    show("Across the CCD (µas)", rows)


def error_bars() -> None:
    rows, simulator = [], one_unit(length=18)
    with calibrated(simulator.windows(300_000)) as bank:
        for length in (6, 12, 18):
            for magnitude in (13, 16, 18, 20):
                stars = Population((magnitude, magnitude))
                located = bank.locate(
                    attrs.evolve(simulator, length=length, population=stars).windows(100_000, 1)
                )
                pulls = {
                    name: (
                        (located[name] - located[f"true_{name}"]) / located[f"{name}_error"]
                    ).std()
                    for name in ("position", "flux")
                }
                rows.append({"samples": length, "G": magnitude} | pulls)
    show("Real scatter over stated error", rows)


def correction() -> None:
    rows = []
    for seed, rms_nm in OPTICS:
        simulator = one_unit(seed, rms_nm)
        with calibrated(simulator.windows(10**5, seed), basis="tuned") as bank:
            plain, corrected = (
                errors_uas(bank, noise_free(simulator), correct=on) for on in (False, True)
            )
            rows.append(
                {
                    "nm": rms_nm,
                    "mean Eq. 5": bank.to_frame()["bias_uas"].mean(),
                    "plain mean": plain.mean(),
                    "corrected mean": corrected.mean(),
                    "corrected RMS": rms(corrected),
                }
            )
    show("A tuned bank from 100,000 windows (µas)", rows)


def daily() -> None:
    rows = []
    for seed, rms_nm in OPTICS:
        simulator = one_unit(seed, rms_nm)
        days = [blind(simulator.windows(30_000, seed, f"2016-01-{day:02}")) for day in range(1, 11)]
        with tempfile.TemporaryDirectory() as folder, calibrated(days) as together:
            for day in days:
                CalibrationManager(Path(folder) / "daily.db").calibrate(day)
            with TemplateBank.open(Path(folder) / "daily.db") as bank:
                rows.append(
                    {
                        "nm": rms_nm,
                        "ten runs": error_uas(bank, simulator),
                        "one run": error_uas(together, simulator),
                        "between them": bank.diff(together)["rms_uas"].item(),
                    }
                )
    show("Ten days of 30,000 windows (µas)", rows)


def no_reference() -> None:
    rows = []
    for count in (100, 1000, 10**4, 10**5, 10**6):
        errors = []
        for seed, rms_nm in OPTICS:
            simulator = one_unit(
                seed, rms_nm, references=False, population=Population(temperatures=(5800, 5800))
            )
            with calibrated(simulator.windows(count, seed)) as bank:
                errors.append(np.std(errors_uas(bank, noise_free(simulator))))
        rows.append({"windows": count, "error": rms(errors), "worst": max(errors)})
    show("One colour and no references, mean removed (µas)", rows)


SECTIONS = {run.__name__: run for run in (curve, dirt, no_reference, error_bars, correction, daily)}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
