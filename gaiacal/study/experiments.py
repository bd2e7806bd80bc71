"""The experiments, and the paper's figures beside ours. Each gives a table."""

from collections.abc import Mapping
from itertools import chain, product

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

PEDESTALS = (0.001, 0.01, 0.1, 0.5, 1.0)
MAX_TERMS = 12
SPLIT_K = 8800.0
TEMPERATURE_ERRORS = (0.0, -0.01, 0.01, -0.05, 0.05)
# The paper's Table 2: the mean and the scatter, in µas, for each of `TEMPERATURE_ERRORS`.
_TABLE_2 = ((3.50, 2.46), (3.20, 2.41), (3.82, 2.53), (1.93, 2.50), (5.00, 2.90))
GRID_K = np.geomspace(3000, 30_000, 20)
BETWEEN_K = np.sqrt(GRID_K[1:] * GRID_K[:-1])


def wavefront_errors(*sets: SignalSet) -> pd.DataFrame:
    """The paper's Table 1: the wavefront errors of each set."""
    rows = []
    for each in sets:
        recipe, sizes = each.recipe, each.rms_nm
        row = {"set": recipe.name, "instances": len(sizes)}
        row |= {"mean_nm": sizes.mean(), "sd_nm": sizes.std()}
        row |= {"paper_mean_nm": recipe.mean_rms_nm, "paper_sd_nm": recipe.scatter_rms_nm}
        rows.append(row | {"median_temperature": np.median(each.temperatures)})
    return pd.DataFrame(rows)


def terms_and_pedestal(signals: SignalSet, kind: str) -> pd.DataFrame:
    values, slopes = values_and_slopes(signals.wide[:, 0])

    def rows(choice: tuple[str, float]) -> list[dict[str, object]]:
        reading, pedestal = choice
        basis, found = paper_basis(signals, kind, reading, pedestal, MAX_TERMS), []
        case = {"set": signals.recipe.name, "basis": kind, "reading": reading, "pedestal": pedestal}
        for terms in range(1, MAX_TERMS + 1):
            templates = fitted(basis.truncated(terms), values)
            own = rms(bias_uas(values, slopes, templates, 1 / basis.weight.factors))
            row = case | {"terms": terms, **figures(values, slopes, templates)}
            found.append(row | {"own_weight_rms_uas": own})
        return found

    return pd.DataFrame(chain(*parallel_map(rows, product(READINGS, PEDESTALS))))


def temperature_split(large: SignalSet) -> pd.DataFrame:
    values, slopes = values_and_slopes(large.wide[:, 0])
    cool, rows = large.temperatures < SPLIT_K, []
    for reading in READINGS:
        templates = fitted(paper_basis(large, "tuned", reading), values)
        for side, chosen in (("below 8800 K", cool), ("above 8800 K", ~cool)):
            if chosen.any():
                found = figures(values[chosen], slopes[chosen], templates[chosen])
                rows.append({"reading": reading, "side": side, "instances": chosen.sum(), **found})
    return pd.DataFrame(rows)


def temperature_errors(large: SignalSet) -> pd.DataFrame:
    """The paper's Table 2: templates of the nominal temperature, on stars of another."""
    values, slopes = values_and_slopes(large.wide)
    paper = dict(zip(TEMPERATURE_ERRORS, _TABLE_2, strict=True))
    rows = []
    for reading in READINGS:
        templates = fitted(paper_basis(large, "tuned", reading), values[:, 0])
        biases = bias_uas(values, slopes, templates[:, None])
        for place, error in enumerate(large.errors):
            change = biases[:, place] - biases[:, 0]
            row = {"reading": reading, "temperature_error_percent": 100 * error}
            row |= figures(values[:, place], slopes[:, place], templates)
            row |= {"change_mean_uas": change.mean(), "change_sd_uas": change.std()}
            rows.append(row | {"paper_mean_uas": paper[error][0], "paper_sd_uas": paper[error][1]})
    return pd.DataFrame(rows)


def spectral_sensitivity(large: SignalSet, on_grid: Array) -> pd.DataFrame:
    """The tuned basis' errors at each of `GRID_K`. `on_grid` is [wavefront, temperature, x]."""
    values, slopes = values_and_slopes(on_grid)
    rows = []
    for reading in READINGS:
        templates = fitted(paper_basis(large, "tuned", reading), values)
        biases = bias_uas(values, slopes, templates)
        for n, kelvin in enumerate(GRID_K):
            first = {f"instance_{k + 1}_uas": bias for k, bias in enumerate(biases[:4, n])}
            found = figures(values[:, n], slopes[:, n], templates[:, n])
            rows.append({"reading": reading, "temperature": kelvin, **found, **first})
    return pd.DataFrame(rows)


def learned_basis(on_grid: Array, between: Array) -> pd.DataFrame:
    """The errors at `BETWEEN_K` of a basis that is learned for each wavefront at `GRID_K`."""
    values, slopes = values_and_slopes(between)
    bases = [Basis.learned([Signal(X, row) for row in signals[:, INNER]], 8) for signals in on_grid]
    rows = []
    for terms in range(1, 9):
        pairs = zip(bases, values, strict=True)
        templates = np.array([fitted(basis.truncated(terms), own) for basis, own in pairs])
        signal, slope, template = (each.reshape(-1, len(X)) for each in (values, slopes, templates))
        rows.append({"terms": terms, **figures(signal, slope, template, located=len(signal))})
    return pd.DataFrame(rows)


def unstated_choices(count: int, seed: int) -> pd.DataFrame:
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
    rows = []
    for (name, signals), reading in product(variants.items(), READINGS):
        values, slopes = values_and_slopes(signals.wide[:, 0])
        basis = paper_basis(signals, "ideal", reading)
        templates = fitted(basis, values)
        row: dict[str, object] = {"choice": name, "reading": reading}
        variances = {"photon": None, "own_weight": 1 / basis.weight.factors, "uniform": 1 + 0 * X}
        for kind, variance in variances.items():
            row[f"{kind}_rms_uas"] = rms(bias_uas(values, slopes, templates, variance))
        rows.append(row | {"located_rms_uas": rms(located_uas(values, templates))})
    return pd.DataFrame(rows)


def budgets() -> pd.DataFrame:
    return pd.DataFrame(
        {"precision_uas": uas, **calibration_budget(uas)._asdict()} for uas in (10, 3, 1, 0.3)
    )


def compare(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Our figures beside the paper's, at six terms and a pedestal of 0.5, for each reading."""
    fits = tables["fits"].query(f"terms == {judging.TERMS} and pedestal == {judging.PEDESTAL}")
    small, ideal, tuned = (
        fits[(fits["set"] == name) & (fits["basis"] == kind)]
        for name, kind in (("SAS", "ideal"), ("LAS", "ideal"), ("LAS", "tuned"))
    )
    warmer = tables["temperature_errors"].query("temperature_error_percent == 5")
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
    )
    rows = [
        {"figure": figure, "paper": paper} | dict(zip(table["reading"], table[column], strict=True))
        for figure, paper, table, column in entries
    ]
    learned = tables["learned"].set_index("terms").loc[judging.TERMS]
    for name, column in (("Eq. 5", "eq5_rms_uas"), ("located", "located_rms_uas")):
        figure = f"LAS, learned basis: {name} RMS (µas)"
        rows.append({"figure": figure, "paper": "", READINGS[0]: learned[column]})
    return pd.DataFrame(rows)
