"""A picture of what `measure` made of an image."""

import numpy as np
import pandas as pd

from gaiacal.atomic import PathLike, as_path
from gaiacal.images.crowd import Crowd
from gaiacal.images.field import Field
from gaiacal.kernels.stamp.images import centred_image
from gaiacal.plotting import save

_MOST_PIXELS = 1500  # the most that are drawn on a side


def draw(path: PathLike, field: Field, crowd: Crowd, stars: pd.DataFrame) -> None:
    """Draw the frame with its stars marked, the profile at its middle, and the residual image."""
    from matplotlib.colors import AsinhNorm, LogNorm
    from matplotlib.figure import Figure

    figure = Figure((15, 6.5), layout="constrained")
    frame, middle, left = figure.subplots(1, 3, width_ratios=(1, 0.7, 1))
    (rows, columns), gain = field.image.stars.shape, field.summary.gain
    noise, step = float(np.median(field.image.noise)) * gain, max(rows, columns) // _MOST_PIXELS + 1
    style = {"origin": "lower", "extent": (-0.5, columns - 0.5, -0.5, rows - 0.5), "cmap": "gray_r"}
    for axes, pixels in ((frame, field.image.stars * gain), (left, crowd.left())):
        norm = AsinhNorm(3 * noise, -3 * noise, 60 * noise)
        axes.imshow(pixels[::step, ::step], norm=norm, **style)
        axes.set(xlabel="x (pixels)", ylabel="y (pixels)", xlim=(0, columns), ylim=(0, rows))
    for clean, colour, label in ((True, "#009E73", "no flag"), (False, "#D55E00", "flagged")):
        x, y = stars.loc[(stars["flag"] == 0) == clean, ["x", "y"]].dropna().to_numpy().T
        label = f"{len(x):,} {label}"
        frame.scatter(x, y, 40, "none", edgecolors=colour, linewidths=0.6, label=label)
    frame.legend(loc="upper right", framealpha=0.9)
    profile, reach = crowd.profile, (len(crowd.profile.residual) - 1) // 2 or 4
    image = centred_image(profile, np.full(2, np.nan), (2 * reach + 1,) * 2)
    extent = np.multiply([-1, 1, -1, 1], reach + 0.5)
    image = image.clip(1e-4 * image.max())
    shown = middle.imshow(image, origin="lower", extent=extent, norm=LogNorm())
    figure.colorbar(shown, ax=middle, label="share of the flux", location="bottom", shrink=0.8)
    frame.set_title(as_path(field.summary.name).name, parse_math=False)
    middle.set(title="The profile at the middle", xlabel="pixels")
    left.set_title("With the stars taken off")
    save(figure, path)
