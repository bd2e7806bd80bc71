"""Arguments that several commands share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from gaiacal.errors import SettingError
from gaiacal.threads import set_threads

Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...",
        help="Window tables: .csv, .tsv (also .gz), .parquet, .fits, .ecsv or .vot.",
    ),
]
Bank = Annotated[Path, typer.Option("--bank", metavar="BANK", help="The template bank's file.")]
Output = Annotated[
    Path,
    typer.Option(
        "--output", "-o", metavar="FILE", help="Where to write; the ending gives the format."
    ),
]
Catalog = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="A Gaia archive or VizieR export, joined on source_id for colours."
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler, such as tcp://host:8786."),
]
Revision = Annotated[
    int | None, typer.Option(min=1, help="Use this revision of the bank, not the newest.")
]
Threads = Annotated[
    int | None,
    typer.Option(
        min=1,
        callback=set_threads,
        help="Threads to use.  [default: GAIACAL_THREADS, or every core]",
    ),
]
Gain = Annotated[float | None, typer.Option(help="Electrons per ADU, for samples in ADU.")]
BiasLevel = Annotated[float, typer.Option(help="ADU to subtract from each sample before the gain.")]
Wait = Annotated[
    float,
    typer.Option(min=0, max=1e6, metavar="SECONDS", help="How long to wait for another writer."),
]
Basis = Annotated[
    str | None,
    typer.Option(metavar="learned|tuned|ideal", help="[default: the bank's, or learned]"),
]
Terms = Annotated[
    int | None, typer.Option(help="Terms in each template.  [default: the bank's, or 6]")
]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


BankArgument = Annotated[Path, typer.Argument(help="The bank's file. --bank BANK gives it too.")]


class BankCommand(TyperCommand):
    """A command whose first argument is a bank. Like every other command, it takes --bank too."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = [w for arg in args for w in arg.split("=", arg.startswith("--bank="))]
        if "--bank" in words[:-1]:
            at = words.index("--bank")
            words = [words[at + 1], *words[:at], *words[at + 2 :]]
        return super().parse_args(ctx, words)


def unit_of(text: str) -> tuple[int, int, int]:
    try:
        telescope, row, strip = map(int, text.split(","))
    except ValueError as error:
        raise typer.BadParameter(f"write a unit like 1,4,5, not {text!r}") from error
    return telescope, row, strip


@contextmanager
def usage() -> Iterator[None]:
    """A setting that is refused within this block is wrong usage: exit status 2."""
    try:
        yield
    except SettingError as error:
        raise typer.BadParameter(str(error)) from error
