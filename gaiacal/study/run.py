"""The whole study."""

from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from gaiacal.plotting import save
from gaiacal.study import experiments, plots
from gaiacal.study.sets import LAS, SAS, SignalSet, profiles
from gaiacal.tables.passes.inputs import Progress
from gaiacal.tables.writing import write_table

_SUBSET = 500  # wavefronts that are followed through all temperatures


def run_study(out: Path, instances: int, seed: int, progress: Progress) -> dict[str, pd.DataFrame]:
    """Write each table as CSV and each figure as PNG into `out`, and return the tables."""
    # This comes first, to fail early if `out` is unusable.
    write_table(pd.DataFrame(experiments.budgets()), out / "budget.csv")
    tables: dict[str, pd.DataFrame] = {}
    with threadpool_limits(1):
        progress("Drawing the signals", 0, None)
        small = SignalSet.draw(SAS, instances, seed)
        large = SignalSet.draw(LAS, instances, seed, experiments.TEMPERATURE_ERRORS)
        kelvin = np.concatenate([experiments.GRID_K, experiments.BETWEEN_K])
        followed = profiles(large.wavefronts[:_SUBSET], lambda _: kelvin)
        on_grid, between = np.split(followed, [len(experiments.GRID_K)], axis=1)
        runs = ((small, "ideal"), (large, "ideal"), (large, "tuned"))
        pending = {  # each runs only when its rows are read
            "fits": chain(*(experiments.terms_and_pedestal(*run) for run in runs)),
            "wavefront_errors": experiments.wavefront_errors(small, large),
            "temperature_split": experiments.temperature_split(large),
            "temperature_errors": experiments.temperature_errors(large),
            "spectral": experiments.spectral_sensitivity(large, on_grid),
            "learned": experiments.learned_basis(on_grid, between),
            "choices": experiments.unstated_choices(min(instances, _SUBSET), seed),
            "comparison": experiments.compare(tables),
        }
        for name, rows in pending.items():
            progress("Running the study", len(tables), len(pending))
            tables[name] = pd.DataFrame(rows)
            write_table(tables[name], out / f"{name}.csv")
    for name, figure in plots.figures(tables, small, large):
        save(figure, out / f"{name}.png")
    return tables
