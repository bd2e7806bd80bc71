"""gaiacal dr4, and gaiacal sources"""

from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

import gaiacal
from gaiacal.cli import options
from gaiacal.cli.terminal import progress_bars, show


def dr4(
    images: Annotated[
        list[Path], Argument(metavar="EPOCH_IMAGE...", help="Files, folders or the archive's zip.")
    ],
    astrometry: Annotated[
        list[Path],
        Option(
            metavar="FILE",
            help="EPOCH_ASTROMETRY: a file, a folder or the archive's zip. May be repeated.",
        ),
    ],
    output: options.Output,
) -> None:
    """Make a window table from Gaia DR4's epoch products.

    It follows a draft of the data model, and fails if its centroids disagree with the mission's.
    """
    show(gaiacal.convert_dr4(images, astrometry, output))


def sources(
    files: options.Files,
    bank: options.Bank,
    output: options.Output,
    catalog: options.Catalog = None,
    epochs: Annotated[
        Path | None,
        Option(metavar="FILE", help="Also write every window's position, for orbit fitters."),
    ] = None,
    revision: options.Revision = None,
    scheduler: options.Scheduler = None,
    threads: options.Threads = None,
) -> None:
    """Look for each source's companion and fit its parallax, from the windows that dr4 wrote.

    The output has a row for each source. Where a value is missing, the column problem says why.
    """
    from gaiacal.tables.writing import check_output

    check_output(output, inputs=[*files, bank, catalog])
    if epochs and epochs.resolve() in {each.resolve() for each in (output, catalog) if each}:
        raise BadParameter("--epochs needs a file of its own")
    with (
        gaiacal.TemplateBank.open(bank, revision=revision) as templates,
        progress_bars() as progress,
    ):
        table = gaiacal.fit_sources(
            files, templates, catalog=catalog, epochs=epochs, scheduler=scheduler, progress=progress
        )
    gaiacal.write_table(table, output)
    solved = table.dropna(subset="parallax")
    show(f"Solved {len(solved):,} of {len(table):,} sources, and wrote them to {output}.")
    if len(solved):
        show(f"The median error of a parallax is {solved['parallax_error'].median():.3f} mas.")
    show(
        f"Sources with a companion: {table['has_companion'].sum():,}. `gaiacal picture` draws one."
    )
    if len(solved) < len(table):
        show("The column problem says why each of the others has no solution.")


def picture(
    files: options.Files,
    bank: options.Bank,
    source: Annotated[int, Option(metavar="ID", help="The source_id to draw.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE.png", help="Where to draw: PNG, PDF or SVG.")
    ],
    catalog: options.Catalog = None,
) -> None:
    """Draw what one source's windows say of a companion."""
    from gaiacal.plotting import save

    save(gaiacal.plot_source(files, bank, source, catalog=catalog), output)
