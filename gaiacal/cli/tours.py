"""gaiacal demo, and gaiacal study"""

from pathlib import Path
from typing import Annotated

from typer import Option

import gaiacal
from gaiacal.cli import options
from gaiacal.cli.terminal import progress_bars, show

Folder = Annotated[Path, Option(metavar="DIR", help="The folder to write into.")]


def demo(
    out: Folder = Path("gaiacal-demo"), seed: options.Seed = 0, threads: options.Threads = None
) -> None:
    """Run the whole job on a simulated focal plane.

    It takes a DR4 download to parallaxes. Then it calibrates one day, locates fresh stars, finds
    an injected drift and writes a report.
    """
    from gaiacal.study.demo import run_demo

    with progress_bars() as progress:
        for paragraph in run_demo(out / "bank.db", seed, progress):
            show(f"{paragraph}\n")
    show(f"Bank:   {out / 'bank.db'}")
    show(f"Files:  {out / 'later.parquet'}")
    show(f"Report: {gaiacal.write_report(out / 'bank.db', out / 'report.html')}")


def study(
    instances: Annotated[
        int, Option(min=4, max=100_000, help="Signals in each aberration set.")
    ] = 10_000,
    out: Folder = Path("gaiacal-study"),
    seed: options.Seed = 0,
    threads: options.Threads = None,
) -> None:
    """Rerun the experiments of Gai, Busonero & Cancelliere (2013)."""
    from gaiacal.study.run import run_study

    with progress_bars() as progress:
        tables = run_study(out, instances, seed, progress)
    show("Simulated, at six terms and a pedestal of 0.5, for both readings of the weight:")
    show(tables["comparison"].to_string(index=False, na_rep="", float_format="{:.4g}".format))
    show(f"Tables and figures are in {out}.")
