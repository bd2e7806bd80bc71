"""gaiacal simulate"""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import gaiacal
from gaiacal.cli import options
from gaiacal.cli.terminal import progress_bars, show

_IN_FLIGHT: dict[str, Any] = {"ac_rate": 0.974, "full_well": 190_000.0}


def _change(text: str) -> Any:
    from gaiacal.simulation import Change

    try:
        cause, size, time, *place = text.split(",")
        amount, numbers = float(size.removesuffix("/d")), [int(number) for number in place]
        return Change(cause, amount, time, size.endswith("/d"), *numbers)
    except (ValueError, TypeError) as error:
        raise typer.BadParameter(
            f"write a change like refocus,0.5,2016-01-05,2 ({error})"
        ) from error


def simulate(
    output: options.Output,
    windows: Annotated[
        int, Option(min=1, max=10**10, help="How many, shared evenly among the units.")
    ] = 100_000,
    seed: options.Seed = 0,
    instrument: Annotated[
        str, Option(metavar="gaia|FILE.toml", help="It must state its optics.")
    ] = "gaia",
    unit: Annotated[
        list[str] | None,
        Option(metavar="TELESCOPE,ROW,STRIP", help="Only this unit. May be repeated."),
    ] = None,
    optics_seed: Annotated[
        int, Option(min=0, help="Chooses the wavefronts, which --seed leaves alone.")
    ] = 0,
    wavefront_nm: Annotated[
        float, Option(help="The RMS wavefront error over the focal plane.")
    ] = 50.0,
    magnitudes: Annotated[
        tuple[float, float], Option(metavar="BRIGHT FAINT", help="The range of G.")
    ] = (13.0, 16.0),
    temperatures: Annotated[
        tuple[float, float] | None,
        Option(metavar="COOL HOT", help="Colour temperatures in K.  [default: like the sky]"),
    ] = None,
    length: Annotated[
        int | None, Option(help="Samples in a window.  [default: 18, 12 or 6, by magnitude]")
    ] = None,
    start: Annotated[
        str, Option(metavar="TIME", help="When observing starts, in UTC.")
    ] = "2016-01-01",
    days: Annotated[float, Option(help="How long it lasts.")] = 1.0,
    noise: Annotated[bool, Option(help="Poisson and read noise.")] = True,
    references: Annotated[bool, Option(help="A reference_position column.")] = True,
    cosmic_rays: Annotated[float, Option(help="The share of windows with a cosmic ray.")] = 0.0,
    companions: Annotated[float, Option(help="The share of stars with a companion.")] = 0.0,
    detector: Annotated[
        str,
        Option(
            metavar="linear|flight",
            help="In flight: traps, brighter-fatter, gates and longer windows.",
        ),
    ] = "linear",
    change: Annotated[
        list[str] | None,
        Option(
            metavar="CAUSE,SIZE[/d],TIME[,TELESCOPE[,ROW[,STRIP]]]",
            help="A step, or with /d a ramp: refocus (nm), shift (µas), contamination "
            "(optical depth) or trail (share). May be repeated.",
        ),
    ] = None,
    threads: options.Threads = None,
) -> None:
    """Write synthetic windows, with the truth in true_* columns."""
    from gaiacal.simulation import Detector, Dirt, Population, Simulator, WavefrontField
    from gaiacal.tables.writing import check_output, write_tables

    focal_plane = gaiacal.FocalPlane.load(instrument)
    check_output(output, windows)
    if detector not in ("linear", "flight"):
        raise typer.BadParameter("--detector is linear or flight")
    with options.usage():
        simulator = Simulator(
            WavefrontField.random(focal_plane, wavefront_nm, optics_seed),
            Population(magnitudes, temperatures),
            [options.unit_of(text) for text in unit or ()],
            length,
            noise=noise,
            references=references,
            dirt=Dirt(cosmic_rays, companions),
            changes=[_change(text) for text in change or ()],
            detector=Detector.flight() if detector == "flight" else Detector(),
        )
        batches = simulator.batches(windows, seed, start, days)
    with progress_bars() as progress:

        def counted() -> Iterator[Any]:
            for batch in batches:
                yield batch
                progress("Simulating", int(batch["source_id"].iloc[-1]), windows)

        write_tables(counted(), output)
    show(f"Wrote {windows:,} windows to {output}.")


def simulate_dr4(
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write into.")] = Path("dr4"),
    sources: Annotated[int, Option(min=1, max=20_000, help="How many stars.")] = 300,
    transits: Annotated[int, Option(min=1, max=500, help="Transits of each star.")] = 80,
    magnitudes: Annotated[
        tuple[float, float],
        Option(metavar="BRIGHT FAINT", help="The range of G; most lie mid-way."),
    ] = (8.0, 20.0),
    seed: options.Seed = 0,
    mission_seed: Annotated[
        int, Option(min=0, help="Chooses the optics and their ageing, which --seed leaves alone.")
    ] = 0,
    noise: Annotated[bool, Option(help="In the samples and the attitude.")] = True,
) -> None:
    """Write a synthetic DR4 download over all units and the whole mission, and its truth.

    It is as untidy as flight: it has pairs, variables, cosmic rays, rejected and repeated transits,
    and default colours.
    """
    from gaiacal.simulation import Population, Simulator, Untidiness, simulate_epochs

    with options.usage():
        simulator = Simulator.in_flight(
            mission_seed, population=Population(magnitudes), noise=noise
        )
    sky = simulate_epochs(sources, transits, seed, simulator, untidiness=Untidiness(), **_IN_FLIGHT)
    files = sky.write(out)
    show("Wrote " + ", ".join(map(str, files)) + ".")
