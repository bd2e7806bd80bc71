"""What the domain objects' `plot` methods share."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay distinct for the colour-blind.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def axes_for(
    axes: "Axes | None", y_label: str, x_label: str = "offset from the star (pixels)"
) -> "Axes":
    """The caller's Matplotlib axes, or new ones, with these labels."""
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.subplots(layout="constrained")[1]
        axes.set_prop_cycle(color=PALETTE)
    axes.set(xlabel=x_label, ylabel=y_label)
    return axes
