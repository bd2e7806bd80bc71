"""Reading windows as a bank needs them."""

from typing import Any

from gaiacal.storage.snapshot import Snapshot
from gaiacal.tables.catalogs import Catalog
from gaiacal.tables.reader import Digitisation, WindowReader


def reader_for(
    bank: Snapshot, catalog: Catalog | None, digitisation: Digitisation, **changes: Any
) -> WindowReader:
    """A reader with the bank's own settings, except for these `changes` to its fields."""
    fields: dict[str, Any] = {"built_from": bank.diagnosis.facts, **bank.reads.rows._asdict()}
    fields |= {"saturation_levels": bank.saturation_levels(), "gated_peak": bank.gated_peak}
    return WindowReader(
        bank.instrument, bank.colour_scale, catalog, digitisation, **fields | changes
    )
