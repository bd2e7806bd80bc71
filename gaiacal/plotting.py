"""What the domain objects' `plot` methods share."""

from typing import TYPE_CHECKING, Any

from gaiacal.atomic import PathLike, as_path, atomic_file
from gaiacal.errors import FileError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:  # Matplotlib is slow to import, and only drawing needs it
    Axes = Figure = Any

# Okabe and Ito's colours, which stay distinct for the colour-blind.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def axes_for(
    axes: Axes | None, y_label: str, x_label: str = "offset from the star (pixels)"
) -> Axes:
    """The caller's Matplotlib axes, or new ones, with these labels."""
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.subplots(layout="constrained")[1]
        axes.set_prop_cycle(color=PALETTE)
    axes.set(xlabel=x_label, ylabel=y_label)
    return axes


def picture_format(path: PathLike) -> str:
    """The picture format that a file's ending names: "png", "pdf" or "svg"."""
    if (ending := as_path(path).suffix.lower()[1:]) not in ("png", "pdf", "svg"):
        raise FileError(f"{path}: a picture's name must end in .png, .pdf or .svg")
    return ending


def save(figure: Figure, path: PathLike) -> None:
    """Write a figure, whole or not at all."""
    with atomic_file(path) as stream:
        figure.savefig(stream, format=picture_format(path), dpi=110)
