"""The model. A profile is a sum of components:

    profile(x | window) = Σ shapes(x) · coefficients[scope] · regressors(window)

To add one, add a row to `COMPONENTS`. Regressors of a new kind also need a class in `selections`.
"""

import enum

import attrs

from gaiacal.model.selections import (
    Dependence,
    Drift,
    Features,
    Groups,
    TimeModes,
    Variables,
    Wander,
)


class ShapeKind(enum.Enum):
    """The kinds of shape that a component's coefficients scale.

    A coefficient's unit is the shift, in pixels, that would change a window as much. Those of
    `FINE` are shares of the profile instead.
    """

    FINE = "band-limited shapes that keep the flux and the origin"
    SLOPE = "the mean profile's slope, which moves the origin"
    SHIFT = "an exact shift of the window's own profile"
    SMOOTH = "a stretch, and the changes that a window sees best"
    DIFFRACTION = "how the profiles of random wavefronts differ, at all colours together"
    WAVEFRONT = "what any small change of such a wavefront does to them"
    FOCUS = "what a change of focus does to them"
    BLUR = "what more charge diffusion does to them"
    RESPONSE = "what each time mode does to this unit, as the last solution has it"
    CTI = "what the detector does to all units, as the last solution has it"


OF_DIFFRACTION = (ShapeKind.DIFFRACTION, ShapeKind.WAVEFRONT, ShapeKind.FOCUS, ShapeKind.BLUR)


class Scope(enum.IntEnum):
    """Which units and intervals share coefficients. A narrower scope adds to the wider ones."""

    INTERVAL = 0  # one interval of one unit
    UNIT = 1
    CCD = 2  # one CCD, for all telescopes
    FIELD = 3  # a telescope's units, as a smooth function of their place
    TELESCOPE = 4
    INSTRUMENT = 5


@attrs.frozen(eq=False)
class Term:
    """A built-in component, with a scale for each of its shapes, scopes and sets of regressors.

    Args:
        name: Begins the names of its scales.
        shapes: What it scales. Without reference positions, `SLOPE` and `SHIFT` are left out.
        regressors: What the coefficients are multiplied by in each window.
        scopes: Who shares it. A scope that joins no more members than a narrower one is left out.
        size: The expected scale in the widest scope, or None if the evidence must call for it.
        scatter: The scatter of that scale's logarithm; 0 fixes the scale.
        departure: The expected scale in the other scopes, as a share of `size`.
        field_order: The highest order of the polynomials over the field.
    """

    name: str
    shapes: tuple[ShapeKind, ...]
    regressors: Dependence
    scopes: tuple[Scope, ...]
    size: float | None = None
    scatter: float = 2.0
    departure: float = 0.03
    field_order: int = 2


_FINE, _SLOPE, _SMALL = (ShapeKind.FINE,), (ShapeKind.SLOPE,), (ShapeKind.SHIFT, ShapeKind.SMOOTH)
_OPTICS = (Scope.TELESCOPE, Scope.FIELD, Scope.UNIT, Scope.INTERVAL)
_DETECTOR = (Scope.INSTRUMENT, Scope.UNIT, Scope.INTERVAL)
_ALONE, _ACROSS = (Scope.INTERVAL,), Features(range(4), across=(1, 2))

# The sizes are those of diffraction profiles with 50 to 100 nm of wavefront error.
COMPONENTS = (
    # Any profile, with or without known optics.
    Term("mean", _FINE, Features([0]), _OPTICS, 1.0, 1.0, field_order=5),
    Term("colour 1", _FINE, Features([1]), _OPTICS, 0.2, 0.7, field_order=4),
    Term("colour 2–3", _FINE, Features([2, 3]), _OPTICS, 0.05, 1.0, field_order=3),
    Term("colour 4–7", _FINE, Features(range(4, 8)), _OPTICS, 3e-3, 1.4, field_order=0),
    Term("across", _FINE, _ACROSS, _OPTICS, 3e-3, 2.5, 0.3, 0),
    # The profile's origin, as the reference positions fix it.
    Term("origin", _SLOPE, Features([0]), _OPTICS, 0.05, 2.0, field_order=5),
    Term("chromaticity", _SLOPE, Features([1]), _OPTICS, 5e-3, 1.5, field_order=4),
    Term("chromaticity 2–7", _SLOPE, Features(range(2, 8)), _OPTICS, 1e-3, 1.5, field_order=3),
    Term("skew", _SLOPE, _ACROSS, _OPTICS),
    Term("mounting", _SLOPE, Features([0]), (Scope.CCD,), 2e-4),
    # What diffraction makes likely, where the optics are known.
    Term("optics", (ShapeKind.DIFFRACTION,), Features(range(8)), _OPTICS, 0.3, 2.0, 0.003, 4),
    Term("CCD defocus", (ShapeKind.FOCUS, ShapeKind.BLUR), Features(range(8)), _ALONE, 0.015),
    Term("gradient", (ShapeKind.WAVEFRONT,), _ACROSS, _OPTICS, 0.02, 2.0, 0.03, 3),
    Term("tilt", (ShapeKind.FOCUS,), Features(range(4), across=[1]), _ALONE, 0.005),
    # Variables and groups.
    Term("detector", _SMALL, Variables(built_in=True), _DETECTOR),
    Term("trap density", (ShapeKind.CTI,), Features([0]), (Scope.CCD,)),
    Term("your variables", _SMALL, Variables(built_in=False), _OPTICS),
    Term("groups", _SMALL, Groups([0]), _OPTICS, 3e-3, 2.0, 0.3, 1),
    Term("groups' slopes", _SMALL, Groups(range(1, 5)), _OPTICS, 2e-4, 2.0, 0.3, 1),
    Term("groups' focus", (ShapeKind.FOCUS,), Groups(range(4)), _OPTICS, 3e-3, 2.0, 0.3, 1),
    # Time.
    Term("response", _SMALL, TimeModes(across=True), _OPTICS[:3], field_order=4),
    Term("refocus", (ShapeKind.FOCUS,), TimeModes(), _OPTICS[:3], 0.004, 2.0, 0.1, 3),
    # The time modes themselves. Banks keep scales under a term's name.
    Term("course", (ShapeKind.RESPONSE,), Wander(), (Scope.TELESCOPE,), 1.0, 0.0),
    Term("drift", _SMALL, Drift(), _ALONE),
)
