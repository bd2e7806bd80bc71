"""The figures of docs/companions.md:  python scripts/companions.py [WINDOWS BANK SOURCES]

By default it makes an untidy download of 300 sources, and calibrates it. `SOURCES` is a table
of the truth: `source_id`, `parallax`, `g`, and any companion's flux `ratio`, `east` and `north`.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from gaiacal import CalibrationManager, TemplateBank, fit_sources
from gaiacal.arrays import rms
from gaiacal.dr4.companions.pair import SEPARATIONS
from mission import windows_of
from rig import show


def with_companions(
    windows: pd.DataFrame, bank: TemplateBank, east: object, north: object, contrast: object
) -> pd.DataFrame:
    """The sums across scan of these windows, with a companion's light and its photon noise added.

    The place in mas and the contrast in magnitudes are each one value, or one for each window.
    """
    windows = windows.filter(regex=r"^(?!al\d+_ac)")
    angle, samples = np.radians(windows["scan_pos_angle"]), windows.filter(regex=r"^s\d")
    apart = (east * np.sin(angle) + north * np.cos(angle)) / windows["al_step_mas"]
    with warnings.catch_warnings(action="ignore"):  # of the few that have no measured colour
        stars = bank.locate(windows)
        light = bank.predict(windows, stars.position + apart, stars.flux * 10 ** (-0.4 * contrast))
    added = np.random.default_rng(0).poisson(np.nan_to_num(light).clip(0))
    return windows.assign(**samples + added)


def judged(found: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    both = found.merge(truth, on="source_id", suffixes=("", "_true"))
    wanted = {"east_mas": both["east"], "north_mas": both["north"]}
    wanted |= {"contrast_mag": -2.5 * np.log10(both["ratio"].clip(1e-9))}
    pulls = [(both[name] - value) / both[f"{name}_error"] for name, value in wanted.items()]
    return both.assign(
        apart=np.hypot(both["east"], both["north"]),
        right=(np.abs(pulls) < 3.5).all(axis=0),
        pull=(both["parallax"] - both["parallax_true"]) / both["parallax_error"],
    )


def found_at_the_limits(windows: Path, bank: Path, single: pd.DataFrame) -> list[dict[str, float]]:
    """Each source gets a companion at its own stated limit, at a random position angle."""
    table, rows = pd.read_parquet(windows), []
    table = table[table["source_id"].isin(single["source_id"])]
    for mas in SEPARATIONS:
        angle = np.random.default_rng(mas).uniform(0, 2 * np.pi, len(single))
        own = single.assign(angle=angle).set_index("source_id").loc[table["source_id"]]
        place = mas * np.sin(own["angle"].to_numpy()), mas * np.cos(own["angle"].to_numpy())
        with TemplateBank.open(bank) as opened:
            pairs = with_companions(table, opened, *place, own[f"limit_{mas}mas_mag"].to_numpy())
        found = fit_sources(pairs, bank)["has_companion"].mean()
        rows.append({"mas": mas, "sources": len(single), "found": found})
    return rows


def main(windows: Path, bank: Path, truth: pd.DataFrame) -> None:
    start = time.perf_counter()
    stars = judged(fit_sources(windows, bank), truth)
    print(f"{len(stars)} sources took {time.perf_counter() - start:.0f} s.")
    single, pairs = stars.query("ratio == 0"), stars.query("ratio > 0")
    near, wide = pairs.query("g < 16 and 25 <= apart <= 400"), pairs.query("apart > 60")
    counts = {
        "single": len(single),
        "false": single["has_companion"].sum(),
        "pairs of 25–400 mas": len(near),
        "found": near["has_companion"].sum(),
        "beyond 60 mas": len(wide),
        "within 3.5σ": wide["right"].sum(),
        "parallax pull": rms(wide["pull"].dropna()),
    }
    show("Sources", [counts])
    magnitudes = pd.cut(single["g"], [0, 13.4, 16, 21])
    print(
        single.filter(like="limit_")
        .groupby(magnitudes, observed=True)
        .median()
        .round(1)
        .to_string()
    )
    chosen = single.query("13.4 < g < 16 and not has_companion")[:80]
    show("Companions at the stated limit", found_at_the_limits(windows, bank, chosen))


if __name__ == "__main__":
    if sys.argv[1:]:
        main(Path(sys.argv[1]), Path(sys.argv[2]), pd.read_csv(sys.argv[3]))
    else:
        download = windows_of(0, 300)
        if not (calibrated := download.with_suffix(".db")).exists():
            CalibrationManager(calibrated).calibrate(download)
        main(download, calibrated, pd.read_parquet(download.with_suffix(".sources")))
