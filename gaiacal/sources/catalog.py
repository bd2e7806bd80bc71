"""Colours by `source_id`, and which sources are clean enough to calibrate with."""

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.errors import SettingError

# Why a source is not used for calibration. A source counts under the first rule it breaks.
RULES = ("high RUWE", "multiple peaks", "variable", "duplicated source", "not a single star")
# And why a window table's own `veto` column bars a window. Any other text counts as the last.
VETOES = ("source fits badly", "too few transits", "flagged")


@attrs.frozen(eq=False)
class Catalog:
    """A row for each source, sorted by id. Each has a `bp_rp`, a `temperature`, or neither.

    Args:
        source_id: 64-bit integers, sorted.
        bp_rp, temperature: In magnitudes and K; NaN where unknown.
        broken_rule: For each source, the rule that bars it from calibration, or 0.
        name: For messages.
    """

    source_id: Array
    bp_rp: Array
    temperature: Array
    broken_rule: Array  # 0 for a clean source, else 1 + the place in `RULES`
    name: str = "the catalog"

    def __attrs_post_init__(self) -> None:
        if not len(self) or (np.diff(self.source_id) <= 0).any():
            raise SettingError("a catalog needs distinct ids in rising order; use read_catalog")

    def __len__(self) -> int:
        return len(self.source_id)

    def find(self, source_id: Array) -> Array:
        """The row of each `source_id`, or −1."""
        rows = np.minimum(np.searchsorted(self.source_id, source_id), len(self) - 1)
        return np.where(self.source_id[rows] == source_id, rows, -1)

    @property
    def removed(self) -> dict[str, int]:
        """How many sources each rule keeps out of calibration."""
        counts = np.bincount(self.broken_rule, minlength=len(RULES) + 1)[1:]
        return dict(zip(RULES, counts.tolist(), strict=True))
