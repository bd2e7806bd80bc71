"""Whether error bars are right, or a warning names the cause: python scripts/stress.py"""

import re
import warnings
from collections.abc import Callable
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import ndtr

from gaiacal import GaiacalError
from rig import calibrated, show

SKY, READ_NOISE, TOLERANCE = 100.0, 6.0, 1.3


def scaled(table: pd.DataFrame, gain: float = 1.0, offset: float = 0.0) -> pd.DataFrame:
    return table.assign(**(table.filter(regex=r"^s\d") * gain + offset))


FAULTS: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "none": lambda t: t,
    "no background": lambda t: t.drop(columns="background"),
    "no read_noise": lambda t: t.drop(columns="read_noise"),
    "neither": lambda t: t.drop(columns=["background", "read_noise"]),
    "sky subtracted": lambda t: scaled(t, offset=-SKY).assign(background=0.0),
    "in ADU": lambda t: scaled(t, 0.25).assign(background=SKY / 4),
    "gain too high": lambda t: scaled(t, 3).assign(background=3 * SKY),
    "read_noise too high": lambda t: t.assign(read_noise=8 * READ_NOISE),
}
# What a warning must speak of, to excuse wrong error bars. A narrow profile may be a cause too.
CAUSES = {
    "no background": "background|sky",
    "no read_noise": "read.noise",
    "neither": "read.noise|background|sky",
    "sky subtracted": "sky",
    "in ADU": "gain|ADU",
    "gain too high": "gain",
    "read_noise too high": "read.noise",
}
UNDERSAMPLED = 1.5  # FWHM in pixels


def drawn(length: int, fwhm: float, flux: float, count: int) -> pd.DataFrame:
    rng = np.random.default_rng(length)
    position = (length - 1) / 2 + rng.uniform(-0.5, 0.5, count)
    edges = (np.arange(length + 1) - 0.5 - position[:, None]) * 2.355 / fwhm
    shares = np.diff(0.85 * ndtr(edges) + 0.15 * ndtr(edges / 1.8 - 0.2))
    samples = rng.poisson(SKY + flux * 4 ** rng.uniform(-1, 1, (count, 1)) * shares)
    table = pd.DataFrame(samples + rng.normal(0, READ_NOISE, samples.shape)).add_prefix("s")
    return table.assign(background=SKY, read_noise=READ_NOISE, true_position=position)


def outcome(
    length: int, fwhm: float, flux: float, fault: str, count: int = 3000
) -> tuple[str, float]:
    """Refused, warned, right or silently wrong; and the scatter over the quoted error."""
    windows = FAULTS[fault](drawn(length, fwhm, flux, count))
    causes = [CAUSES.get(fault), "undersampled" * (fwhm < UNDERSAMPLED)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with calibrated(windows, "generic") as bank:
                stars, told = (
                    bank.locate(windows).query("flag == 0"),
                    bank.snapshot.diagnosis.warnings,
                )
        except GaiacalError:
            return "refused", np.nan
    errors = stars.position - stars.true_position
    ratio = (
        (errors - np.average(errors, weights=stars.position_error**-2)) / stars.position_error
    ).std()
    right = 1 / TOLERANCE < ratio < TOLERANCE
    said = " ".join([*told, *(str(each.message) for each in caught)])
    named = any(cause and re.search(cause, said) for cause in causes)
    return "right" if right else "warned" if named else "SILENTLY WRONG", ratio


if __name__ == "__main__":
    cases = pd.DataFrame(
        [
            (length, fwhm, flux, fault, *outcome(length, fwhm, flux, fault))
            for (length, fwhm), flux, fault in product(
                ((6, 1.2), (6, 2), (12, 1.2), (12, 2), (12, 3.5), (24, 2), (24, 6)),
                (3e3, 1e5),
                FAULTS,
            )
        ],
        columns=["length", "FWHM", "flux", "fault", "outcome", "ratio"],
    )
    print(pd.crosstab(cases.fault, cases.outcome, margins=True))
    if len(warned := cases[cases.outcome == "warned"]):
        show("Off, with a warning", warned.to_dict("records"))
    silent = cases[cases.outcome == "SILENTLY WRONG"]
    if len(silent):
        show("Silently wrong", silent.to_dict("records"))
    raise SystemExit(len(silent) > 0)
