"""What the measuring scripts and the tests share: one simulated unit, and the error of a bank."""

import os
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from gaiacal import CalibrationManager, FocalPlane, TemplateBank
from gaiacal.arrays import rms
from gaiacal.simulation import Dirt, Population, Simulator, Wavefront, WavefrontField

GAIA = FocalPlane.load()
UAS = GAIA.uas_per_pixel
UNIT = (1, 4, 5)
ALL_COLOURS = (2000.0, 30_000.0)
GAIACAL = (sys.executable, "-m", "gaiacal")
# Started from this small process, a command's peak memory is its own and not ours.
MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
"""


def one_unit(
    optics: int = 0,
    rms_nm: float = 65.0,
    across_ccd: Wavefront | None = None,
    instrument: FocalPlane = GAIA,
    **settings: Any,
) -> Simulator:
    """By default G is 13–16, and colours are even in log temperature."""
    wavefront = WavefrontField.random(instrument, seed=optics).at(0)
    field = WavefrontField.uniform(
        instrument, wavefront.scaled_to(rms_nm, instrument.telescopes[0]), across_ccd
    )
    settings.setdefault("population", Population(temperatures=ALL_COLOURS))
    return Simulator(field, units=[UNIT], **settings)


def blind(windows: pd.DataFrame) -> pd.DataFrame:
    return windows.filter(regex="^(?!true_)")


@contextmanager
def calibrated(windows: Any, instrument: Any = None, **settings: Any) -> Iterator[TemplateBank]:
    """A temporary bank."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "bank.db"
        given = blind(windows) if isinstance(windows, pd.DataFrame) else windows
        CalibrationManager(path, instrument, **settings).calibrate(given)
        with TemplateBank.open(path) as bank:
            yield bank


def noise_free(simulator: Simulator, count: int = 8000, **when: Any) -> pd.DataFrame:
    """Half of G 13–16 and half of G 16–20, at all the simulator's colours and all pixel phases."""
    colours = simulator.population.temperatures or ALL_COLOURS
    parts = []
    for magnitudes in ((13, 16), (16, 20)):
        population = attrs.evolve(simulator.population, magnitudes=magnitudes, temperatures=colours)
        clean = attrs.evolve(simulator, noise=False, dirt=Dirt(), population=population)
        parts.append(clean.windows(count // 2, seed=2**31, **when))
    return pd.concat(parts, ignore_index=True)


def errors_uas(bank: TemplateBank, windows: pd.DataFrame, **options: Any) -> np.ndarray:
    located = bank.locate(windows, **options)
    return (located["position"] - located["true_position"]).to_numpy() * UAS


def error_uas(bank: TemplateBank, simulator: Simulator, **when: Any) -> float:
    """The systematic error: the RMS of `locate` on noise-free windows."""
    return rms(errors_uas(bank, noise_free(simulator, **when)))


def outside_data() -> Path | None:
    """The folder of real data, which docs/real-data.md describes."""
    folder = os.environ.get("GAIACAL_OUTSIDE_DATA")
    return Path(folder) if folder else None


def show(title: str, rows: list[dict[str, Any]]) -> None:
    print(
        f"\n{title}\n{pd.DataFrame(rows).to_string(index=False, float_format='{:.4g}'.format)}",
        flush=True,
    )


def cost_of(*words: object) -> dict[str, float]:
    """Of one run of a command."""
    output = subprocess.check_output([sys.executable, "-c", MEASURE, *map(str, words)])
    return dict(zip(("seconds", "CPU seconds", "MB"), map(float, output.split()), strict=True))


def best_of(repeats: int, work: Callable[[], object]) -> float:
    """Seconds."""
    return min(timeit.repeat(work, number=1, repeat=repeats))
