"""What the plots of signals, bases and templates share."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay distinct for the colour-blind.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def axes_for(axes: "Axes | None", y_label: str) -> "Axes":
    """The caller's axes, or new ones, labelled for a function of the along-scan offset."""
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.subplots(layout="constrained")[1]
        axes.set_prop_cycle(color=PALETTE)
    axes.set(xlabel="offset from the star (pixels)", ylabel=y_label)
    return axes
