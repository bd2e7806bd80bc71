"""Downloads over the whole mission:  python scripts/mission.py [skies] [steps] [runs]

Skies as untidy as flight, with sources of G 8–20 and 80 transits each, go through `dr4`,
`calibrate` and `sources` at default settings. Each bank is judged on the noise-free windows of
other single stars of G 13–17.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

from gaiacal import CalibrationManager, TemplateBank, convert_dr4, fit_sources
from gaiacal.arrays import rms
from gaiacal.instrument.colour import bp_rp_from_nu_eff
from gaiacal.simulation import Population, Simulator, Untidiness, simulate_epochs
from rig import GAIA, GAIACAL, cost_of, show

TRANSITS = 80
FOLDER = Path(tempfile.gettempdir()) / "gaiacal-mission"
_SKIES = ((1, 50), (2, 50), (3, 100), (0, 300), (4, 500))  # the seed, and the sources
_NO_PIXELS = r"^(?!al\d+_ac)"
_TEST_SEED = 10**6


def download(path: Path, simulator: Simulator, sources: int, seed: int) -> Path:
    """The windows that `dr4` makes. Their truth goes into files beside them."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        flight = {"ac_rate": 0.974, "full_well": 190_000, "untidiness": Untidiness()}
        sky = simulate_epochs(sources, TRANSITS, seed, simulator, **flight)
        convert_dr4(sky.images, sky.astrometry, path)
        sky.windows.to_parquet(path.with_suffix(".windows"))
        sky.sources.to_parquet(path.with_suffix(".sources"))
    return path


def with_errors(bank: Path, windows: Path) -> pd.DataFrame:
    """The windows of single stars that `locate` does not flag, with their `error` in µas."""
    with TemplateBank.open(bank) as opened:
        stars = opened.locate(windows).query("flag == 0")
    single = pd.read_parquet(windows.with_suffix(".sources")).query("ratio == 0")["source_id"]
    stars = stars[stars["source_id"].isin(single)]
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


def _exact(sky: int) -> Path:
    simulator = Simulator.in_flight(sky, noise=False)
    return download(FOLDER / f"exact-{sky}.parquet", simulator, 60, _TEST_SEED)


def judged(bank: Path, sky: int) -> dict[str, float]:
    """In µas."""
    stars = with_errors(bank, _exact(sky))
    return {
        "a window": rms(stars["error"]),
        "stated": _stated(bank, stars),
        "a transit": rms(stars.groupby(["source_id", "transit_id"])["error"].mean()),
    }


def windows_of(sky: int, sources: int) -> Path:
    simulator = Simulator.in_flight(sky, population=Population((8, 20)))
    return download(FOLDER / f"untidy-{sky}-{sources}.parquet", simulator, sources, sky)


def _steps_in(bank: Path) -> list[str]:
    with TemplateBank.open(bank) as opened:
        return [line for line in opened.summary().diagnosis if " steps " in line]


def _parallax_pull(bank: Path, windows: Path) -> float:
    """The scatter of single stars' parallaxes, over their error bars."""
    truth = pd.read_parquet(windows.with_suffix(".sources")).query("ratio == 0")
    both = fit_sources(windows, bank).merge(truth, on="source_id", suffixes=("", "_true"))
    return rms((both["parallax"] - both["parallax_true"]) / both["parallax_error"])


def skies(cases: tuple[tuple[int, int], ...] = _SKIES) -> None:
    """No sky has a step but those that the instrument lists, so any that is found is false."""
    for sky, sources in cases:
        windows = windows_of(sky, sources)
        (bank := windows.with_suffix(".db")).unlink(missing_ok=True)
        cost = cost_of(*GAIACAL, "calibrate", windows, "--bank", bank)
        found = {"false steps": len(_steps_in(bank)), "pull": _parallax_pull(bank, windows)}
        row = {"sky": sky, "sources": sources} | judged(bank, sky) | found | cost
        show("An untidy sky", [row | {"bank MB": bank.stat().st_size / 1e6}])


def _one_telescope(name: str, *parts: pd.DataFrame) -> Path:
    """Telescopes share little, so one will do, and it needs no pixels."""
    (bank := FOLDER / f"{name}.db").unlink(missing_ok=True)
    for part in parts:
        CalibrationManager(bank).calibrate(part.query("telescope == 1").filter(regex=_NO_PIXELS))
    return bank


def steps(where: tuple[str, ...] = ("ccd_row == 3 and ccd_strip == 5", "telescope == 1")) -> None:
    """A shift of 200 µas on 2017-09-01, in one CCD and in a whole telescope."""
    for number, units in enumerate(where):
        windows = pd.read_parquet(windows_of(0, 300))
        stepped = windows.eval(f"{units} and time > '2017-09-01T00:00Z'")
        windows["reference_position"] += stepped * 200 / GAIA.uas_per_pixel
        bank = _one_telescope(f"step-{number}-{len(units)}", windows)
        print(f"\nA step where {units}:", *_steps_in(bank), sep="\n")


def runs() -> None:
    windows = pd.read_parquet(windows_of(0, 300))
    for count in (1, 6):
        parts = windows.groupby(windows["source_id"].rank(method="dense") % count)
        bank = _one_telescope(f"runs-{count}", *(part for _, part in parts))
        show("300 sources on one telescope", [{"runs": count} | judged(bank, 0)])


SECTIONS = {run.__name__: run for run in (skies, steps, runs)}

if __name__ == "__main__":
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
