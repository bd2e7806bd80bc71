"""What a profile may vary with. This is the one description of each variable.

The kernels' widths, the prior, the store and the validation all derive from it. Every variable
has a coordinate from −1 to 1, and the profile is a sum of Chebyshev polynomials in those.
"""

from collections.abc import Mapping

import attrs

from gaiacal.arrays import whole_number

ORDERS = 8  # of the polynomials in any one variable: 0 to 7


@attrs.frozen
class Variable:
    """A number with which a profile varies smoothly.

    Args:
        name: Its column in a window table, if it is read from one.
        unit: That of its values, for messages and charts.
        order: The highest order of its polynomials.
        products: For each variable that it multiplies, the highest order of that one beside its
            own first order, its second, and so on. These must not rise.
        log_offset: If given, the profile is smooth in log(value + this) rather than in the value.
        aliases: Other names of its column.
    """

    name: str
    unit: str = ""
    order: int = attrs.field(default=3, validator=whole_number(1, ORDERS - 1))
    products: Mapping[str, tuple[int, ...]] = attrs.field(factory=dict, hash=False)
    log_offset: float | None = None
    aliases: tuple[str, ...] = ()


# These two change the whole profile: each of their terms has a shape of its own.
COLOUR = Variable("colour", order=7)
ACROSS = Variable("ac_position", "pixels", order=2, products={COLOUR.name: (3, 2)})
