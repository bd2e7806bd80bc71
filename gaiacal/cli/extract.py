"""gaiacal extract"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gaiacal.cli import options


def extract(
    images: Annotated[
        list[Path], Argument(metavar="IMAGE...", help="FITS images.", show_default=False)
    ],
    output: options.Output,
    axis: Annotated[
        str, Option(metavar="x|y", help="The axis along which stars are to be located.")
    ] = "y",
    length: Annotated[
        int | None, Option(help="Samples in a window.  [default: about 4.5 FWHM]")
    ] = None,
    across: Annotated[
        int | None, Option(help="Pixels summed across it.  [default: about 2.5 FWHM]")
    ] = None,
    gain: Annotated[
        float | None, Option(help="Electrons per ADU.  [default: the header's, or 1]")
    ] = None,
    bias_level: Annotated[
        float | None, Option(help="ADU.  [default: from the sky's noise]")
    ] = None,
    saturation: Annotated[
        float | None, Option(help="ADU.  [default: the header's, or where the image is clipped]")
    ] = None,
    min_snr: Annotated[
        float, Option(help="The least flux, over the sky's noise in a window.")
    ] = 60.0,
) -> None:
    """Cut windows around the isolated, unsaturated stars of images.

    The table is ready for calibrate --instrument generic. Needs the images extra.
    """
    import gaiacal
    from gaiacal.atomic import refuse_to_overwrite
    from gaiacal.tables.writing import check_output

    with options.usage():
        extraction = gaiacal.Extraction(axis, length, across, gain, bias_level, saturation, min_snr)
    refuse_to_overwrite(output, images)
    check_output(output)
    table = gaiacal.extract_windows(images, extraction)
    gaiacal.write_table(table, output)
    print(f"Wrote {len(table):,} windows along {axis} to {output}.")
