"""The one registry of flags."""

import enum


# Not an IntFlag: those are iterable, so pandas would refuse `stars.flag & Flag.POOR_FIT`.
class Flag(enum.IntEnum):
    """The bits of `locate`'s `flag` column. A clean window has none.

    Test one with `stars.flag & Flag.POOR_FIT`. Bits below `POOR_FIT` mean that the window has no
    position. The manual's page of conventions explains each flag.
    """

    # The window has no position.
    UNKNOWN_UNIT = 1  # the instrument has no such telescope, row or strip
    NO_TEMPLATE = 2  # the bank has no template for this unit at this time
    BAD_VALUE = 4  # a cell is unreadable, infinite or impossible
    TOO_FEW_SAMPLES = 8  # no more usable samples than unknowns
    NO_STAR = 16  # the flux is below three times its error
    NOT_CONVERGED = 32
    OUTSIDE_WINDOW = 64  # the star is not within the samples
    # The window has a position, to be used with care.
    POOR_FIT = 128  # chi-square is far above that of the calibration stars
    MASKED_SAMPLES = 256
    SATURATED = 512  # saturated samples were left out
    DEFAULT_COLOUR = 1024  # the star has no usable colour
    COLOUR_CLAMPED = 2048  # its colour is beyond the temperature bins
    COLOUR_UNCALIBRATED = 4096  # the calibration had too few stars near its colour
    NO_TIME = 8192  # it has no time, so the newest of several intervals was used
    VARIABLE_MISSING = 16384  # it lacks a variable of the profile, so a typical value was used
    OUT_OF_RANGE = 32768  # a variable that matters is beyond its calibrated range, and was clamped
    UNKNOWN_GROUP = 65536  # its gate, or its label in another split, was not calibrated
    # What a refit made of a window that fitted poorly.
    REPAIRED = 131072  # one or two bad samples were left out
    DOUBLE = 262144  # two stars were fitted, and `position` is the brighter one's
    UNRESOLVED = 524288  # it looks like two stars, too close to part; it stays `POOR_FIT`
    COMPANION_OUTSIDE = 1048576  # a second star seems to lie beyond the window; it stays `POOR_FIT`
    # The window has a position, and an error bar that allows for what the calibration has not seen.
    UNSEEN = 2097152  # its time, place or faintness costs over half its error bar, or has no bound

    @classmethod
    def within(cls, bits: int) -> list["Flag"]:
        """The flags that are set in `bits`, one value of the column."""
        return [flag for flag in cls if bits & flag]


FAILED = Flag.POOR_FIT - 1  # any of the bits that mean "no position"
