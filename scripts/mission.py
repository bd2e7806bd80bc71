"""A whole-mission download: python scripts/mission.py [sizes] [thousands] [skies]
[mixed] [honesty] [runs] [odd]

Sources of G 13–17 with 80 transits each go through `dr4`, `calibrate` and `locate` at default
settings. Each bank is judged on the noise-free windows of other sources.
"""

import sys
import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from gaiacal import CalibrationManager, TemplateBank, convert_dr4, fit_astrometry
from gaiacal.arrays import rms
from gaiacal.instrument import clock
from gaiacal.instrument.colour import bp_rp_from_nu_eff
from gaiacal.simulation import Population, Simulator, simulate_epochs
from rig import GAIA, GAIACAL, cost_of, show

TRANSITS = 80
FOLDER = Path(tempfile.gettempdir()) / "gaiacal-mission"
_JUST_AFTER_DAYS = 30
_TEST_SEED = 10**6


def download(
    path: Path, simulator: Simulator, sources: int, seed: int, transits: int = TRANSITS
) -> Path:
    """The windows that `dr4` makes. Their truth goes into files beside them."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        sky = simulate_epochs(sources, transits, seed, simulator, ac_rate=0.974, full_well=190_000)
        convert_dr4(sky.images, sky.astrometry, path)
        sky.windows.to_parquet(path.with_suffix(".windows"))
        sky.sources.to_parquet(path.with_suffix(".sources"))
    return path


def with_errors(bank: Path, windows: Path) -> pd.DataFrame:
    """Located, with `error` in µas."""
    with TemplateBank.open(bank) as opened:
        stars = opened.locate(windows)
    truth = pd.read_parquet(windows.with_suffix(".windows"))
    stars = stars.merge(truth, on=["source_id", "transit_id", "ccd_strip"])
    return stars.assign(error=1000 * (stars["al_mas"] - stars["true_al_mas"]))


def _stated(bank: Path, stars: pd.DataFrame) -> float:
    """The RMS uncertainty of their templates, in µas."""
    columns = ["time", "ac_position", "flux", "injection_distance"]
    with TemplateBank.open(bank) as opened, warnings.catch_warnings(action="ignore"):
        stars = stars.sample(min(600, len(stars)), random_state=0)
        kelvin = opened.colour_scale.temperature(bp_rp_from_nu_eff(stars["nu_eff"]))
        return rms(
            [
                opened.template(
                    star.telescope, star.ccd_row, star.ccd_strip, temperature, **star[columns]
                ).uncertainty
                for temperature, (_, star) in zip(kelvin, stars.iterrows(), strict=True)
            ]
        )


def _limit(bank: Path) -> float:
    """The error in µas if each unit had only one shift to learn, from exact references."""
    with TemplateBank.open(bank) as opened:
        every = [opened.snapshot.model(each).signals.sample for each in opened.snapshot.intervals]
    return rms([GAIA.uas_per_pixel / each.information**0.5 for each in every])


def _exact(sky: int) -> Path:
    simulator = Simulator.in_flight(sky, noise=False)
    return download(FOLDER / f"exact-{sky}.parquet", simulator, 100, _TEST_SEED)


def judged(bank: Path, sky: int) -> dict[str, float]:
    """In µas, over all windows that got a position."""
    stars = with_errors(bank, _exact(sky)).dropna(subset="error")
    time = pd.to_datetime(stars["time"]).dt.as_unit("ns").astype("int64").to_numpy()
    after = np.any(
        [(e.end <= time) & (time < e.end + _JUST_AFTER_DAYS * clock.DAY) for e in GAIA.events],
        axis=0,
    )
    return {
        "a window": rms(stars["error"]),
        "stated": _stated(bank, stars),
        "a transit": rms(stars.groupby(["source_id", "transit_id"])["error"].mean()),
        "after events": rms(stars["error"][after]),
        "stated there": _stated(bank, stars[after]),
        "flagged %": 100 * (stars["flag"] > 0).mean(),
        "limit": _limit(bank),
    }


def windows_of(sky: int, sources: int, brightest: int = 13) -> Path:
    simulator = Simulator.in_flight(sky, population=Population((brightest, 17)))
    return download(FOLDER / f"G{brightest}-{sky}-{sources}.parquet", simulator, sources, sky)


@cache
def calibrated(sky: int, sources: int, brightest: int = 13) -> tuple[Path, dict[str, float]]:
    """The bank, and what it cost."""
    windows = windows_of(sky, sources, brightest)
    bank, slim = windows.with_suffix(".db"), windows.with_suffix(".slim")
    for path in (bank, slim):
        path.unlink(missing_ok=True)
    cost = cost_of(*GAIACAL, "calibrate", windows, "--bank", bank)
    with TemplateBank.open(bank) as opened:
        opened.save_slim(slim)
    return bank, cost | {"bank MB": bank.stat().st_size / 1e6, "slim MB": slim.stat().st_size / 1e6}


def _table(title: str, cases: list[tuple[int, int]], brightest: int = 13) -> None:
    for sky, sources in cases:
        bank, cost = calibrated(sky, sources, brightest)
        show(title, [{"sky": sky, "sources": sources} | judged(bank, sky) | cost])


def sizes(counts: tuple[int, ...] = (50, 300)) -> None:
    _table("Error in µas against the number of sources", [(0, n) for n in counts])


def thousands() -> None:
    sizes((2000,))


def skies() -> None:
    _table("Other optics and missions", [(1, 50), (2, 50), (3, 50), (1, 300), (2, 300)])


def mixed() -> None:
    _table("G 9–17, so with gates and two-dimensional windows", [(0, 300)], 9)


def honesty() -> None:
    simulator = Simulator.in_flight(0, population=Population((13, 20)))
    windows = download(FOLDER / "faint.parquet", simulator, 400, _TEST_SEED + 1)
    stars = with_errors(calibrated(0, 50)[0], windows)
    many = download(FOLDER / "many.parquet", Simulator.in_flight(0), 1000, _TEST_SEED + 2, 25)
    fitted = fit_astrometry(with_errors(calibrated(0, 50)[0], many)).merge(
        pd.read_parquet(many.with_suffix(".sources")), on="source_id", suffixes=("", "_true")
    )
    flagged, stars = (stars["flag"] > 0).mean(), stars[stars["flag"] == 0]
    quoted = 1000 * stars["al_error_mas"]
    pulls, first = stars["error"] / quoted, stars["ccd_strip"] == 1
    parallaxes = (fitted["parallax"] - fitted["parallax_true"]) / fitted["parallax_error"]
    found = {"AF1": rms(pulls[first]), "AF2–9": rms(pulls[~first]), "parallaxes": rms(parallaxes)}
    show(
        "Scatter over quoted error, G 13–20, from 50 sources",
        [found | {"flagged %": 100 * flagged}],
    )


def _one_telescope(name: str, *parts: pd.DataFrame) -> Path:
    """Telescopes share little, so one will do."""
    (bank := FOLDER / f"{name}.db").unlink(missing_ok=True)
    for part in parts:
        record = CalibrationManager(bank).calibrate(part.query("telescope == 1"))
    print(*record.diagnosis.warnings, sep="\n")
    return bank


@cache
def _in_one_run() -> Path:
    return _one_telescope("one-run", pd.read_parquet(windows_of(0, 300)))


def runs() -> None:
    windows = pd.read_parquet(windows_of(0, 300))
    parts = (part for _, part in windows.groupby(windows["source_id"].rank(method="dense") % 6))
    banks = {1: _in_one_run(), 6: _one_telescope("six-runs", *parts)}
    show("300 sources, one telescope", [{"runs": n} | judged(b, 0) for n, b in banks.items()])


def odd() -> None:
    windows = pd.read_parquet(windows_of(0, 300))
    stepped = windows.eval("ccd_row == 3 and ccd_strip == 5 and time > '2017-09-01T00:00Z'")
    windows["reference_position"] += stepped * 200 / GAIA.uas_per_pixel
    before, after = (
        with_errors(bank, _exact(0)) for bank in (_in_one_run(), _one_telescope("odd", windows))
    )
    away = np.maximum((before["ccd_row"] - 3).abs(), (before["ccd_strip"] - 5).abs())
    later = pd.to_datetime(before["time"], utc=True) > "2017-09-01"
    moved = before["error"] - after["error"]
    found = {
        "its step": moved[(away == 0) & later].mean() - moved[(away == 0) & ~later].mean(),
        "neighbours' step": moved[(away == 1) & later].mean() - moved[(away == 1) & ~later].mean(),
        "neighbours, RMS": rms(moved[away == 1].dropna()),
    }
    show("One CCD shifts by 200 µas: how far the bank's positions move, in µas", [found])


SECTIONS = {run.__name__: run for run in (sizes, thousands, skies, mixed, honesty, runs, odd)}

if __name__ == "__main__":
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
