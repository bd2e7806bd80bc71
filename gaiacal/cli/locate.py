"""gaiacal locate"""

from typing import Annotated

import typer

import gaiacal
from gaiacal.cli import options
from gaiacal.cli.terminal import progress_bars, show


def locate(
    files: options.Files,
    bank: options.Bank,
    output: options.Output,
    catalog: options.Catalog = None,
    correction: Annotated[bool, typer.Option(help="Fit the full profiles, not templates.")] = True,
    refit: Annotated[
        bool,
        typer.Option("--refit", help="Try poor fits as two stars, and with bad samples left out."),
    ] = False,
    revision: options.Revision = None,
    gain: options.Gain = None,
    bias_level: options.BiasLevel = 0.0,
    scheduler: options.Scheduler = None,
    threads: options.Threads = None,
) -> None:
    """Fit each window's position and flux.

    The output has a row for each input row: its columns without the samples, and position,
    position_error, flux, flux_error, chi2 and flag.
    """
    with options.usage():
        digitisation = gaiacal.Digitisation(gain, bias_level)
    with (
        gaiacal.TemplateBank.open(bank, revision=revision) as templates,
        progress_bars() as progress,
    ):
        record = gaiacal.locate_files(
            templates,
            files,
            output,
            catalog=catalog,
            correct=correction,
            refit=refit,
            digitisation=digitisation,
            scheduler=scheduler,
            progress=progress,
        )
    show(record)
