"""The experiments, and the paper's figures beside ours. Each yields the rows of a table."""

from collections.abc import Iterator, Mapping
from itertools import chain, product, starmap
from typing import TypeAlias

import attrs
import numpy as np
import pandas as pd

from gaiacal.arrays import Array, rms
from gaiacal.profiles.sampling import resample
from gaiacal.profiles.signal import Signal
from gaiacal.study import judging
from gaiacal.study.budget import calibration_budget
from gaiacal.study.judging import bias_uas, figures, fitted, located_uas, paper_basis
from gaiacal.study.sets import INNER, MIXES, SAS, WIDE_X, SignalSet, X, values_and_slopes
from gaiacal.templates.basis import READINGS, Basis
from gaiacal.threads import parallel_map

Rows: TypeAlias = Iterator[dict[str, object]]

PEDESTALS = (0.001, 0.01, 0.1, 0.5, 1.0)
MAX_TERMS = 12
SPLIT_K = 8800.0
TEMPERATURE_ERRORS = (0.0, -0.01, 0.01, -0.05, 0.05)
# The paper's Table 2: the mean and the scatter, in µas, for each of `TEMPERATURE_ERRORS`.
_TABLE_2 = ((3.50, 2.46), (3.20, 2.41), (3.82, 2.53), (1.93, 2.50), (5.00, 2.90))
GRID_K = np.geomspace(3000, 30_000, 20)
BETWEEN_K = np.sqrt(GRID_K[1:] * GRID_K[:-1])


def wavefront_errors(*sets: SignalSet) -> Rows:
    """The paper's Table 1: the wavefront errors of each set."""
    for each in sets:
        recipe, sizes = each.recipe, each.rms_nm
        row = {"set": recipe.name, "instances": len(sizes)}
        row |= {"mean_nm": sizes.mean(), "sd_nm": sizes.std()}
        row |= {"paper_mean_nm": recipe.mean_rms_nm, "paper_sd_nm": recipe.scatter_rms_nm}
        yield row | {"median_temperature": np.median(each.temperatures)}


def terms_and_pedestal(signals: SignalSet, kind: str) -> Rows:
    values, slopes = values_and_slopes(signals.wide[:, 0])

    def rows(reading: str, pedestal: float) -> Rows:
        basis = paper_basis(signals, kind, reading, pedestal, MAX_TERMS)
        case = {"set": signals.recipe.name, "basis": kind, "reading": reading, "pedestal": pedestal}
        for terms in range(1, MAX_TERMS + 1):
            templates = fitted(basis.truncated(terms), values)
            own = rms(bias_uas(values, slopes, templates, 1 / basis.weight.factors))
            row = case | {"terms": terms, **figures(values, slopes, templates)}
            yield row | {"own_weight_rms_uas": own}

    cases = starmap(rows, product(READINGS, PEDESTALS))
    yield from chain(*parallel_map(list, cases))  # each case runs as its thread lists it


def temperature_split(large: SignalSet) -> Rows:
    values, slopes = values_and_slopes(large.wide[:, 0])
    cool = large.temperatures < SPLIT_K
    for reading in READINGS:
        templates = fitted(paper_basis(large, "tuned", reading), values)
        for side, chosen in (("below 8800 K", cool), ("above 8800 K", ~cool)):
            if chosen.any():
                found = figures(values[chosen], slopes[chosen], templates[chosen])
                yield {"reading": reading, "side": side, "instances": chosen.sum(), **found}


def temperature_errors(large: SignalSet) -> Rows:
    """The paper's Table 2: templates of the nominal temperature, on stars of another."""
    values, slopes = values_and_slopes(large.wide)
    for reading in READINGS:
        templates = fitted(paper_basis(large, "tuned", reading), values[:, 0])
        biases = bias_uas(values, slopes, templates[:, None])
        for place, error in enumerate(large.errors):
            change = biases[:, place] - biases[:, 0]
            row = {"reading": reading, "temperature_error_percent": 100 * error}
            row |= figures(values[:, place], slopes[:, place], templates)
            row |= {"change_mean_uas": change.mean(), "change_sd_uas": change.std()}
            yield row | {"paper_mean_uas": _TABLE_2[place][0], "paper_sd_uas": _TABLE_2[place][1]}


def spectral_sensitivity(large: SignalSet, on_grid: Array) -> Rows:
    """The tuned basis' errors at each of `GRID_K`. `on_grid` is [wavefront, temperature, x]."""
    values, slopes = values_and_slopes(on_grid)
    for reading in READINGS:
        templates = fitted(paper_basis(large, "tuned", reading), values)
        biases = bias_uas(values, slopes, templates)
        for n, kelvin in enumerate(GRID_K):
            first = {f"instance_{k + 1}_uas": bias for k, bias in enumerate(biases[:4, n])}
            found = figures(values[:, n], slopes[:, n], templates[:, n])
            yield {"reading": reading, "temperature": kelvin, **found, **first}


def learned_basis(on_grid: Array, between: Array) -> Rows:
    """The errors at `BETWEEN_K` of a basis that is learned for each wavefront at `GRID_K`."""
    values, slopes = values_and_slopes(between)
    bases = [Basis.learned([Signal(X, row) for row in signals[:, INNER]], 8) for signals in on_grid]
    for terms in range(1, 9):
        pairs = zip(bases, values, strict=True)
        templates = np.array([fitted(basis.truncated(terms), own) for basis, own in pairs])
        signal, slope, template = (each.reshape(-1, len(X)) for each in (values, slopes, templates))
        yield {"terms": terms, **figures(signal, slope, template, located=len(signal))}


def unstated_choices(count: int, seed: int) -> Rows:
    """The errors of SAS at six ideal terms, with one of the paper's unstated choices changed."""
    default = SignalSet.draw(SAS, count, seed)
    centroids = default.wide[:, 0, INNER] @ X / default.wide[:, 0, INNER].sum(axis=1)
    peaks = WIDE_X[default.wide[:, 0].argmax(axis=1)]
    variants = {"as in the study": default}
    recipes = {f"Zernike mix: {mix}": attrs.evolve(SAS, mix=mix) for mix in list(MIXES)[1:]}
    recipes["tilt over the pupil kept"] = attrs.evolve(SAS, keep_tilt=True)
    variants |= {name: SignalSet.draw(recipe, count, seed) for name, recipe in recipes.items()}
    for name, centres in (("centred on the centroid", centroids), ("centred on the peak", peaks)):
        pairs = zip(default.wide, centres, strict=True)
        moved = [resample(WIDE_X, row, WIDE_X + centre) for row, centre in pairs]
        variants[name] = attrs.evolve(default, wide=np.array(moved))
    for (name, signals), reading in product(variants.items(), READINGS):
        values, slopes = values_and_slopes(signals.wide[:, 0])
        basis = paper_basis(signals, "ideal", reading)
        templates = fitted(basis, values)
        row: dict[str, object] = {"choice": name, "reading": reading}
        variances = {"photon": None, "own_weight": 1 / basis.weight.factors, "uniform": 1 + 0 * X}
        for kind, variance in variances.items():
            row[f"{kind}_rms_uas"] = rms(bias_uas(values, slopes, templates, variance))
        yield row | {"located_rms_uas": rms(located_uas(values, templates))}


def budgets() -> Rows:
    for uas in (10, 3, 1, 0.3):
        yield {"precision_uas": uas, **calibration_budget(uas)._asdict()}


def compare(tables: Mapping[str, pd.DataFrame]) -> Rows:
    """Our figures beside the paper's, at six terms and a pedestal of 0.5, for each reading."""
    fits = tables["fits"].query(f"terms == {judging.TERMS} and pedestal == {judging.PEDESTAL}")
    small, ideal, tuned = (
        fits[(fits["set"] == name) & (fits["basis"] == kind)]
        for name, kind in (("SAS", "ideal"), ("LAS", "ideal"), ("LAS", "tuned"))
    )
    warmer = tables["temperature_errors"].query("temperature_error_percent == 5")
    learned = tables["learned"].query(f"terms == {judging.TERMS}").assign(reading=READINGS[0])
    entries = (
        ("SAS, ideal basis: fit discrepancy (%)", "a few 0.1", small, "discrepancy_mean_percent"),
        ("SAS, ideal basis: Eq. 5 RMS (µas)", "1 to 3", small, "eq5_rms_uas"),
        ("SAS, ideal basis: located RMS (µas)", "", small, "located_rms_uas"),
        ("LAS, ideal basis: Eq. 5 RMS (µas)", "larger than SAS", ideal, "eq5_rms_uas"),
        ("LAS, ideal basis: located RMS (µas)", "", ideal, "located_rms_uas"),
        ("LAS, tuned basis: fit discrepancy (%)", "below 0.5", tuned, "discrepancy_mean_percent"),
        ("LAS, tuned basis: Eq. 5 RMS (µas)", "below 2", tuned, "eq5_rms_uas"),
        ("LAS, tuned basis: located RMS (µas)", "", tuned, "located_rms_uas"),
        ("Temperature +5%: mean change (µas)", "1.5", warmer, "change_mean_uas"),
        ("Temperature +5%: scatter of the change (µas)", "about 1.5", warmer, "change_sd_uas"),
        ("LAS, learned basis: Eq. 5 RMS (µas)", "", learned, "eq5_rms_uas"),
        ("LAS, learned basis: located RMS (µas)", "", learned, "located_rms_uas"),
    )
    for figure, paper, table, column in entries:
        yield {"figure": figure, "paper": paper, **table.set_index("reading")[column]}
