"""The paper's figures beside ours."""

from collections.abc import Mapping

import pandas as pd

from gaiacal.study.judging import PEDESTAL, TERMS
from gaiacal.templates.weight import READINGS


def compare(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """At six terms and a pedestal of 0.5, for each reading of the weight."""
    fits = tables["fits"].query(f"terms == {TERMS} and pedestal == {PEDESTAL}")
    small, ideal, tuned = (
        fits[(fits["set"] == name) & (fits["basis"] == kind)]
        for name, kind in (("SAS", "ideal"), ("LAS", "ideal"), ("LAS", "tuned"))
    )
    warmer = tables["temperature_errors"].query("temperature_error_percent == 5")
    entries = (
        ("SAS, ideal basis: fit discrepancy (%)", "a few 0.1", small, "discrepancy_mean_percent"),
        ("SAS, ideal basis: Eq. 5 RMS (µas)", "1 to 3", small, "eq5_rms_uas"),
        ("SAS, ideal basis: located RMS (µas)", "", small, "located_rms_uas"),
        ("LAS, ideal basis: Eq. 5 RMS (µas)", "larger than SAS", ideal, "eq5_rms_uas"),
        ("LAS, ideal basis: located RMS (µas)", "", ideal, "located_rms_uas"),
        ("LAS, tuned basis: fit discrepancy (%)", "below 0.5", tuned, "discrepancy_mean_percent"),
        ("LAS, tuned basis: Eq. 5 RMS (µas)", "below 2", tuned, "eq5_rms_uas"),
        ("LAS, tuned basis: located RMS (µas)", "", tuned, "located_rms_uas"),
        ("Temperature +5%: mean change (µas)", "1.5", warmer, "change_mean_uas"),
        ("Temperature +5%: scatter of the change (µas)", "about 1.5", warmer, "change_sd_uas"),
    )
    rows = [
        {"figure": figure, "paper": paper} | dict(zip(table["reading"], table[column], strict=True))
        for figure, paper, table, column in entries
    ]
    learned = tables["learned"].set_index("terms").loc[TERMS]
    rows += [
        {
            "figure": f"LAS, learned basis: {name} RMS (µas)",
            "paper": "",
            READINGS[0]: learned[column],
        }
        for name, column in (("Eq. 5", "eq5_rms_uas"), ("located", "located_rms_uas"))
    ]
    return pd.DataFrame(rows)
