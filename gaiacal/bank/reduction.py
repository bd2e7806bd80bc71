"""Locating the stars of whole files."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from gaiacal.atomic import PathLike, refuse_to_overwrite
from gaiacal.bank.bank import TemplateBank
from gaiacal.flags import FAILED, Flag
from gaiacal.kernels.fit import RESULT_COLUMNS
from gaiacal.passes.inputs import InputTables, Progress
from gaiacal.sources.catalog import Catalog
from gaiacal.tables.columns import Columns
from gaiacal.tables.reader import Digitisation
from gaiacal.tables.writing import check_output, common_schema, conformed, write_tables


@attrs.frozen
class LocateRecord:
    """How many windows got each value of `flag`."""

    flags: dict[int, int]

    def __str__(self) -> str:
        if not self.flags:
            return "The table is empty: there were no windows to locate."
        located = sum(count for bits, count in self.flags.items() if not bits & FAILED)
        lines = [f"Located {located:,} of {sum(self.flags.values()):,} windows."]
        for flag in Flag:
            if count := sum(count for bits, count in self.flags.items() if bits & flag):
                lines.append(f"  flagged {count:>10,}  {flag.name} ({flag.value})")
        return "\n".join(lines)


def _locate(
    bank: TemplateBank,
    catalog: Catalog | None,
    correct: bool,
    digitisation: Digitisation | None,
    columns: Columns,
) -> tuple[str, Any]:
    return columns.label, bank.locator.locate(columns.alone(), catalog, correct, digitisation)


def locate_files(
    bank: TemplateBank,
    files: Sequence[PathLike],
    output: PathLike,
    *,
    catalog: Catalog | None = None,
    correct: bool = True,
    digitisation: Digitisation | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> LocateRecord:
    """`bank.locate` from files to one file, in constant memory."""
    refuse_to_overwrite(output, [*files, bank.path, catalog.name if catalog else None])
    work, flags = partial(_locate, bank, catalog, correct, digitisation), Counter[int]()
    with InputTables.open(files, scheduler, progress) as inputs:
        check_output(output, inputs.rows)
        schema = None
        if len(files) > 1:  # their columns may differ
            schema = common_schema(
                [work(head.part(0, 0))[1].schema for head in inputs.heads()], RESULT_COLUMNS
            )

        def tables() -> Iterator[Any]:
            for label, table in inputs.map("Locating", work):
                counts = np.bincount(table["flag"].to_numpy())
                flags.update({int(bits): int(counts[bits]) for bits in np.flatnonzero(counts)})
                yield table if schema is None else conformed(table, schema, label)

        write_tables(tables(), output)
    return LocateRecord(dict(flags))
