"""How well a basis fits many signals."""

import numpy as np

from gaiacal.arrays import Array, rms
from gaiacal.instrument.focal_plane import GAIA_UAS_PER_PIXEL
from gaiacal.kernels.line.fit import fit
from gaiacal.kernels.line.packing import PackedProfiles
from gaiacal.profiles.signal import Signal
from gaiacal.study.sets import INNER, SignalSet, X, optics
from gaiacal.templates.basis import IDEAL_WIDENING, Basis, Weight, ideal_signal
from gaiacal.templates.template import astrometric_bias
from gaiacal.windows.batch import WindowBatch

TERMS, PEDESTAL = 6, 0.5  # the paper's choice
_FLUX, _BACKGROUND, _READ_NOISE = 1e5, 25.0, 4.33  # a star of G ≈ 15
_FIRST_SAMPLES = np.arange(6, 16, 2)  # places in X: five pixel phases of a 12-sample window


def ideal_parent(widening: float = 1.0) -> Signal:
    return ideal_signal(optics().telescope, optics().ccd, X, widening)


def paper_basis(
    signals: SignalSet, kind: str, reading: str, pedestal: float = PEDESTAL, terms: int = TERMS
) -> Basis:
    """The "ideal" or "tuned" basis for a set, with the paper's reference function for that set."""
    reference = Signal(X, signals.mean.symmetrised().values[INNER])
    if signals.recipe.name == "SAS":
        reference = ideal_parent(IDEAL_WIDENING)
    weight = Weight.around(reference, pedestal, reading)
    if kind == "tuned":
        return Basis.tuned([signals.mean], terms, weight)
    return Basis.ideal(optics().telescope, optics().ccd, X, terms, weight)


def fitted(basis: Basis, values: Array) -> Array:
    return basis.project(values) @ basis.functions


def bias_uas(
    values: Array, slopes: Array, templates: Array, variance: Array | None = None
) -> Array:
    return astrometric_bias(values, slopes, templates, variance) * GAIA_UAS_PER_PIXEL


def located_uas(values: Array, templates: Array) -> Array:
    """The errors in µas of `locate`'s kernel on noise-free windows, as [signal, pixel phase].

    Each signal is fitted with its plain template.
    """
    packed = PackedProfiles.of_each(-64, templates[:, None, 1:-1], templates[:, 1:-1])
    samples = values[:, _FIRST_SAMPLES[:, None] + 10 * np.arange(12)].reshape(-1, 12).T
    batch = WindowBatch.of(
        _BACKGROUND + _FLUX * samples,
        window_start=np.tile(X[_FIRST_SAMPLES], len(values)),
        background=_BACKGROUND,
        read_noise=_READ_NOISE,
    )
    which = np.arange(len(values)).repeat(len(_FIRST_SAMPLES))
    return fit(batch, packed, which).position.reshape(len(values), -1) * GAIA_UAS_PER_PIXEL


def figures(
    values: Array, slopes: Array, templates: Array, located: int = 1000
) -> dict[str, float]:
    """Statistics over signals [instance, x]; `locate` runs on the first `located` of them."""
    discrepancy = 100 * np.sqrt(np.mean((values - templates) ** 2, axis=1)) / values.max(axis=1)
    bias = bias_uas(values, slopes, templates)
    errors = located_uas(values[:located], templates[:located])
    found = errors[np.isfinite(errors)]
    return {
        "discrepancy_mean_percent": discrepancy.mean(),
        "discrepancy_sd_percent": discrepancy.std(),
        "eq5_mean_uas": bias.mean(),
        "eq5_sd_uas": bias.std(),
        "eq5_rms_uas": rms(bias),
        "located_mean_uas": found.mean(),
        "located_rms_uas": rms(found),
        "not_located": errors.size - found.size,
    }
