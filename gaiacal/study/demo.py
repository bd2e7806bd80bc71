"""The whole job, simulated: a DR4 download to parallaxes; then calibrate, locate and watch."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import attrs
import numpy as np

from gaiacal.arrays import rms
from gaiacal.bank.bank import TemplateBank
from gaiacal.calibration.manager import CalibrationManager
from gaiacal.dr4.conversion import convert_dr4
from gaiacal.dr4.sources import fit_sources, plot_source
from gaiacal.errors import BankError, FileError
from gaiacal.monitoring.monitor import Monitor
from gaiacal.plotting import save
from gaiacal.simulation import Change, Detector, Dirt, Population, Simulator, Untidiness
from gaiacal.simulation.epochs import simulate_epochs
from gaiacal.tables.passes.inputs import Progress
from gaiacal.tables.writing import write_tables

_NOTE = "gaiacal demo"
_PER_UNIT, _DAILY_PER_UNIT, _DAYS = 3000, 600, 12
_SOURCES, _TRANSITS = 50, 80  # as many sources as the archive gives to one request
_STARS = Population((13, 17))
_CHANGES = (
    Change("refocus", 3.0, "2016-01-10", telescope=2),
    Change("shift", 80.0, "2016-01-07", telescope=1, row=3, strip=6),
)


def run_demo(bank: Path, seed: int, progress: Progress) -> Iterator[str]:
    """Build and monitor `bank`, and yield the story a paragraph at a time."""
    _clear(bank)
    download, companion = _from_the_archive(bank.with_name("dr4"), seed, progress)
    yield download
    dirt = Dirt(cosmic_rays=0.01, companions=0.01)
    flight = Detector.flight()
    simulator = Simulator(population=_STARS, dirt=dirt, changes=_CHANGES, detector=flight)
    units = len(simulator.units or simulator.instrument.units)
    windows = []
    for batch in simulator.batches(_PER_UNIT * units, seed):
        windows.append(batch.filter(regex="^(?!true_)"))  # calibration never sees the truth
        progress("Simulating", sum(map(len, windows)), _PER_UNIT * units)
    record = CalibrationManager(bank).calibrate(windows, note=_NOTE, progress=progress)
    del windows
    yield (
        "2. One day of simulated stars of G 13–17, with traps, brighter-fatter, cosmic rays\n"
        f"   and companions\n{record}"
    )
    yield f"3. Fresh stars, against the truth\n{_accuracy(simulator, bank, seed + 1)}"

    watched = simulator.batches(_DAILY_PER_UNIT * _DAYS * units, seed + 2, "2016-01-02", _DAYS)
    files = bank.with_name("later.parquet")  # kept, to try the report's advice on
    single = {f"s{k}": np.float32 for k in range(18)}
    write_tables((batch.filter(regex="^(?!true_)").astype(single) for batch in watched), files)
    found = Monitor(bank).check(files, progress=progress)
    yield (
        f"4. {_DAYS} more days. Injected: an 80 µas shift of telescope 1, row 3, strip 6\n"
        f"   on 2016-01-07, and a 3 nm refocus of telescope 2 on 2016-01-10\n{found}"
    )
    yield companion


def _from_the_archive(folder: Path, seed: int, progress: Progress) -> tuple[str, str]:
    """Simulate and reduce a download. Returns its paragraph, and that of its clearest companion."""
    bank, windows = folder / "bank.db", folder / "windows.parquet"
    if folder.exists() and not bank.exists():
        raise _not_ours(folder)
    _clear(bank)
    progress("Simulating a download", 0, None)
    sky = simulate_epochs(_SOURCES, _TRANSITS, seed, Simulator.in_flight(), untidiness=Untidiness())
    with tempfile.TemporaryDirectory() as scratch:
        convert_dr4(sky.images, sky.astrometry, converted := Path(scratch) / windows.name)
        record = CalibrationManager(bank).calibrate(converted, note=_NOTE, progress=progress)
        shutil.move(converted, windows)
    fitted = fit_sources(windows, bank, progress=progress)
    both = fitted.merge(sky.sources.query("ratio == 0"), on="source_id", suffixes=("", "_true"))
    errors = 1000 * (both["parallax"] - both["parallax_true"])
    source_id = int(fitted["source_id"][fitted["significance"].idxmax()])
    save(plot_source(windows, bank, source_id), picture := folder / "companion.png")
    return (
        f"1. An untidy download of {_SOURCES} sources over the whole mission, through dr4,\n"
        f"   calibrate and sources, into {folder}\n{record}\n"
        f"The parallaxes of its {len(both)} single stars are off by {rms(errors):.0f} µas RMS, "
        f"and their error bars say {1000 * rms(both['parallax_error']):.0f}.",
        f"5. The download has {len(fitted) - len(both)} pairs, of which the search finds "
        f"{fitted['has_companion'].sum() - both['has_companion'].sum()}. It gives\n"
        f"   {both['has_companion'].sum()} single stars a companion. The clearest is in {picture}",
    )


def _clear(path: Path) -> None:
    """Remove the bank of an earlier demo, and nothing else."""
    later = path.with_name("later.parquet")
    if not path.exists() and later.exists():
        raise _not_ours(later)
    if not path.exists():
        return
    try:
        with TemplateBank.open(path) as bank:
            notes = list(bank.history()["note"])
            ours = notes[0] == _NOTE and set(notes) <= {_NOTE, "after a drift alarm"}
    except BankError:
        ours = False
    if not ours:
        raise _not_ours(path)
    path.unlink()


def _not_ours(path: Path) -> FileError:
    return FileError(f"{path} exists and is not the demo's own; choose another folder with --out")


def _accuracy(simulator: Simulator, path: Path, seed: int) -> str:
    clean = attrs.evolve(simulator, dirt=Dirt(), references=False)
    lines = ["  G       RMS error   photon limit   systematic   (µas)"]
    with TemplateBank.open(path) as bank:
        scale = bank.instrument.uas_per_pixel
        for magnitudes in ((13, 14), (14, 15), (15, 16), (16.01, 17)):
            fresh = attrs.evolve(clean, population=Population(magnitudes))
            noisy = bank.locate(fresh.windows(20_000, seed))
            exact = bank.locate(attrs.evolve(fresh, noise=False).windows(20_000, seed))
            error = rms((noisy["position"] - noisy["true_position"]).dropna())
            systematic = rms((exact["position"] - exact["true_position"]).dropna())
            # The stated error includes the templates' own, which the photon limit does not.
            limit = np.sqrt(np.nanmean(exact["position_error"] ** 2) - systematic**2)
            lines.append(
                f"  {magnitudes[0]:.0f}–{magnitudes[1]}{error * scale:12.1f}"
                f"{limit * scale:15.1f}{systematic * scale:13.1f}"
            )
    return "\n".join(lines)
