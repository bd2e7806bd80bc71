"""gaiacal monitor, and gaiacal report"""

import json
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import gaiacal
from gaiacal.cli import options
from gaiacal.cli.terminal import progress_bars, show

ALARM_STATUS = 3


def _sizes(entries: list[str]) -> dict[str, float]:
    try:
        pairs = [entry.rpartition("=") for entry in entries]
        return {name or "position": float(size) for name, _, size in pairs}
    except ValueError as error:
        remedy = "write --min-size like 5 (µas of position) or width=200"
        raise typer.BadParameter(remedy) from error


def monitor(
    files: options.Files,
    bank: options.Bank,
    period: Annotated[str, Option(help="The length of a period, such as 6h, 1d or 4rev.")] = "1d",
    as_json: options.Json = False,
    min_size: Annotated[
        list[str] | None,
        Option(
            metavar="[MEASURE=]SIZE",
            help="The smallest change worth an alarm: µas of position, or another measure in "
            "its own unit. May be repeated.",
        ),
    ] = None,
    sigma: Annotated[
        float | None, Option(help="The alarm's threshold.  [default: from the number of tests]")
    ] = None,
    recalibrate: Annotated[
        bool,
        Option(
            "--recalibrate",
            help="Close the interval where each standing alarm began, and calibrate a new "
            "one from these files.",
        ),
    ] = False,
    catalog: options.Catalog = None,
    gain: options.Gain = None,
    bias_level: options.BiasLevel = 0.0,
    scheduler: options.Scheduler = None,
    threads: options.Threads = None,
    wait: options.Wait = 30.0,
) -> None:
    """Measure new windows against a bank, and detect drift.

    The series is stored in the bank. The exit status is 3 if these windows raise an alarm.
    """
    with options.usage():
        smallest = _sizes(min_size or [])
        watch = gaiacal.Monitor(bank, period, smallest=smallest, sigma=sigma, wait_s=wait)
        digitisation = gaiacal.Digitisation(gain, bias_level)
    shared: dict[str, Any] = {"digitisation": digitisation, "scheduler": scheduler}
    shared["catalog"] = None if catalog is None else gaiacal.read_catalog(catalog)
    with progress_bars() as progress:
        record = watch.check(files, progress=progress, **shared)
    result, lines = record.to_dict(), [str(record)]
    try:
        if recalibrate and record.changes:
            with progress_bars() as progress:
                manager = gaiacal.CalibrationManager(bank, wait_s=wait)
                redone = manager.recalibrate(files, record.changes, progress=progress, **shared)
            result["recalibrated_revision"] = redone.revision
            lines += [
                "\nRecalibrated the changed units, from the windows after the change:",
                str(redone),
            ]
    finally:  # the alarms are told even if the recalibration fails
        show(json.dumps(result) if as_json else "\n".join(lines))
    if record.alarms:
        raise typer.Exit(ALARM_STATUS)


def report(
    output: Annotated[Path, Option("--output", "-o", metavar="FILE.html", help="Where to write.")],
    bank: options.BankArgument,
) -> None:
    """Write a bank's health as one HTML file that works offline."""
    show(gaiacal.write_report(bank, output))
