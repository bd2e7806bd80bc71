"""The whole study."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from gaiacal.atomic import PathLike
from gaiacal.errors import SettingError
from gaiacal.plotting import save
from gaiacal.study import experiments, plots
from gaiacal.study.experiments import compare
from gaiacal.study.sets import LAS, SAS, SignalSet, profiles
from gaiacal.tables.writing import write_table

MAX_INSTANCES = 100_000
_SUBSET = 500  # wavefronts that are followed through all temperatures


def run_study(
    out: PathLike,
    instances: int = 10_000,
    seed: int = 0,
    progress: Callable[[str, int, int | None], None] = lambda *_: None,
) -> dict[str, pd.DataFrame]:
    """Write each table as CSV and each figure as PNG into `out`, and return the tables."""
    if not 4 <= instances <= MAX_INSTANCES or seed < 0:
        raise SettingError(
            f"give 4 to {MAX_INSTANCES:,} instances and a seed of 0 or more", instances
        )
    write_table(experiments.budgets(), Path(out) / "budget.csv")  # fails early if `out` is unusable
    steps = iter(range(1, 7))

    def done() -> None:
        progress("Running the study", next(steps), 6)

    with threadpool_limits(1):
        small = SignalSet.draw(SAS, instances, seed)
        done()
        large = SignalSet.draw(LAS, instances, seed, experiments.TEMPERATURE_ERRORS)
        done()
        kelvin = np.concatenate([experiments.GRID_K, experiments.BETWEEN_K])
        followed = profiles(large.wavefronts[:_SUBSET], lambda _: kelvin)
        on_grid, between = np.split(followed, [len(experiments.GRID_K)], axis=1)
        runs = ((small, "ideal"), (large, "ideal"), (large, "tuned"))
        tables = {"fits": pd.concat([experiments.terms_and_pedestal(*run) for run in runs])}
        done()
        tables["wavefront_errors"] = experiments.wavefront_errors(small, large)
        tables["temperature_split"] = experiments.temperature_split(large)
        tables["temperature_errors"] = experiments.temperature_errors(large)
        tables["spectral"] = experiments.spectral_sensitivity(large, on_grid)
        tables["learned"] = experiments.learned_basis(on_grid, between)
        done()
        tables["choices"] = experiments.unstated_choices(min(instances, _SUBSET), seed)
        tables["comparison"] = compare(tables)
        done()
    for name, table in tables.items():
        write_table(table, Path(out) / f"{name}.csv")
    for name, figure in plots.figures(tables, small, large):
        save(figure, Path(out) / f"{name}.png")
    done()
    return tables
