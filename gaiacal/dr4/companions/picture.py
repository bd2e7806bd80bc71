"""A picture of what one source's windows say of a companion."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gaiacal.dr4.companions.pair import Finding
from gaiacal.dr4.companions.search import ANGLES, RADII


def drawn(finding: Finding, source_id: int) -> Figure:
    """Draw the significance on the sky, the contrast curve, and the residuals by scan angle."""
    figure, row, scene = Figure((15, 4.8), layout="constrained"), finding.row()[0], finding.single
    sky = figure.add_subplot(131, projection="polar", theta_offset=np.pi / 2)
    sigmas = finding.search.sigmas
    shown = sky.pcolormesh(ANGLES, RADII, sigmas, vmin=0, vmax=max(sigmas.max(), 8), cmap="Blues")
    figure.colorbar(shown, ax=sky, label="σ", shrink=0.8)
    sky.set(title="Significance on the sky (mas)", ylim=(0, None), yticks=(100, 200, 300, 400))
    sky.set_xticks(np.radians([0, 90, 180, 270]), ["north", "east", "south", "west"])

    curve = figure.add_subplot(132, xlabel="separation (mas)", ylabel="contrast (mag)")
    curve.plot(RADII, finding.limits, label="found half the time")
    if finding.fit and finding.is_parted:
        east, north = finding.fit.pair[:2]
        style: dict[str, Any] = {"color": "#D55E00", "marker": "o", "mfc": "none", "ls": "none"}
        curve.plot(np.hypot(east, north), row["contrast_mag"], label="the companion", **style)
        sky.plot(np.arctan2(east, north), np.hypot(east, north), markersize=14, **style)
    curve.set(title="Contrast limit", ylim=(curve.get_ylim()[1], 0))
    curve.legend()

    scans = figure.add_subplot(133, xlabel="scan angle (degrees)", ylabel="pixels from the star")
    x = np.arange(scene.residuals.shape[1]) - scene.place[scene.kept, None]
    angle, left = scene.scans.angle_deg[scene.kept, None] + 0 * x, scene.residuals[scene.kept]
    most = max(float(np.quantile(np.abs(left), 0.99)), 4)
    order = np.argsort(np.abs(left), axis=None)
    points = (each.ravel()[order] for each in (angle, x, 6 + 0 * x, left))
    dots = scans.scatter(*points, marker="s", cmap="RdBu_r", vmin=-most, vmax=most)
    figure.colorbar(dots, ax=scans, label="σ", shrink=0.8)
    scans.set_title("Residuals of a single star")
    verdict = "a companion" if finding.fit else "no companion"
    figure.suptitle(f"Source {source_id}: {verdict}, at {row['significance']:.1f}σ")
    return figure
