"""Column names that gaiacal knows, in `canonical` form."""

import re
from collections.abc import Sequence

from gaiacal.instrument.focal_plane import UNIT_KEYS
from gaiacal.profiles.variables import INJECTION
from gaiacal.tables.columns.samples import ARRAY_NAMES, PIXEL_NAME, SAMPLE_NAME

UNIT_COLUMNS = tuple((name, *others) for name, others in UNIT_KEYS.items())
TIME_COLUMNS = ("time", "mjd", "obmt_rev", "transit_id")


# A catalog's columns, as the Gaia archive and VizieR name them.
SOURCE_ID = ("source_id", "source", "gaiadr3", "gaiaedr3", "gaiadr2", "designation", "dr3name")
NU_EFF = ("nu_eff", "nu_eff_used_in_astrometry", "nueff")
BP_RP = ("bp_rp",)
BP, RP = ("phot_bp_mean_mag", "bpmag"), ("phot_rp_mean_mag", "rpmag")
PSEUDOCOLOUR = ("pseudocolour", "pscol")
TEFF = ("teff_gspphot", "teff_val", "teff", "teff50")

STAR_PLACES = ("x", "y", "ra", "dec")  # in a list of stars; elsewhere they are the user's own
# The columns that may describe an event.
DESCRIPTIONS = ("description", "event", "reason", "comment", "remark", "name")
_WHEN = r"(_?(t|date|time|utc|obmt|revs?|mjd|jd|year|valid|event|gap))*_?"
_EVENT_TIMES = (  # patterns of column names; the first that matches dates the events
    "end",
    rf"{_WHEN}(end(s|ed)?|stop|finish|until|to){_WHEN}",
    r"(.*[\W_])?(end(s|ed)?|stop|finish|until)([\W_].*)?",
    *("time", "mjd", "obmt_rev", "start"),
    r"date(_?time)?|utc|jd|obmt|(time|date)_utc",
    rf"{_WHEN}(start(s|ed)?|begin|from){_WHEN}",
)

IDENTIFIERS = {*SOURCE_ID, "transit_id"}
# A window's places in pixels, its reference's, and its noise in electrons.
PLACES, REFERENCES = ("window_start", "ac_position"), ("reference_position", "reference_error")
NOISE = ("background", "read_noise")
_ON_THE_SKY = ("al_start_mas", "al_step_mas", "al_shear_mas", "ac_centre")
_COLOURS = ("temperature", *NU_EFF, *BP_RP, *BP, *RP, *PSEUDOCOLOUR, *TEFF)
_NUMERIC = {*PLACES, *REFERENCES, *NOISE, *_ON_THE_SKY, *_COLOURS, INJECTION.name, "ruwe"}
_NUMERIC |= {*INJECTION.aliases, "mjd", "obmt_rev", "start", "end"}
_OTHER = {*TIME_COLUMNS, *ARRAY_NAMES, *(name for names in UNIT_COLUMNS for name in names)}


_RELEASE_ID = re.compile(
    r"(gaia_?)?e?dr\d_?(source_?id|source|name|id)?|(gaia_?)?source_?id(_?(gaia_?)?e?dr\d)?|gaia_?id"
)


def source_id_column(names: Sequence[str]) -> str | None:
    """The name of the column of source ids, or None.

    It may be the archive's name, or that of any release, such as `dr2_source_id` or `GaiaDR4`.
    """
    found = [*(name for name in SOURCE_ID if name in names), *filter(_RELEASE_ID.fullmatch, names)]
    return found[0] if found else None


def event_rank(name: str) -> int | None:
    """A column's rank as the time at which events end: lower is better, and None is unsuitable."""
    return next((n for n, each in enumerate(_EVENT_TIMES) if re.fullmatch(each, name)), None)


def is_heading(name: str) -> bool:
    """Whether any of gaiacal's readers would know this column."""
    dates_events = len(name) < 24 and event_rank(name) is not None
    return is_known(name) or name in STAR_PLACES or dates_events


def is_identifier(name: str) -> bool:
    return name in IDENTIFIERS or bool(_RELEASE_ID.fullmatch(name))


def is_sample(name: str) -> bool:
    return bool(SAMPLE_NAME.fullmatch(name) or PIXEL_NAME.fullmatch(name))


def is_numeric(name: str) -> bool:
    return name in _NUMERIC or is_sample(name)


def is_known(name: str) -> bool:
    return is_numeric(name) or is_identifier(name) or name in _OTHER
