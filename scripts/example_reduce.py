"""Reduction code:  python scripts/example_reduce.py BANK

It needs a bank of the default simulated optics, from example_build_bank.py or `gaiacal demo`.
"""

import sys

from gaiacal import Flag, TemplateBank
from gaiacal.simulation import Dirt, Population, Simulator

if __name__ == "__main__":
    simulator = Simulator(
        population=Population((13, 19)), units=[(1, 4, 5)], dirt=Dirt(cosmic_rays=0.02)
    )
    windows = simulator.windows(20_000, seed=1)  # stands in for a table of real windows

    with TemplateBank.open(sys.argv[1] if sys.argv[1:] else sys.exit(__doc__)) as bank:
        stars = bank.locate(windows)
        print(f"Open the bank with revision={bank.revision} to get these positions again.")

    clean = stars[stars["flag"] == 0]
    poor = stars[stars["flag"] & Flag.POOR_FIT > 0]
    pulls = (clean["position"] - clean["true_position"]) / clean["position_error"]
    print(f"{len(clean):,} clean windows and {len(poor):,} poor fits.")
    print(f"Real scatter over stated error: {pulls.std():.2f}")
