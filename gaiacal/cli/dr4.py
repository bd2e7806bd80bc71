"""gaiacal dr4"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gaiacal.cli import options
from gaiacal.cli.terminal import show


def dr4(
    images: Annotated[
        list[Path],
        Argument(
            metavar="EPOCH_IMAGE...",
            help="Files, folders or the archive's zip.",
            show_default=False,
        ),
    ],
    astrometry: Annotated[
        list[Path],
        Option(
            metavar="FILE", help="EPOCH_ASTROMETRY, likewise. May be repeated.", show_default=False
        ),
    ],
    output: options.Output,
) -> None:
    """Make a window table from Gaia DR4's epoch products.

    It follows a draft of the data model, and fails if its centroids disagree with the mission's.
    """
    import gaiacal

    show(gaiacal.convert_dr4(images, astrometry, output))
