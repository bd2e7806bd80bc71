"""The figures of docs/doubles.md, all simulated:  python scripts/doubles.py [FIGURE]"""

import sys
from itertools import product

import attrs
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gaiacal import Flag, Signal, TemplateBank
from gaiacal.arrays import rms
from gaiacal.instrument.spectrum import electrons
from gaiacal.simulation import Detector, Population, Simulator
from rig import GAIA, calibrated, one_unit, show

KELVIN, SKY, READ_NOISE, LENGTH = 5800.0, 25.0, 4.5, 12
G15 = float(electrons(np.array(15.0), GAIA.ccds[0].exposure_s))
SEPARATIONS, RATIOS = (0.5, 0.8, 1.2, 1.6, 2.0, 2.7, 3.5, 4.5), (0.01, 0.02, 0.05, 0.15, 0.3, 0.6)
SAMPLES = [f"s{k}" for k in range(LENGTH)]


def pairs(
    profile: Signal, separation: np.ndarray, ratio: np.ndarray, seed: int = 0
) -> pd.DataFrame:
    """Windows of a G 15 star and its companion, with the photon limit of each position."""
    rng, count = np.random.default_rng(seed), len(ratio)
    first = 5.5 + rng.uniform(-0.5, 0.5, count)
    second = first + separation * rng.choice([-1, 1], count)
    offsets = np.arange(LENGTH) - np.array([first, second])[..., None]
    flux = G15 * np.array([np.ones(count), ratio])[..., None]
    expected = SKY + (flux * profile(offsets)).sum(axis=0)
    slopes = flux * (profile(offsets + 1e-3) - profile(offsets - 1e-3)) / 2e-3
    design = np.concatenate([slopes, profile(offsets)])
    fisher = np.einsum("iwk,jwk->wij", design, design / (expected + READ_NOISE**2))
    limits = np.sqrt(np.linalg.inv(fisher).diagonal(axis1=1, axis2=2))
    samples = rng.poisson(expected) + rng.normal(0, READ_NOISE, expected.shape)
    return pd.DataFrame(samples, columns=SAMPLES).assign(
        telescope=1,
        ccd_row=4,
        ccd_strip=5,
        temperature=KELVIN,
        background=SKY,
        read_noise=READ_NOISE,
        true_position=first,
        true_second=second,
        limit=limits[:, 0],
        second_limit=limits[:, 1],
    )


def score_pairs(bank: TemplateBank, separation: np.ndarray, ratio: np.ndarray) -> dict[str, float]:
    found = bank.locate(
        pairs(bank.template(1, 4, 5, temperature=KELVIN).signal, separation, ratio), refit=True
    )
    first, second = found.position - found.true_position, found.second_position - found.true_second
    double = found.flag & Flag.DOUBLE > 0
    within = (first.abs() < 3 * found.position_error) & (
        second.abs() < 3 * found.second_position_error
    )
    return {
        "parted": double.mean(),
        "both within 3σ": within.mean(),
        "primary / limit": rms((first / found.limit)[double]) if double.any() else np.nan,
        "companion / limit": rms((second / found.second_limit)[double]) if double.any() else np.nan,
        "limit (px)": found.second_limit.median(),
    }


def typical_pairs(bank: TemplateBank, count: int = 20_000) -> dict[str, float]:
    rng = np.random.default_rng(1)
    return score_pairs(bank, rng.uniform(1.2, 3.5, count), 0.05 * 12 ** rng.random(count))


def cosmic_rays(bank: TemplateBank, simulator: Simulator, count: int = 20_000) -> dict[str, float]:
    rng = np.random.default_rng(2)
    windows = attrs.evolve(simulator, population=Population((13, 16))).windows(count, 2)
    hit = np.arange(LENGTH) == rng.integers(0, LENGTH, (count, 1))
    windows[SAMPLES] += hit * rng.uniform(1500, 8000, (count, 1))
    shares = {}
    for name, refit in (("within 3σ", True), ("without refit", False)):
        found = bank.locate(windows, refit=refit)
        shares[name] = (
            (found.position - found.true_position).abs() < 3 * found.position_error
        ).mean()
    return shares


def changed_singles(bank: TemplateBank, simulator: Simulator, count: int = 200_000) -> float:
    windows = simulator.windows(count, 3)
    before, after = bank.locate(windows), bank.locate(windows, refit=True)
    moved = before.position.fillna(0) != after.position.fillna(0)
    return float((moved | (before.flag != after.flag)).mean())


def draw_map(bank: TemplateBank, path: str) -> None:
    cells = pd.DataFrame(
        score_pairs(bank, np.full(2000, separation), np.full(2000, ratio))
        for ratio, separation in product(RATIOS, SEPARATIONS)
    )
    cells["companion / limit"] = cells["companion / limit"].where(cells["parted"] > 0.5)
    figure = Figure(figsize=(13, 3.6), layout="constrained")
    panels = (
        ("parted", "Share flagged DOUBLE", (0, 1), "{:.2f}"),
        ("companion / limit", "Companion's RMS error over the photon limit", (0.8, 3), "{:.2f}"),
        ("limit (px)", "Companion's photon limit, px", (0, 0.6), "{:.2g}"),
    )
    for axes, (name, title, (low, high), form) in zip(figure.subplots(1, 3), panels, strict=True):
        values = cells[name].to_numpy().reshape(len(RATIOS), -1)
        axes.imshow(values, origin="lower", cmap="Blues", vmin=low, vmax=high, aspect="auto")
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if value > (low + high) / 2 else "black"
            text = form.format(value) if np.isfinite(value) else "–"
            axes.text(column, row, text, ha="center", va="center", color=colour, size=8)
        axes.set_xticks(range(len(SEPARATIONS)), SEPARATIONS)
        axes.set_yticks(range(len(RATIOS)), RATIOS)
        axes.set(title=title, xlabel="separation, px", ylabel="flux ratio")
    figure.savefig(path, dpi=90)


def main() -> None:
    stars = Population((13, 20))
    linear, flight = (
        one_unit(population=stars),
        one_unit(population=stars, detector=Detector.flight()),
    )
    for name, simulator in (("linear", linear), ("flight", flight)):
        with calibrated(simulator.windows(10**6)) as bank:
            changed = {"clean singles changed": changed_singles(bank, simulator)}
            show(f"Cosmic rays, {name} detector", [cosmic_rays(bank, simulator) | changed])
            if simulator is linear:
                show("Pairs at G 15", [typical_pairs(bank)])
                draw_map(bank, sys.argv[1] if sys.argv[1:] else "docs/figures/doubles.png")


if __name__ == "__main__":
    main()
