"""What a bank keeps of an interval between runs, so that new windows add to the old.

While the windows are few they are kept themselves. They are then smaller than their sums, and a
later run can fit them anew. Beyond that it keeps the sums, and the state of the fit.
"""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from gaiacal.arrays import Array, structure, unstructure
from gaiacal.calibration.checks.validation import Trend, Validation
from gaiacal.calibration.screens.screening import WorkingProfile
from gaiacal.calibration.unit_fit import Statistics, Task, UnitFit
from gaiacal.calibration.unit_groups import in_layout
from gaiacal.inference.sums import Sums
from gaiacal.model.counts import WindowCounts
from gaiacal.model.knots import thinned
from gaiacal.model.layout import Layout
from gaiacal.model.profile import effects_of, family_of
from gaiacal.model.selections import Anchor
from gaiacal.model.shapes import Band, Extent, FineShapes
from gaiacal.profiles.family import Support
from gaiacal.profiles.noise import ExcessNoise, ExpectedChi2
from gaiacal.profiles.regressors import KNOT_PRODUCTS, RegressorLayout, label_code
from gaiacal.profiles.variables import KEY_DEFAULTS
from gaiacal.storage.upgrades import upgraded_checkpoint
from gaiacal.windows.batch import BatchRows, WindowBatch, Windows

# The most windows of one interval that are kept in place of their sums. The second limit is for
# intervals of months, whose many knots and ageing detector make the sums larger.
MAX_KEPT, MAX_KEPT_OF_MONTHS = 4000, 16_000
_STATE, _OTHER = "json", "other "
_NOT_SCREENS = ("family", "effects", "rows", "uncertainty", "source_errors", "min_signal_to_noise")


def _packed(state: Mapping[str, Any]) -> dict[str, Array]:
    return {_STATE: np.frombuffer(json.dumps(state).encode(), np.uint8)}


def fields_among(kind: type, arrays: Mapping[str, Array], prefix: str) -> dict[str, Array]:
    """The arrays that are fields of an `attrs` class, under their names without the prefix."""
    return {key: arrays[prefix + key] for key in attrs.fields_dict(kind) if prefix + key in arrays}


def named_arrays(record: Any, prefix: str) -> dict[str, Array]:
    """The fields of an `attrs` record that are arrays, each name with a prefix."""
    fields = attrs.asdict(record, recurse=False).items()
    return {prefix + name: value for name, value in fields if isinstance(value, np.ndarray)}


class KeptWindows(NamedTuple):
    """All the windows that an interval has been given, which the bank keeps in place of sums."""

    windows: Windows
    rows: BatchRows
    labels: Mapping[int, str]
    had: frozenset[str]  # the optional inputs that came with any of them
    extent: Extent

    def to_arrays(self) -> dict[str, Array]:
        state = self._asdict() | {"had": sorted(self.had), "extent": attrs.astuple(self.extent)}
        batch, others = state.pop("windows")
        arrays = {_OTHER + str(n): values for n, values in enumerate(others.values())}
        return named_arrays(batch, "") | arrays | _packed(state | {"others": list(others)})

    def in_rows(self, rows: BatchRows) -> "KeptWindows":
        """The windows with the variables and keys in `rows`, which may be more than they had."""
        batch, more = with_default_labels(self.windows.batch, self.rows, rows)
        windows = self.windows._replace(batch=batch)
        return self._replace(windows=windows, rows=rows, labels={**self.labels, **more})


def with_default_labels(
    batch: WindowBatch, old: BatchRows, new: BatchRows
) -> tuple[WindowBatch, dict[int, str]]:
    """The batch in `new` rows, with the default for any key that it lacked; and those labels."""
    batch, labels = batch.in_rows(old, new), {}
    for key in set(new.keys) - set(old.keys) & KEY_DEFAULTS.keys():
        batch.keys[new.keys.index(key)] = code = label_code(key, KEY_DEFAULTS[key])
        labels[code] = KEY_DEFAULTS[key]
    return batch, labels


def sums_to_arrays(fit: UnitFit) -> dict[str, Array]:
    """The arrays in which a bank keeps a fit and its sums. The sums are in `fit.earlier`."""
    old = fit.layout
    regressors = thinned(old.regressors, old.amounts_of(fit.coefficients))
    if dropped := (len(old.regressors.knots) - len(regressors.knots)) * len(KNOT_PRODUCTS):
        counts = old.shape_counts[:-dropped]
        fit = in_layout(fit, attrs.evolve(old, regressors=regressors, shape_counts=counts))
    layout, working, total = fit.layout, fit.working, fit.earlier
    assert total is not None
    state = {
        "regressors": unstructure(layout.regressors),
        "ac_range": layout.ac_range,
        "supports": [*map(attrs.astuple, (layout.fine.support, Support.of(working.family)))],
        "extent": attrs.astuple(layout.extent),
        "bands": [layout.fine.band, fit.band],
        "scales": fit.scales,
        "screens": attrs.asdict(working, filter=lambda field, _: field.name not in _NOT_SCREENS),
        "group_saturation": working.effects.group_saturation,
        "typical_chi2": fit.typical_chi2,
        "anchor": fit.setting and fit.setting.timing and Anchor.of(fit.setting.timing),
        "validation": fit.validation._replace(trends=fit.validation.clear_trends),
    }
    arrays = named_arrays(layout, "") | named_arrays(layout.fine, "fine ")
    arrays |= named_arrays(total, "") | named_arrays(total.counts, "counts ")
    arrays |= named_arrays(total.sums.about(fit.coefficients), "sums ")
    return arrays | {"uncertainty": np.asarray(working.uncertainty)} | _packed(state)


def kept_windows(arrays: Mapping[str, Array]) -> KeptWindows:
    state = json.loads(arrays[_STATE].tobytes())
    others = {name: arrays[_OTHER + str(n)] for n, name in enumerate(state["others"])}
    return KeptWindows(
        Windows(WindowBatch.of(**fields_among(WindowBatch, arrays, "")), others),
        BatchRows(*map(tuple, state["rows"])),
        {int(code): label for code, label in state["labels"].items()},
        frozenset(state["had"]),
        Extent(*state["extent"]),
    )


def kept_sums(arrays: Mapping[str, Array], task: Task) -> UnitFit:
    state = json.loads(arrays[_STATE].tobytes())
    wide, support = (Support(*each) for each in state["supports"])
    of_shapes, band = (Band(*each) for each in state["bands"])
    extent, of_fine = Extent(*state["extent"]), fields_among(FineShapes, arrays, "fine ")
    fine = FineShapes(wide, extent, of_shapes, **of_fine)
    regressors, ac_range = structure(state["regressors"], RegressorLayout), tuple(state["ac_range"])
    of_layout = fields_among(Layout, upgraded_checkpoint(arrays), "")
    layout = Layout(regressors, ac_range, fine, **of_layout, has_stored_sums=True)
    counts = WindowCounts(**fields_among(WindowCounts, arrays, "counts "))
    sums = Sums(layout.unknowns, **fields_among(Sums, arrays, "sums "))
    total = Statistics(sums, counts, arrays.get("phases"))
    coefficients, screens = total.sums.anchor, state["screens"]
    screens |= {
        "expected_chi2": ExpectedChi2(**screens["expected_chi2"]),
        "excess": ExcessNoise(**screens["excess"]),
        "sky": screens["sky"] and tuple(screens["sky"]),
        "family": family_of(layout, coefficients, support, counts.typical_colour),
        "effects": effects_of(layout, coefficients, support, state["group_saturation"]),
    }
    working = WorkingProfile(**screens, rows=task.rows, uncertainty=arrays["uncertainty"])
    bins, trends = state["validation"]
    return UnitFit(
        task,
        layout,
        band,
        coefficients,
        working,
        state["scales"],
        total,
        typical_chi2=state["typical_chi2"],
        anchor=Anchor(*state["anchor"]) if state.get("anchor") else None,
        validation=Validation(bins, {name: Trend(*each) for name, each in trends.items()}),
    )
