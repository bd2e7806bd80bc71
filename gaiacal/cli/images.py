"""gaiacal extract, and gaiacal measure"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import gaiacal
from gaiacal.cli import options
from gaiacal.cli.terminal import show

Images = Annotated[list[Path], Argument(metavar="IMAGE...", help="FITS images.")]
Length = Annotated[int | None, Option(help="Samples in a window.  [default: about 4.5 FWHM]")]
Across = Annotated[int | None, Option(help="Pixels summed across it.  [default: about 2.5 FWHM]")]
Gain = Annotated[
    float | None, Option(help="Electrons per ADU.  [default: the header's, or an estimate]")
]
BiasLevel = Annotated[
    float | None, Option(help="The bias level, in ADU.  [default: from the sky's noise]")
]
Saturation = Annotated[
    float | None,
    Option(help="Saturation, in the image's unit.  [default: the header's, or estimated]"),
]
MinSnr = Annotated[float, Option(help="The least flux, over its noise.")]


def extract(
    images: Images,
    output: options.Output,
    axis: Annotated[
        str, Option(metavar="x|y", help="The axis along which stars are to be located.")
    ] = "y",
    length: Length = None,
    across: Across = None,
    gain: Gain = None,
    bias_level: BiasLevel = None,
    saturation: Saturation = None,
    min_snr: MinSnr = 60.0,
) -> None:
    """Cut windows around the isolated, unsaturated stars of images.

    The table is ready for calibrate --instrument generic. Needs the images extra.
    """
    from gaiacal.tables.writing import check_output

    with options.usage():
        extraction = gaiacal.Extraction(axis, length, across, gain, bias_level, saturation, min_snr)
    check_output(output, inputs=images)
    table = gaiacal.extract_windows(images, extraction, report=show)
    gaiacal.write_table(table, output)
    show(f"Wrote {len(table):,} windows along {axis} to {output}.")


def measure(
    images: Images,
    output: options.Output,
    stars: Annotated[
        Path | None,
        Option(metavar="FILE", help="Only these stars: a table with x and y, or ra and dec."),
    ] = None,
    banks: Annotated[
        Path | None, Option(metavar="DIR", help="Also make a bank for each axis, in this folder.")
    ] = None,
    picture: Annotated[
        Path | None,
        Option(metavar="FILE.png", help="Draw the frame, its profile and its residual."),
    ] = None,
    length: Length = None,
    across: Across = None,
    gain: Gain = None,
    bias_level: BiasLevel = None,
    saturation: Saturation = None,
    min_snr: MinSnr = 10.0,
    threads: options.Threads = None,
) -> None:
    """Measure x, y and flux for each star in each image.

    It calibrates itself on the images' own stars. Needs the images extra.
    """
    with options.usage():
        extraction = gaiacal.Extraction("y", length, across, gain, bias_level, saturation, min_snr)
    record = gaiacal.measure_images(
        images,
        output,
        extraction=extraction,
        stars=stars,
        banks=banks,
        picture=picture,
        report=show,
    )
    for image, paths in record.banks.items():
        show(f"The banks of {image}: {', '.join(map(str, paths))}")
    show(f"Wrote the stars of {len(record.images):,} image(s) to {output}.")
