"""The manual's pictures, all simulated: python scripts/figures.py

The focal plane and the course are from what scripts/mission.py left in its folder.
"""

import contextlib
import re
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import bright
import mission
from gaiacal import TemplateBank
from gaiacal.monitoring.report.content import telescope_courses
from rig import GAIA, GAIACAL, calibrated, one_unit

FOLDER = Path(__file__).parents[1] / "docs" / "figures"
PAGE = FOLDER.parent / "by-hand.md"
ALONG = "offset along scan (pixels)"


def new(columns: int = 1, height: float = 3.2) -> tuple[Figure, np.ndarray]:
    figure = Figure((7.5, height), layout="constrained")
    return figure, figure.subplots(1, columns, squeeze=False)[0]


def one_dimension() -> None:
    simulator = one_unit()
    with calibrated(simulator.windows(20_000)) as bank:
        figure, (axes,) = new()
        star = bank.locate(window := simulator.windows(1, 3)).iloc[0]
        template, x = bank.template(1, 4, 5, star.temperature), np.linspace(-6, 6, 200)
        samples = (window.filter(regex=r"^s\d").iloc[0] - star.background) / star.flux
        axes.plot(x, template.signal(x), label="signal")
        axes.plot(x, template(x), "k--", lw=1, label="six-term template")
        axes.plot(star.window_start + np.arange(12) - star.position, samples, "o", label="samples")
        save(figure, "window", xlabel=ALONG, ylabel="share of the flux")
        figure, (axes,) = new()
        for kelvin, colour in ((15_000, "#0072B2"), (5000, "#009E73"), (2500, "#D55E00")):
            axes.plot(x, bank.template(1, 4, 5, kelvin).signal(x), colour, label=f"{kelvin:,} K")
        save(figure, "colours", xlabel=ALONG, ylabel="share of the flux")


def two_dimensions() -> None:
    windows = bright.download(Path(tempfile.mkdtemp()) / "w.parquet", 40, 20, 0).query(
        "ccd_strip == 5"
    )
    with calibrated(windows) as bank:
        window = windows[windows.ac_rate.abs() > 0.5][:1]
        star = bank.locate(window)
        light = bank.predict(window, star.position, star.flux, ac_offset=star.ac_offset)[0]
    pixels = window.filter(regex=bright.PIXELS).to_numpy().reshape(18, 12)
    pulls = (pixels - light - window.background.item() / 12) / np.sqrt(np.abs(light) + 21)
    figure, (left, right) = new(2, 2.6)
    figure.colorbar(
        left.imshow(pixels.T.clip(10), norm=LogNorm(), origin="lower"), label="electrons"
    )
    figure.colorbar(
        right.imshow(pulls.T, "RdBu", vmin=-5, vmax=5, origin="lower"), label="residual (σ)"
    )
    save(figure, "bright", xlabel="along scan (pixels)", ylabel="across scan")


def whole_mission() -> None:
    with TemplateBank.open(mission.FOLDER / "untidy-0-300.db") as bank:
        widths = np.full(GAIA.shape, np.nan)
        for index in bank.snapshot.newest_intervals:
            widths.flat[index] = bank.model(*GAIA.units[index]).signals.family.fwhm
        course = next(telescope_courses(bank.snapshot))
    figure, both = new(2)
    for number, axes in enumerate(both):
        style = {
            "vmin": np.nanmin(widths),
            "vmax": np.nanmax(widths),
            "extent": (0.5, 9.5, 7.5, 0.5),
        }
        shown = axes.imshow(widths[number], **style)
        axes.set(title=f"Telescope {number + 1}", xticks=range(1, 10))
    figure.colorbar(shown, ax=both, label="FWHM (pixels)", shrink=0.8)
    save(figure, "focal-plane", xlabel="strip (along scan)", ylabel="row")
    figure, (axes,) = new()
    dates, (low, middle, high) = pd.to_datetime(course["day"], unit="D"), course["width"]
    axes.plot(dates, middle, label="median unit")
    axes.fill_between(dates, low, high, alpha=0.2, label="middle 80%")
    events = pd.to_datetime([event["x"] for event in course["events"]], unit="D")
    axes.vlines(events, min(low), max(high), "k", "--", lw=0.8, label="events")
    save(figure, "course", ylabel="change in FWHM (%)")


def by_hand() -> None:
    """The pictures that the code of docs/by-hand.md draws."""
    blocks = re.findall(
        r"```python\n(.*?)```\n\n!\[.*?figures/(.*?)\.png", PAGE.read_text("utf-8"), re.S
    )
    names = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for code, name in blocks:
            exec(code, names)
            pictures = []
            for number in plt.get_fignums():
                (figure := plt.figure(number)).set_size_inches(5.5, 3.2)
                figure.canvas.draw()
                pictures.append(np.asarray(figure.canvas.buffer_rgba()))
            plt.imsave(FOLDER / f"{name}.png", np.hstack(pictures))
            plt.close("all")


def report() -> None:
    """The first screen of the demo's report, and its companion. It needs Chromium."""
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        subprocess.run([*GAIACAL, "demo", "--out", "demo"], cwd=folder, check=True)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1280, "height": 900})
        page.set_content(Path(folder, "demo", "report.html").read_text())
        shutil.copy(Path(folder, "demo", "dr4", "companion.png"), FOLDER)
        page.screenshot(path=FOLDER / "report.png")


def save(figure: Figure, name: str, **labels: str) -> None:
    for axes in (each for each in figure.axes if each.get_label() != "<colorbar>"):
        axes.set(**labels)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(frameon=False)
    figure.savefig(FOLDER / f"{name}.png", dpi=110)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    one_dimension()
    two_dimensions()
    whole_mission()
    by_hand()
    report()
