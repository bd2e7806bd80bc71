"""A first look at windows: what identifies them, and a sample that is the same in any order."""

from collections import Counter
from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.profiles.regressors import label_code
from gaiacal.profiles.variables import MAX_GROUPS, MAX_KEYS
from gaiacal.tables.columns.labels import read_labels
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.passes.digests import MODULUS, InputDigests, number_keys
from gaiacal.windows.batch import WindowBatch

_WAITING = 15_000  # the fewest new windows that make a sample be trimmed
_MAX_LABELS = 2 * MAX_GROUPS  # of one key, in all units together


@attrs.define
class Reservoir:
    """The windows with the smallest fingerprints in each stratum: a fair, repeatable sample.

    The strata share `budget` windows, but each keeps between `least` and `most`.
    """

    budget: int
    least: int
    most: int
    parts: list[tuple[WindowBatch, Array, Array]] = attrs.field(factory=list)
    _thresholds: dict[int, int] = attrs.field(factory=dict)

    def add(self, batch: WindowBatch, strata: Array, prints: Array, eligible: Array) -> None:
        distinct, places = number_keys(strata)
        limits = [self._thresholds.get(stratum, MODULUS - 1) for stratum in distinct.tolist()]
        rows = np.flatnonzero(eligible & (prints <= np.array(limits, np.uint64).take(places)))
        rows = rows[self._lowest(strata[rows], prints[rows])[0]]
        self.parts.append((batch.take(rows), strata[rows], prints[rows]))
        if sum(len(part[0]) for part in self.parts[1:]) > max(len(self.parts[0][0]) // 2, _WAITING):
            self._trim()

    def merge(self, other: "Reservoir") -> Self:
        self.parts += other.parts
        self._trim()
        return self

    def sample(self) -> tuple[WindowBatch, Array]:
        """The windows kept, and their strata in rising order. A batch must have been added."""
        self._trim()
        return self.parts[0][:2]

    @property
    def shares(self) -> dict[int, float]:
        """The share of each stratum's windows that is kept, for the strata that are full."""
        return {stratum: limit / MODULUS for stratum, limit in self._thresholds.items()}

    def _trim(self) -> None:
        batches, *keys = zip(*self.parts, strict=True)
        strata, prints = map(np.concatenate, keys)
        kept, last = self._lowest(strata, prints)
        self._thresholds = dict(zip(strata[last].tolist(), prints[last].tolist(), strict=True))
        self.parts = [(WindowBatch.concatenate(batches).take(kept), strata[kept], prints[kept])]

    def _lowest(self, strata: Array, prints: Array) -> tuple[Array, Array]:
        """The rows to keep, by stratum; and the last kept row of each stratum that is full."""
        distinct, places = number_keys(strata)
        ranks = np.argsort(np.argsort(distinct)).astype(np.uint64)
        # One sort: the stratum's rank above the fingerprint's leading bits.
        shift = np.uint64(max(len(distinct), 1).bit_length())
        order = np.argsort(ranks.take(places) << (np.uint64(64) - shift) | prints >> shift)
        counts = np.bincount(places, minlength=len(distinct))[np.argsort(distinct)]
        size = max(self.least, min(self.budget // max(len(distinct), 1), self.most))
        place = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
        return order[place < size], order[place == size - 1]


@attrs.define
class Survey:
    """What a first pass finds: what the data are, and a sample of them."""

    reservoir: Reservoir
    given: InputDigests = attrs.field(factory=InputDigests)

    labels: dict[int, str] = attrs.field(factory=dict)  # the labels of all keys, by code
    tallies: Counter[str] = attrs.field(factory=Counter)  # whatever else a pass counts

    def add_labels(self, columns: Columns, key: str) -> None:
        found = {label for label in read_labels(columns, key)[0][: 4 * _MAX_LABELS] if label}
        if len(found) > _MAX_LABELS or len(self.labels) > MAX_KEYS * _MAX_LABELS:
            raise columns.error(
                f"column {key} has more than {_MAX_LABELS} values, and a unit may be split into "
                f"{MAX_GROUPS} groups at most; if it holds measurements, use --variable {key}"
            )
        self.labels |= {label_code(key, label): label for label in found}

    def merge(self, other: "Survey") -> Self:
        self.labels |= other.labels
        self.tallies += other.tallies
        self.given.merge(other.given)
        self.reservoir.merge(other.reservoir)
        return self
