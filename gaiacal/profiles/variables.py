"""What a profile may vary with. This is the one description of each variable.

The kernels' widths, the prior, the store and the validation all derive from it. Every variable
has a coordinate from −1 to 1, and the profile is a sum of Chebyshev polynomials in those.
"""

from collections.abc import Mapping, Sequence

import attrs

from gaiacal.arrays import column_names, finite, requires, whole_number
from gaiacal.errors import SettingError

ORDERS = 8  # the polynomials in any one variable have orders 0 to 7
PAIR_ORDERS = tuple((m, n) for m in range(1, 4) for n in range(1, 5 - m))


@attrs.frozen
class Variable:
    """A number with which a profile varies smoothly.

    Args:
        name: Its column in a window table, if it is read from one.
        unit: The unit of its values, for messages and charts.
        order: The highest order of its polynomials.
        products: For each other variable that it multiplies, that variable's highest order in a
            product with this one's first order, its second, and so on. These must not rise.
        log_offset: If given, the profile is smooth in log(value + this) rather than in the value.
        aliases: Other names of its column.
        pair: Two other variables. This one's first order multiplies their products of the orders in
            `PAIR_ORDERS`.
    """

    name: str
    unit: str = ""
    order: int = attrs.field(default=3, validator=whole_number(1, ORDERS - 1))
    products: Mapping[str, tuple[int, ...]] = attrs.field(factory=dict, hash=False)
    log_offset: float | None = None
    aliases: tuple[str, ...] = ()
    pair: tuple[str, ...] = ()


# These two change the whole profile: each of their polynomials has a shape of its own.
COLOUR = Variable("colour", order=7)
ACROSS = Variable("ac_position", "pixels", order=2, products={COLOUR.name: (3, 2)})


# These make small changes in a few shapes: see `RegressorLayout`. Traps and brighter-fatter follow
# power laws in the signal, and traps empty quickly at first, hence the logarithms.
BRIGHTNESS = Variable("flux", "electrons", 6, {COLOUR.name: (2, 2, 2, 1, 1)}, log_offset=0.0)
INJECTION = Variable(
    "injection_distance",
    "lines",
    7,
    {BRIGHTNESS.name: (6, 5, 4, 3, 3, 2), COLOUR.name: (1,)},
    log_offset=150.0,
    aliases=("source_dist_to_last_ci",),
)
BACKGROUND = Variable(
    "background", "electrons", 2, {BRIGHTNESS.name: (4, 2), INJECTION.name: (2,)}, log_offset=10.0
)
# Radiation damage grows, and with it every effect of traps. Drift of the optics has knots instead.
AGE = Variable(
    "time",
    "days since 1970",
    2,
    {BRIGHTNESS.name: (4, 2), INJECTION.name: (5, 2), BACKGROUND.name: (1,)},
    pair=(BRIGHTNESS.name, INJECTION.name),
)

BUILT_IN = {variable.name: variable for variable in (BRIGHTNESS, INJECTION, BACKGROUND)}

FROM_THE_FIT = (BRIGHTNESS.name, BACKGROUND.name)  # every fit has these, so they are not read again

MAX_NAMED = 4  # variables that a user may add
MAX_KEYS = 4  # columns that split a unit's templates
MAX_GROUPS = 32  # combinations of their labels in one unit and interval
KEY_DEFAULTS = {"gate": "0"}  # the label of a window that has none
_MAX_TERMS = 18  # in one component; the kernels have room for `MAX_NAMED` components of this size


def _column(name: str) -> str:
    return column_names([name])[0]


def _by_column(orders: Mapping[str, int]) -> dict[str, int]:
    if not isinstance(orders, Mapping):
        raise SettingError(f"times must be a mapping from names to orders, not {orders!r}", orders)
    return {_column(name): order for name, order in orders.items()}


@attrs.frozen
class Component:
    """A part of the model of your own: a shift and a change of shape that follow a column.

    Each is a polynomial in the column, and may depend on other things too. The evidence keeps
    only what the windows show. The bank stores the result, so `locate` needs only the column.

    Args:
        column: The name of a numeric column of the windows.
        order: The highest order of the polynomial, from 1 to 7.
        times: What else the effect depends on, each with its highest order from 1 to 3:
            "colour", "ac_position" (to order 1), "flux", "background", "injection_distance", or the
            column of another component or variable. That order falls by one with each higher order
            of `column`.
        log_offset: If given, the polynomial is in log(value + `log_offset`), for an effect that
            levels off. It is in the column's unit, and must bring every value to 1 or more.

    Examples:
        >>> Component("mirror_k", order=5, times={"colour": 2}).column
        'mirror_k'
    """

    column: str = attrs.field(converter=_column)
    order: int = attrs.field(default=3, validator=whole_number(1, ORDERS - 1))
    times: Mapping[str, int] = attrs.field(
        factory=lambda: {COLOUR.name: 2, ACROSS.name: 1, BRIGHTNESS.name: 1},
        converter=_by_column,
        hash=False,
        validator=requires(
            lambda times: set(times.values()) <= {1, 2, 3} and times.get(ACROSS.name, 1) == 1,
            "orders of 1 to 3, and 1 for ac_position",
        ),
    )
    log_offset: float | None = attrs.field(
        default=None, validator=attrs.validators.optional(finite)
    )

    def __attrs_post_init__(self) -> None:
        if self.column in BUILT_IN:
            raise SettingError(f"the model has {self.column} already; leave it out", self.column)
        terms = self.order + sum(map(sum, self.variable.products.values()))
        if terms > _MAX_TERMS:
            raise SettingError(
                f"the component of {self.column} has {terms} terms, and the limit is {_MAX_TERMS}; "
                "lower its orders"
            )

    @property
    def variable(self) -> Variable:
        """The `Variable` that describes this component's column to the model."""
        products = {
            name: tuple(range(int(top), 0, -1))[: self.order] for name, top in self.times.items()
        }
        return Variable(self.column, "", int(self.order), products, self.log_offset)


def describe(name: str, earlier: Sequence[str] = ()) -> Variable:
    """The built-in variable of this name, or else a default one for a user's column.

    A user's column also multiplies the user's columns among the `earlier` names.
    """
    products = {COLOUR.name: (3, 1), ACROSS.name: (1,), BRIGHTNESS.name: (1,)}
    others = {other: (1,) for other in earlier if other not in BUILT_IN}
    return BUILT_IN.get(name) or Variable(name, products=products | others)
