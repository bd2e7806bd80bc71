"""gaiacal calibrate"""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import gaiacal
from gaiacal.cli import options
from gaiacal.cli.terminal import progress_bars, show


def calibrate(
    files: options.Files,
    bank: options.Bank,
    instrument: Annotated[
        str | None, Option(metavar="gaia|generic|FILE.toml", help="[default: the bank's, or gaia]")
    ] = None,
    catalog: options.Catalog = None,
    max_ruwe: Annotated[float, Option(help="Skip catalog sources with a higher RUWE.")] = 1.4,
    basis: options.Basis = None,
    terms: options.Terms = None,
    pedestal: Annotated[
        float | None, Option(help="p in the templates' weight (F + p) / (1 + p).  [default: 0.5]")
    ] = None,
    weight_reading: Annotated[
        str | None,
        Option(
            metavar="multiply|variance",
            help="Multiply or divide squared residuals by the weight.  [default: multiply]",
        ),
    ] = None,
    reference_function: Annotated[
        str | None,
        Option(
            metavar="mean|ideal",
            help="The F of that weight.  [default: ideal for the ideal basis, else mean]",
        ),
    ] = None,
    basis_scope: Annotated[
        str | None,
        Option(
            metavar="interval|mission",
            help="A basis for each interval, or one for all.  [default: interval]",
        ),
    ] = None,
    variable: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="A number with which the profile varies. May be repeated."),
    ] = None,
    split: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN", help="A label whose values get their own templates. May be repeated."
        ),
    ] = None,
    new_interval: Annotated[
        list[str] | None,
        Option(metavar="TIME", help="Start a validity interval at this UTC time. May be repeated."),
    ] = None,
    events: Annotated[
        Path | None,
        Option(metavar="FILE", help="Start an interval at the end of each event in this table."),
    ] = None,
    events_matching: Annotated[
        list[str] | None,
        Option(metavar="TEXT", help="Only events with this in their description. May be repeated."),
    ] = None,
    replace: Annotated[
        bool, Option("--replace", help="Discard earlier data in these windows' intervals.")
    ] = False,
    ignore_references: Annotated[
        bool, Option("--ignore-references", help="Self-calibrate, even with reference positions.")
    ] = False,
    min_stars: Annotated[int, Option(help="The fewest usable windows to calibrate a unit.")] = 12,
    iterations: Annotated[int, Option(help="The most rounds in each stage of the fit.")] = 30,
    note: Annotated[str, Option(help="Kept in the bank's history.")] = "",
    gain: options.Gain = None,
    bias_level: options.BiasLevel = 0.0,
    scheduler: options.Scheduler = None,
    threads: options.Threads = None,
    wait: options.Wait = 30.0,
) -> None:
    """Build a template bank from windows, or add to it.

    The instrument, and the settings from --basis to --basis-scope, are set when a bank is
    made; later runs take them from the bank, and --variable and --split too.
    """
    from gaiacal.instrument.clock import instant, iso
    from gaiacal.tables.events import listed_events

    focal_plane = None if instrument is None else gaiacal.FocalPlane.load(instrument)
    if events_matching and events is None:
        raise typer.BadParameter("--events-matching needs --events")
    with options.usage():
        fit = gaiacal.FitSettings(
            min_stars, iterations=iterations, use_references=not ignore_references
        )
        manager = gaiacal.CalibrationManager(
            bank,
            focal_plane,
            basis=basis,
            terms=terms,
            pedestal=pedestal,
            weight_reading=weight_reading,
            reference_function=reference_function,
            basis_scope=basis_scope,
            variables=variable or (),
            split=split or (),
            fit=fit,
            wait_s=wait,
        )
        digitisation = gaiacal.Digitisation(gain, bias_level)
        selection = gaiacal.Selection(max_ruwe)
        cuts: list[Any] = list(new_interval or ())
        for cut in cuts:
            instant(cut)
    if events is not None:
        listed = listed_events(events, events_matching or ())
        show(f"Intervals start at the ends of {len(listed)} event(s):")
        show("\n".join(f"  {event}" for event in listed))
        cuts += [iso(event.end) for event in listed]
    sources = None if catalog is None else gaiacal.read_catalog(catalog, selection)
    if sources is not None:
        removed = ", ".join(f"{count:,} {rule}" for rule, count in sources.removed.items())
        show(f"The catalog has {len(sources):,} sources. Not used for calibration: {removed}.")
    with progress_bars() as progress:
        record = manager.calibrate(
            files,
            catalog=sources,
            new_intervals=cuts,
            replace=replace,
            digitisation=digitisation,
            scheduler=scheduler,
            note=note,
            progress=progress,
        )
    show(record)
