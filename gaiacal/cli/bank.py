"""gaiacal bank …"""

import json
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import gaiacal
from gaiacal.atomic import refuse_to_overwrite
from gaiacal.cli import options
from gaiacal.cli.options import BankArgument, BankCommand
from gaiacal.cli.terminal import show
from gaiacal.errors import SettingError

app = typer.Typer(help="Inspect, check, compare and export template banks.", no_args_is_help=True)

Part = Annotated[int | None, Option(help="One of the unit's three numbers, in place of --unit.")]


@app.command(cls=BankCommand)
def info(
    bank: BankArgument, revision: options.Revision = None, as_json: options.Json = False
) -> None:
    """Show what a bank holds."""
    import attrs

    with gaiacal.TemplateBank.open(bank, revision=revision) as opened:
        summary = opened.summary()
    show(json.dumps(attrs.asdict(summary)) if as_json else summary)


@app.command(cls=BankCommand)
def history(bank: BankArgument) -> None:
    """List a bank's revisions."""
    with gaiacal.TemplateBank.open(bank) as opened:
        for row in opened.history().itertuples():
            inputs = ", ".join(each["name"] for each in json.loads(row.inputs))
            cells = row.program_version, row.action, row.unit, inputs, row.note
            when = f"{row.revision:>5}  {row.created:%Y-%m-%d %H:%M:%S}"
            show("  ".join([when, *filter(None, cells)]))


@app.command(cls=BankCommand)
def verify(bank: BankArgument) -> None:
    """Check a bank's integrity, checksums and intervals."""
    with gaiacal.TemplateBank.open(bank) as opened:
        opened.verify()
    show(f"{bank}: OK. Its integrity, checksums and intervals are sound.")


@app.command(cls=BankCommand)
def diff(
    bank: BankArgument,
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
    with gaiacal.TemplateBank.open(other or bank, revision=second) as newer:
        if other is None and first is None:
            first = max(newer.revision - 1, 1)
        with gaiacal.TemplateBank.open(bank, revision=first) as older:
            table = older.diff(newer)
    if output is not None:
        refuse_to_overwrite(output, [bank, other])
        gaiacal.write_table(table, output)
    table = table.dropna(axis=1, how="all")
    show(
        table.to_string(index=False, na_rep="", float_format="{:.3f}".format).replace("NaT", "  -")
    )


@app.command(cls=BankCommand)
def export(output: options.Output, bank: BankArgument, revision: options.Revision = None) -> None:
    """Write coefficients, bases and sampled profiles for use without gaiacal.

    FITS holds all the tables; other formats add NAME_bases and so on beside the file.
    """
    from gaiacal.bank.export import export_bank

    with gaiacal.TemplateBank.open(bank, revision=revision) as opened:
        show("\n".join(map(str, export_bank(opened, output))))


@app.command(cls=BankCommand)
def templates(
    bank: BankArgument,
    basis: options.Basis = None,
    terms: options.Terms = None,
    wait: options.Wait = 30.0,
) -> None:
    """Make new templates from the stored signals, as a revision. Positions stay as they are."""
    with options.usage():
        manager = gaiacal.CalibrationManager(bank, basis=basis, terms=terms, wait_s=wait)
    show(f"The new templates are in revision {manager.fit_templates()}.")


@app.command(cls=BankCommand)
def slim(output: options.Output, bank: BankArgument, revision: options.Revision = None) -> None:
    """Write a small copy of a bank, which can locate stars but cannot be calibrated further."""
    with gaiacal.TemplateBank.open(bank, revision=revision) as opened:
        opened.save_slim(output)
    show(f"Wrote {output} ({output.stat().st_size / 1e6:.1f} MB).")


@app.command(cls=BankCommand)
def dismiss(
    time: Annotated[str, Option(help="About when the change began, in UTC.")],
    reason: Annotated[str, Option(help="Kept in the bank.")],
    bank: BankArgument,
    unit: Annotated[
        str | None, Option(metavar="TELESCOPE,ROW,STRIP", help="[default: every unit]")
    ] = None,
    wait: options.Wait = 30.0,
) -> None:
    """Dismiss the unresolved alarms that began near a time, so that they widen no error bars."""
    from gaiacal.instrument.clock import instant, iso

    monitor, began = gaiacal.Monitor(bank, wait_s=wait), str(iso(instant(time)))
    alarms = [each for each in monitor.alarms() if not each.resolved and each.is_near(began)]
    if not (alarms := [a for a in alarms if not unit or a.unit == options.unit_of(unit)]):
        raise SettingError(f"no such alarm stands near {began}; gaiacal bank info lists all")
    for alarm in alarms:
        monitor.dismiss(alarm, reason)
        show(f"Dismissed: {alarm}")


@app.command(cls=BankCommand)
def withdraw(
    reason: Annotated[str, Option(help="Kept in the bank's history.")],
    bank: BankArgument,
    unit: Annotated[
        str | None, Option(metavar="TELESCOPE,ROW,STRIP", help="Such as 1,4,5.")
    ] = None,
    telescope: Part = None,
    row: Part = None,
    strip: Part = None,
    time: Annotated[
        str | None, Option(help="A UTC time within the interval.  [default: the newest interval]")
    ] = None,
    wait: options.Wait = 30.0,
) -> None:
    """Take one unit's templates for one interval out of use. Earlier revisions keep them."""
    if unit is not None:
        if (telescope, row, strip) != (None, None, None):
            raise typer.BadParameter("give --unit, or --telescope, --row and --strip, but not both")
        telescope, row, strip = options.unit_of(unit)
    with gaiacal.TemplateBank.open(bank, writable=True, wait_s=wait) as opened:
        newest = opened.withdraw(telescope, row, strip, reason=reason, time=time)
    show(f"Withdrawn in revision {newest.revision}.")
