"""Locating the stars of whole files."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import attrs
import pandas as pd

from gaiacal.atomic import PathLike
from gaiacal.bank.bank import BankLike, TemplateBank, opened
from gaiacal.bank.locator import DIAGNOSED, RESULTS, LocateOptions
from gaiacal.tables.catalogs import CatalogLike
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.formats.endings import format_of
from gaiacal.tables.passes.inputs import InputTables, Progress, WindowsLike
from gaiacal.tables.reader import Digitisation
from gaiacal.tables.writing import check_output, common_schema, conformed, to_arrow, write_tables
from gaiacal.windows.diagnosis import Diagnosis
from gaiacal.windows.flags import FAILED, Flag

_SAMPLED = 5000  # windows, for the typical chi-square


@attrs.frozen
class LocateRecord:
    """What `locate_files` did.

    Args:
        flags: How many windows got each value of `flag`.
        diagnosis: The columns in use, and how the input differs from the bank's.
    """

    flags: dict[int, int]
    diagnosis: Diagnosis = attrs.field(factory=Diagnosis, repr=False)

    def __str__(self) -> str:
        if not self.flags:
            return "The table is empty: there were no windows to locate."
        located = sum(count for bits, count in self.flags.items() if not bits & FAILED)
        lines = [f"Located {located:,} of {sum(self.flags.values()):,} windows."]
        for flag in Flag:
            if count := sum(count for bits, count in self.flags.items() if bits & flag):
                lines.append(f"  flagged {count:>10,}  {flag.name} ({flag.value})")
        return "\n".join([*lines, *self.diagnosis.lines])


def _locate(bank: TemplateBank, options: LocateOptions, _: int, columns: Columns) -> Any:
    return columns.label, to_arrow(bank.locator.locate(columns.alone(), options))


def locate_files(
    bank: BankLike,
    files: WindowsLike,
    output: PathLike,
    *,
    catalog: CatalogLike | None = None,
    correct: bool = True,
    refit: bool = False,
    digitisation: Digitisation | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> LocateRecord:
    """`TemplateBank.locate` from files to one file, in constant memory.

    Args:
        bank: An open bank, or its path.
        files: A path or a table, or several of either.
        output: The file to write. Its ending gives the format.
        catalog, correct, refit, digitisation: As for `TemplateBank.locate`.
        scheduler: The address of a Dask scheduler. By default this machine's threads work.
        progress: Called with a stage's name, the work done and its total, if known.
    """
    options, flags = LocateOptions(catalog, digitisation, correct, refit), Counter[int]()
    sample: list[pd.DataFrame] = []
    with (
        opened(bank) as bank,
        InputTables.open(files, scheduler, progress, format_of(output) in ("csv", "tsv")) as inputs,
    ):
        check_output(output, inputs.rows, [*inputs.paths, bank.path, options.catalog_name])
        work, schema = partial(_locate, bank, options), None
        if len(inputs.sources) > 1:  # their columns may differ
            schema = common_schema([work(0, head)[1].schema for head in inputs.heads], RESULTS)

        def tables() -> Iterator[Any]:
            for label, table in inputs.map("Locating", work):
                flags.update(pd.Series(table["flag"].to_numpy()).value_counts().to_dict())
                if sum(map(len, sample)) < _SAMPLED:
                    known = [name for name in DIAGNOSED if name in table.column_names]
                    sample.append(table.select(known)[:_SAMPLED].to_pandas())
                yield table if schema is None else conformed(table, schema, label)

        write_tables(tables(), output)
        diagnosis = bank.locator.diagnose(inputs.heads, options, pd.concat(sample))
        return LocateRecord(dict(+flags), diagnosis)
