"""What a window table gives and lacks, and what a user should be told of that."""

import difflib
import re
from collections.abc import Iterable, Iterator

import numpy as np

from gaiacal.arrays import Array
from gaiacal.profiles.variables import INJECTION, describe
from gaiacal.tables.columns.names import TIME_COLUMNS, is_known
from gaiacal.tables.columns.samples import SampleLayout
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.reader import Digitisation, WindowReader
from gaiacal.windows.diagnosis import Diagnosis, InputFacts
from gaiacal.windows.flags import Flag

COLOUR_COLUMNS = ("temperature", "nu_eff", "bp_rp")
CATALOG = "the catalog"
# Each optional input, and what its absence costs.
_WITHOUT = {
    "reference_position": "each profile fixes its own origin, and chromatic shifts stay in",
    "colour": "all stars get one colour, which can cost hundreds of µas",
    "background": "it is fitted in each window, which widens faint stars' errors",
    "read_noise": "the instrument's is used",
    "time": "drift is not followed",
    "window_start": "positions count from each window's first sample",
    "ac_position": "a change across the CCD is not followed",
    INJECTION.name: "the effect of the time since a charge injection is not modelled",
}
# The columns that give each input, and the other names that people use for it.
_COLUMNS: dict[str, tuple[str, ...]] = {name: (name, *describe(name).aliases) for name in _WITHOUT}
_COLUMNS |= {"colour": COLOUR_COLUMNS, "time": TIME_COLUMNS}
_OTHER_NAMES = {
    "reference_position": "ref_position ref_pos refpos reference ref predicted_position "
    "expected_position x_ref ref_x",
    "colour": "teff t_eff temp teff_gspphot color colour bprp nueff nu_eff_used_in_astrometry "
    "pseudocolour",
    "background": "bg bkg bkgd sky sky_level back",
    "read_noise": "ron rn rdnoise readnoise readout_noise noise",
    "time": "date datetime timestamp epoch jd utc date_obs obs_time obmt",
    "window_start": "start x0 first_pixel win_start",
    "ac_position": "ac ac_pos mu across",
    INJECTION.name: "ci_distance dist_to_last_ci",
}
_FILLER = re.compile("px|pix(els?)?|k|e|electrons|adu|utc|mag|level|value")
_MIN_FITS, _MEDIAN_CHI2, _NOISE_FREE = 100, 0.9, 0.05
_LOCATING = ("colour", "background", "read_noise", "window_start", "ac_position")


def input_facts(columns: Columns, reader: WindowReader) -> InputFacts:
    found = {name: columns.first_filled(*own) for name, own in _COLUMNS.items()}
    if reader.catalog is not None:
        found["colour"] = found["colour"] or CATALOG
    used = {name: column for name, column in found.items() if column}
    digitisation = reader.digitisation_of(columns, SampleLayout.of(columns))
    return InputFacts(used, digitisation.gain, digitisation.bias_level)


def has_other_colours(columns: Columns, reader: WindowReader) -> bool:
    """Whether a table's colours are of another kind than those that the bank was built from."""
    ours = columns.first_filled(*COLOUR_COLUMNS) or (reader.catalog and CATALOG)
    theirs = reader.built_from and reader.built_from.used.get("colour")
    alike = ours == theirs or {ours, theirs} == {CATALOG, "temperature"}
    return bool(ours and theirs and not alike and reader.instrument.bins.count > 1)


def _differences(columns: Columns, facts: InputFacts, reader: WindowReader) -> Iterator[str]:
    """Warnings, if the bank was built from another kind of input than this."""
    built = reader.built_from or facts
    if has_other_colours(columns, reader):
        yield (
            f"the bank's colours came from {built.used['colour']}, and these come from "
            f"{facts.used['colour']}, which can cost tens of µas and so widens error bars; give "
            f"the colours as {built.used['colour']}"
        )
    stated = all(ccd.background is not None for ccd in reader.instrument.ccds)
    if not stated and ("background" in facts.used) != ("background" in built.used):
        ours, theirs = ("given", "fitted") if "background" in facts.used else ("fitted", "given")
        yield (
            f"the bank was built with the background {theirs}, and here it is {ours}, which "
            "can bias positions; give a background column for both or for neither"
        )


def wanted_inputs(reader: WindowReader) -> list[str]:
    """The optional inputs that could matter to this reader."""
    instrument = reader.instrument
    wanted = {name: reader.with_reference or name in _LOCATING for name in _WITHOUT}
    wanted["colour"] = instrument.bins.count > 1
    wanted["time"] = reader.with_time
    wanted[INJECTION.name] = INJECTION.name in reader.variables or (
        reader.with_reference and any(ccd.tdi_phases for ccd in instrument.ccds)
    )
    return [name for name, present in wanted.items() if present]


def column_notes(facts: InputFacts, reader: WindowReader) -> list[str]:
    """Which optional columns were used, which were absent, and what that costs."""
    wanted = wanted_inputs(reader)
    given = [facts.used[name] for name in wanted if name in facts.used]
    used = dict.fromkeys((*given, *reader.variables, *reader.keys))
    absent = [name for name in wanted if name not in facts.used]
    if all(ccd.background is not None for ccd in reader.instrument.ccds) and "background" in absent:
        absent.remove("background")
    lines = [f"Optional columns used: {', '.join(used) or 'none'}."]
    if reader.digitisation == Digitisation() != Digitisation(facts.gain, facts.bias_level):
        lines.append(f"The bank's own gain was used: {facts.gain or 1:g} electrons an ADU.")
    return lines + [f"No {name} column: {_WITHOUT[name]}." for name in absent]


def lookalikes(columns: Columns, facts: InputFacts, reader: WindowReader) -> list[str]:
    """Warnings of unused columns whose names are like those of absent ones."""
    taken = {*reader.variables, *reader.keys}.union(*_COLUMNS.values())
    spare = [n for n in columns.other_names if not n.startswith("true_") and n not in taken]
    found = []
    for name in wanted_inputs(reader):
        proper, usual = _COLUMNS[name], _OTHER_NAMES[name]
        for column in () if name in facts.used else spare:
            bare = "_".join(word for word in column.split("_") if not _FILLER.fullmatch(word))
            close = difflib.get_close_matches(bare, proper, 1, 0.82)
            if bare in usual.split() or (close and not is_known(column)):
                found.append(
                    f"column {column} is not used, but looks like {(close or proper)[0]}; if it "
                    "is, rename it"
                )
    return found


def chi2_warning(typical: float, where: str = "") -> str:
    """The warning for a median reduced chi-square that is far from 1."""
    causes = (
        "a gain that is too high, a background or read_noise that is too low, or seeing or a "
        "profile that differs from star to star"
        if typical > 1
        else "a gain that is too low, or a background or read_noise that is too high"
    )
    return (
        f"the typical chi-square{where} is {typical:.3g}, not 1, so error bars are in doubt. "
        f"Likely causes: {causes}"
    )


def is_far_from_one(chi2: float, stars: int) -> bool:
    """Whether a median chi-square is far from 1.

    The limit is a misfit that puts error bars 20% off, plus the scatter of the median of so few
    `stars`.
    """
    limit = 1.4 + 3 / max(stars, 1) ** 0.5
    return not 1 / limit < chi2 < limit


def fit_warnings(chi2: Array, flag: Array, usual: float) -> list[str]:
    """A warning if the chi-square of a sample of located windows is far from what is expected.

    `usual` is the calibration stars' median chi-square.
    """
    fitted = np.isfinite(chi2) & (flag & Flag.POOR_FIT == 0)  # as in the calibration
    if fitted.sum() < max(_MIN_FITS, np.isfinite(chi2).sum() / 2):
        return []
    typical = float(np.median(chi2[fitted])) / _MEDIAN_CHI2
    # Noise-free windows, as tests use, are no fault. Nor is the misfit that the calibration had
    # too, since it warned of that itself.
    odd = all(is_far_from_one(typical / each, fitted.sum()) for each in (1, usual))
    return [chi2_warning(typical)] if odd and typical > _NOISE_FREE else []


def diagnose_input(heads: Iterable[Columns], reader: WindowReader) -> Diagnosis:
    """The notes and warnings about some input tables, from the first rows of each."""
    notes, warnings, first = [], [], None
    for columns in heads:
        facts = input_facts(columns, reader)
        if first is not None and (lacking := first.used.keys() ^ facts.used.keys()):
            warnings.append(
                f"{columns.label} and the first table differ in having {', '.join(sorted(lacking))}"
            )
        first = first or facts
        notes += column_notes(facts, reader)
        warnings += lookalikes(columns, facts, reader)
        warnings += _differences(columns, facts, reader)
    return Diagnosis(dict.fromkeys(notes), dict.fromkeys(warnings), first)
