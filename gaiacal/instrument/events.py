"""What happened to an instrument, after which its profiles may be different."""

from typing import Any

import attrs

from gaiacal.arrays import whole_number
from gaiacal.errors import SettingError
from gaiacal.instrument import clock


def _instant(time: Any) -> int:
    return time if isinstance(time, int) and abs(time) > clock.DAY else clock.instant(time)


@attrs.frozen
class InstrumentEvent:
    """A time at which profiles may jump, and after which they may change fast.

    Args:
        name: What reports call the event, such as "refocusing".
        start: When it began: a UTC time, which is kept as nanoseconds since 1970.
        end: When it was over, in the same form. By default the same as `start`.
        telescope: The number of the only telescope that it concerns, or None for all.
    """

    name: str = attrs.field(converter=str)
    start: int = attrs.field(converter=_instant, repr=lambda time: str(clock.iso(time)))
    end: int = attrs.field(converter=_instant, repr=lambda time: str(clock.iso(time)))
    telescope: int | None = attrs.field(
        default=None, validator=attrs.validators.optional(whole_number(1, 64))
    )

    @end.default
    def _at_once(self) -> int:
        return self.start

    def __attrs_post_init__(self) -> None:
        if self.end < self.start:
            raise SettingError(f"the event {self.name!r} ends before it starts; exchange its times")

    def concerns(self, telescope: int) -> bool:
        """Whether it may change the profiles of the telescope with this number."""
        return self.telescope in (None, telescope)
