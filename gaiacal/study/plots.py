"""The study's figures."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gaiacal.plotting import PALETTE
from gaiacal.study.experiments import SPLIT_K
from gaiacal.study.judging import bias_uas, fitted, ideal_parent, paper_basis
from gaiacal.study.sets import SignalSet, values_and_slopes
from gaiacal.templates.basis import READINGS

_PAPER = {"color": "0.75", "alpha": 0.6, "linewidth": 0}


def _panels(rows: int, columns: int, title: str, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4 * columns, 3 * rows + 0.4), dpi=90, layout="constrained")
    figure.suptitle(title)
    panels = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in panels.flat:
        axes.set_prop_cycle(color=PALETTE)
        axes.grid(alpha=0.25)
    return figure, panels


def figures(
    tables: Mapping[str, pd.DataFrame], small: SignalSet, large: SignalSet
) -> Iterator[tuple[str, Figure]]:
    yield "sets", _sets(small, large)
    for reading in READINGS:
        yield f"fits_{reading}", _fits(tables["fits"].query("reading == @reading"), reading)
    yield "spectral", _spectral(tables, large)


def _sets(small: SignalSet, large: SignalSet) -> Figure:
    figure, panels = _panels(1, 3, "The two simulated sets, and their parent functions")
    errors, temperatures, parents = panels.flat
    for signals, style in ((small, "--"), (large, "-")):
        options = {"histtype": "step", "linestyle": style, "label": signals.recipe.name}
        errors.hist(signals.rms_nm, np.linspace(0, 250, 40), **options)
        temperatures.hist(signals.temperatures, np.linspace(3000, 30_000, 40), **options)
    errors.set(xlabel="RMS wavefront error (nm)", ylabel="instances")
    temperatures.set(xlabel="temperature (K)", ylabel="instances")
    ideal_parent().plot(parents, "ideal")
    large.mean.symmetrised().plot(parents, "tuned to LAS").set_xlim(-6.5, 6.5)
    for axes in (errors, parents):
        axes.legend()
    return figure


def _fits(fits: pd.DataFrame, reading: str) -> Figure:
    title = f'Simulated fits with the weight read as "{reading}"; grey is the paper\'s 1–3 µas'
    figure, panels = _panels(4, 3, title, sharex=True, sharey="row")
    labels = {
        "discrepancy_mean_percent": "fit discrepancy (% of the peak)",
        "eq5_mean_uas": "|mean| of Eq. 5 (µas)",
        "eq5_rms_uas": "RMS of Eq. 5 (µas)",
        "located_rms_uas": "RMS error of locate (µas)",
    }
    cases = fits.groupby(["set", "basis"], sort=False)
    for column, ((name, kind), own) in zip(panels.T, cases, strict=True):
        column[0].set_title(f"{name}, {kind} basis")
        for axes, (quantity, label) in zip(column, labels.items(), strict=True):
            for pedestal, curve in own.groupby("pedestal"):
                axes.semilogy(curve["terms"], abs(curve[quantity]), ".-", label=f"p = {pedestal:g}")
            axes.set(xlabel="terms", ylabel=label)
            axes.label_outer()
        column[2].axhspan(1, 3, **_PAPER)
    panels[0, 0].legend()
    return figure


def _spectral(tables: Mapping[str, pd.DataFrame], large: SignalSet) -> Figure:
    title = 'Spectral sensitivity of simulated LAS signals (weight read as "multiply")'
    figure, panels = _panels(2, 3, title)
    split, instances, collective, one, five, learned = panels.flat
    values, slopes = values_and_slopes(large.wide)
    templates = fitted(paper_basis(large, "tuned", READINGS[0]), values[:, :1])
    biases, cool = bias_uas(values, slopes, templates), large.temperatures < SPLIT_K
    edges = np.linspace(-1, 1, 41) * np.quantile(np.abs(biases), 0.97)
    for chosen, side in ((cool, "below"), (~cool, "above")):
        split.hist(biases[chosen, 0], edges, histtype="step", label=f"{side} 8,800 K")
    split.set(title="Tuned basis, six terms", xlabel="Eq. 5 (µas)", ylabel="instances")
    split.locator_params(axis="x", nbins=5)
    for axes, places in ((one, (1, 2)), (five, (3, 4))):
        changes = biases[:, places] - biases[:, :1]
        edges = np.linspace(-1, 1, 41) * np.quantile(np.abs(changes), 0.97)
        labels = [f"{large.errors[n]:+.0%}" for n in places]
        axes.hist(changes, edges, histtype="step", label=labels)
        axes.set(title="Temperature error", xlabel="change in Eq. 5 (µas)", ylabel="instances")

    table = tables["spectral"].query(f"reading == {READINGS[0]!r}").set_index("temperature")
    instances.semilogx(table.filter(like="instance_"))
    names = {
        "eq5_mean_uas": "Eq. 5, mean",
        "eq5_rms_uas": "Eq. 5, RMS",
        "located_rms_uas": "locate, RMS",
    }
    collective.semilogx(table[list(names)], label=list(names.values()))
    for axes, title in ((instances, "The first four wavefronts"), (collective, "All wavefronts")):
        axes.set(title=title, xlabel="temperature (K)", ylabel="error (µas)")
        axes.set_xticks([3000, 10_000, 30_000], ["3,000", "10,000", "30,000"])
        axes.set_xticks([], minor=True)
    table = tables["learned"].set_index("terms")
    learned.semilogy(table[["eq5_rms_uas", "located_rms_uas"]], ".-", label=["Eq. 5", "locate"])
    learned.axhspan(1, 3, label="the paper", **_PAPER)
    learned.set_title("Learned basis, unseen temperatures")
    learned.set(xlabel="terms", ylabel="RMS error (µas)")
    for axes in (split, collective, one, five, learned):
        axes.legend(fontsize="small")
    return figure
