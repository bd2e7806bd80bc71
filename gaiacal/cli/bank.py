"""gaiacal bank …"""

import json
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from gaiacal.cli import options

app = typer.Typer(
    help="Inspect, check, compare and export template banks.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

BankFile = Annotated[Path, Argument(metavar="BANK", help="The bank's file.", show_default=False)]
BankArgument = Annotated[
    Path | None, Argument(metavar="BANK", help="The bank's file.", show_default=False)
]
BankOption = Annotated[Path | None, Option("--bank", hidden=True)]  # as the other commands take it
Part = Annotated[int | None, Option(help="Of the unit.")]


def _one(argument: Path | None, option: Path | None) -> Path:
    if argument is not None and option is None:
        return argument
    if option is not None and argument is None:
        return option
    raise typer.BadParameter("give one bank")


@app.command()
def info(
    bank: BankArgument = None,
    named: BankOption = None,
    revision: options.Revision = None,
    as_json: options.Json = False,
) -> None:
    """Show what a bank holds."""
    import attrs

    from gaiacal import TemplateBank

    with TemplateBank.open(_one(bank, named), revision=revision) as opened:
        summary = opened.summary()
    print(json.dumps(attrs.asdict(summary)) if as_json else summary)


@app.command()
def history(bank: BankArgument = None, named: BankOption = None) -> None:
    """List a bank's revisions."""
    from gaiacal import TemplateBank

    with TemplateBank.open(_one(bank, named)) as opened:
        for row in opened.history().itertuples():
            inputs = ", ".join(each["name"] for each in json.loads(row.inputs))
            cells = (
                f"{row.created:%Y-%m-%d %H:%M:%S}",
                row.program_version,
                row.action,
                inputs,
                row.note,
            )
            print(f"{row.revision:>5}", *filter(None, cells), sep="  ")


@app.command()
def verify(bank: BankArgument = None, named: BankOption = None) -> None:
    """Check a bank's integrity, checksums and intervals."""
    from gaiacal import TemplateBank

    with TemplateBank.open(path := _one(bank, named)) as opened:
        opened.verify()
    print(f"{path}: OK. Its integrity, checksums and intervals are sound.")


@app.command()
def diff(
    bank: BankFile,
    other: Annotated[
        Path | None, Argument(metavar="[OTHER]", help="[default: the same bank]")
    ] = None,
    first: Annotated[
        int | None,
        Option(
            "--from",
            min=1,
            help="BANK's revision.  [default: the newest, or with one bank the one before]",
        ),
    ] = None,
    second: Annotated[
        int | None, Option("--to", min=1, help="OTHER's revision.  [default: the newest]")
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="Also write the table.")
    ] = None,
) -> None:
    """Show how far positions move, in µas for each unit, between two banks or revisions."""
    from gaiacal import TemplateBank, write_table
    from gaiacal.atomic import refuse_to_overwrite

    with TemplateBank.open(other or bank, revision=second) as newer:
        if other is None and first is None:
            first = max(newer.revision - 1, 1)
        with TemplateBank.open(bank, revision=first) as older:
            table = older.diff(newer)
    if output is not None:
        refuse_to_overwrite(output, [bank, other])
        write_table(table, output)
    print(
        table.dropna(axis=1, how="all")
        .to_string(index=False, na_rep="", float_format="{:.3f}".format)
        .replace("NaT", "  -")
    )


@app.command()
def export(
    output: options.Output,
    bank: BankArgument = None,
    named: BankOption = None,
    revision: options.Revision = None,
) -> None:
    """Write coefficients, bases and sampled profiles for use without gaiacal.

    FITS holds the three tables; other formats add NAME_bases and NAME_profiles beside the file.
    """
    from gaiacal import TemplateBank
    from gaiacal.report.export import export_bank

    with TemplateBank.open(_one(bank, named), revision=revision) as opened:
        print(*export_bank(opened, output), sep="\n")


@app.command()
def withdraw(
    bank: BankFile,
    reason: Annotated[str, Option(help="Kept in the bank's history.", show_default=False)],
    telescope: Part = None,
    row: Part = None,
    strip: Part = None,
    time: Annotated[
        str | None, Option(help="A UTC time within the interval.  [default: the newest interval]")
    ] = None,
    wait: options.Wait = 30.0,
) -> None:
    """Take one unit's templates for one interval out of use. Earlier revisions keep them."""
    from gaiacal import TemplateBank

    with TemplateBank.open(bank, writable=True, wait_s=wait) as opened:
        newest = opened.withdraw(telescope, row, strip, reason=reason, time=time)
    print(f"Withdrawn in revision {newest.revision}.")
