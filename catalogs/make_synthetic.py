"""Write synthetic.csv: 300 invented stars, in the columns of a Gaia archive export."""

from pathlib import Path

import numpy as np
import pandas as pd

from gaiacal import Source
from gaiacal.simulation import Population

STARS, SEED = 300, 2013


def synthetic_catalog() -> pd.DataFrame:
    rng, population = np.random.default_rng(SEED), Population()
    sources = [Source.blackbody(kelvin) for kelvin in population.draw_temperatures(rng, STARS)]
    nu_eff = np.clip([source.nu_eff for source in sources], 1.24, 1.72)  # as the archive does
    return pd.DataFrame(
        {
            "source_id": np.sort(rng.integers(10**17, 6 * 10**18, STARS)),
            "phot_g_mean_mag": population.draw_magnitudes(rng, STARS),
            "bp_rp": [source.bp_rp for source in sources],
            "nu_eff_used_in_astrometry": np.where(rng.random(STARS) < 0.4, nu_eff, np.nan),
            "ruwe": 0.85 + rng.lognormal(-1.8, 0.8, STARS),
            "ipd_frac_multi_peak": rng.geometric(0.7, STARS) - 1,
            "phot_variable_flag": np.where(rng.random(STARS) < 0.03, "VARIABLE", "NOT_AVAILABLE"),
            "duplicated_source": rng.random(STARS) < 0.02,
        }
    ).round(5)


if __name__ == "__main__":
    synthetic_catalog().to_csv(Path(__file__).with_name("synthetic.csv"), index=False)
