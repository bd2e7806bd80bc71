"""The archive's two products, in any of its formats, as tables of one plain form."""

import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiacal.arrays import Array
from gaiacal.errors import GaiacalWarning, TableError
from gaiacal.tables.columns import cells
from gaiacal.tables.columns.conversion import is_nested
from gaiacal.tables.columns.table import Columns, is_table
from gaiacal.tables.formats.endings import format_of, reading
from gaiacal.tables.streams import is_path, open_stream

STRIPS = 9
SAMPLES = "af19_samples"
_NOTES = re.compile(r"(?i)(read_?me|licen[cs]e).*|.*\.txt")
_ROWS = 8192  # transits converted at a time


class Product(NamedTuple):
    """What is read of one. Each column becomes a list of numbers a transit, even of one number."""

    name: str
    required: tuple[str, ...]  # the first tells this product from the other
    optional: tuple[str, ...]


ASTROMETRY = Product(
    "EPOCH_ASTROMETRY",
    (
        "centroid_pos_al",
        "centroid_pos_error_al",
        "obs_time_tcb",
        "obs_time_bary_corr",
        "scan_pos_angle",
        "parallax_factor_al",
        "used_by_agis_al",
    ),
    (
        "agis_source_excess_noise",
        "ipd_error_al",
        "ccd_proc_flags",
        "nu_eff_used_in_astrometry",
        "g_mag",
        "gates",
        "source_dist_to_last_ci",
        "mu",
        "ac_rate",
        "multipeak",
        "blended",
    ),
)
IMAGE = Product(
    "EPOCH_IMAGE",
    (SAMPLES, "n_samp_al", "n_samp_ac", "sample_pos_al", "sample_size_al"),
    ("shear_term_al", "background", "gates", "ccd_proc_flags", "ccd_row"),
)
_ONE_A_TRANSIT = ("parallax_factor_al", "obs_time_bary_corr", "ac_rate", "g_mag")
# The units that columns are wanted in. Wavenumbers are told apart by their size.
_UNITS = {
    **dict.fromkeys(
        ("centroid_pos_al", "centroid_pos_error_al", "ipd_error_al", "agis_source_excess_noise"),
        "mas",
    ),
    **dict.fromkeys(("sample_pos_al",), "mas"),
    **dict.fromkeys(("obs_time_tcb", "obs_time_bary_corr"), "ns"),
    "scan_pos_angle": "deg",
}


def _bare(name: str) -> str:
    """The same for `centroid_pos_al` and `centroidPosAl`."""
    return name.replace("_", "").lower()


def size_of(inputs: Any) -> int:
    """Roughly, in bytes."""
    total = 0
    for each in _listed(inputs):
        if not is_path(each):
            total += 2000 * len(each)
        elif zipfile.is_zipfile(each):
            total += 4 * Path(each).stat().st_size
        elif Path(each).is_file():
            total += Path(each).stat().st_size
    return total


def _listed(inputs: Any) -> Iterator[Any]:
    """Files and tables, out of folders, lists, and the dictionary that astroquery returns."""
    if is_path(inputs) and Path(inputs).is_dir():
        yield from (
            path
            for path in sorted(Path(inputs).rglob("*"))
            if _holds_tables(path.name) and path.is_file() and not _is_stray(path)
        )
    elif hasattr(inputs, "to_table"):  # a table of a VOTable
        yield inputs.to_table(use_names_over_ids=True)
    elif isinstance(inputs, Mapping) and not any(_bare(str(key)) == "sourceid" for key in inputs):
        yield from _listed(list(inputs.values()))
    elif is_path(inputs) or is_table(inputs) or not isinstance(inputs, Iterable):
        yield inputs
    else:
        for each in inputs:
            yield from _listed(each)


def paths_of(inputs: Any) -> list[Any]:
    return [each for each in _listed(inputs) if is_path(each)]


def _holds_tables(name: str) -> bool:
    try:
        return not Path(name).name.startswith(".") and (
            name.lower().endswith(".zip") or bool(format_of(name))
        )
    except TableError:
        return False


def _is_stray(path: Path) -> bool:
    """Whether a file that came in a folder or a zip is something else, such as our own output."""
    if path.name.upper().startswith("EPOCH_") or path.suffix.lower() == ".zip":
        return False
    try:
        names = {_bare(name) for name in next(open_stream(path).batches()).names}
    except TableError:
        if not _NOTES.fullmatch(path.name):
            raise
        names = set()
    products = {_bare(product.required[0]) for product in (IMAGE, ASTROMETRY)}
    if names & products and _bare("al_start_mas") not in names:
        return False
    warnings.warn(
        f"{path.name} is no epoch product, and was left out", GaiacalWarning, stacklevel=1
    )
    return True


def _batches(inputs: Any, other: Product) -> Iterator[Columns]:
    """Without the files that are named for the `other` product."""
    for each in _listed(inputs):
        if is_path(each) and str(each).lower().endswith(".zip") and Path(each).is_file():
            with reading(each, "a zip archive"), tempfile.TemporaryDirectory() as folder:
                try:
                    yield from _members(each, Path(folder), other)
                except zipfile.BadZipFile as error:
                    raise OSError(str(error)) from error
        elif not (is_path(each) and Path(each).name.upper().startswith(other.name)):
            yield from open_stream(each).batches()


def _members(path: Any, folder: Path, other: Product) -> Iterator[Columns]:
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            name = re.sub(r"[^\w. -]", "_", member.rpartition("/")[2])
            if (
                _holds_tables(name)
                and not name.upper().startswith(other.name)
                and not name.endswith(".zip")
            ):
                with archive.open(member) as source, (folder / name).open("wb") as copy:
                    shutil.copyfileobj(source, copy)
                stray = _is_stray(folder / name)
                for columns in () if stray else open_stream(folder / name).batches():
                    yield Columns(columns.table, f"{path}: {member}", columns.first_row)
                (folder / name).unlink()


def read_product(inputs: Any, product: Product) -> Iterator[Any]:
    """Tables with `source_id`, `transit_id` and the product's columns, empty where absent."""
    other, found = ASTROMETRY if product is IMAGE else IMAGE, False
    for columns in _batches(inputs, other):
        places = {_bare(name): n for n, name in reversed(list(enumerate(columns.names)))}
        if _bare(product.required[0]) not in places and _bare(other.required[0]) in places:
            continue
        if missing := [
            name for name in ("source_id", *product.required) if _bare(name) not in places
        ]:
            raise columns.error(
                f"it is not an {product.name} table as gaiacal knows it: it lacks "
                f"{', '.join(missing)}, and has {', '.join(columns.names[:60])}"
            )
        found, table = found or len(columns) > 0, columns.alone().table
        wanted = {
            n: places[_bare(n)]
            for n in ("source_id", "transit_id", *product.required, *product.optional)
            if _bare(n) in places
        }
        if isinstance(table, pa.Table):
            table = table.select(list(wanted.values()))
            table = pa.table(
                table.columns,
                schema=pa.schema(
                    [f.with_name(n) for f, n in zip(table.schema, wanted, strict=True)]
                ),
            )
        else:
            table = table.iloc[:, list(wanted.values())].set_axis(list(wanted), axis=1)
        whole = Columns(table, columns.label, columns.first_row)
        for start in range(0, len(whole), _ROWS):
            yield _plain(whole.part(start, start + _ROWS), product)
    if not found:
        raise TableError(
            f"the inputs given for {product.name} have no rows of it; check their order, and "
            "that the download is whole"
        )


def _plain(columns: Columns, product: Product) -> Any:
    table = {
        name: columns.identifiers(name) if name in columns else np.full(len(columns), cells.NO_ID)
        for name in ("source_id", "transit_id")
    }
    if (nameless := table["source_id"] == cells.NO_ID).any():  # they would be fitted as one source
        raise columns.cell_error(
            "source_id",
            int(nameless.argmax()),
            "each row needs its source's number; remove the row",
        )
    for name in (*product.required, *product.optional):
        lengths, values = (
            _lists(columns, name) if name in columns else (np.zeros(len(columns), int), np.zeros(0))
        )
        if name in columns and columns.unit(name) and name in _UNITS:
            values = columns.converted(name, values, _UNITS[name])
        offsets = np.append(0, lengths.cumsum())
        table[name] = pa.LargeListArray.from_arrays(
            offsets, values.astype("f4" if name == SAMPLES else "f8")
        )
    return pa.table(table)


def _lists(columns: Columns, name: str) -> tuple[Array, Array]:
    """The number of values in each row, and all of them; NaN for an empty one, and 1 for true."""
    column = cells.plain(columns.raw(name))
    if cells.is_text(column):
        if name in _ONE_A_TRANSIT:  # whose brackets hold no array
            column = pc.replace_substring_regex(column, cells.ACCOUNTANTS_MINUS, r"-\1\2")
        inner = pc.utf8_trim_whitespace(pc.replace_substring_regex(column, r"[\[\](){}]", ""))
        column = pc.split_pattern_regex(
            pc.if_else(pc.equal(inner, ""), None, inner), r"\s*,\s*|\s+"
        )
    lengths = np.ones(len(column), int)
    while is_nested(column.type):
        ends = np.append(0, pc.list_value_length(column).fill_null(0).to_numpy().cumsum())
        lengths, column = np.diff(ends[np.append(0, lengths.cumsum())]), column.flatten()
    if cells.is_text(column):
        column = cells.truth_as_numbers(column)
    values = cells.numbers(column).astype(float)
    if cells.is_text(column) and np.isinf(values).any():
        row = int(np.searchsorted(lengths.cumsum(), np.isinf(values).argmax(), "right"))
        raise columns.cell_error(name, row, "it must hold numbers; download the file again")
    return lengths, values


def lists_of(table: Any, name: str) -> tuple[Array, Array]:
    """As `_lists`, from a table that `read_product` gave."""
    column = cells.plain(table[name])
    return pc.list_value_length(column).to_numpy(), column.flatten().to_numpy()


def by_strip(table: Any, name: str, sky_mapper: bool = False) -> Array:
    """[transit, AF1–9], from one value, nine, or ten. The sky mapper's, first, may be kept."""
    lengths, values = lists_of(table, name)
    if odd := set(np.unique(lengths).tolist()) - {0, 1, STRIPS, STRIPS + 1}:
        row = int(np.isin(lengths, list(odd)).argmax())
        raise TableError(
            f"source {table['source_id'][row]}, transit {table['transit_id'][row]}: {name} has "
            f"{lengths[row]} values, and gaiacal knows 1, 9 or 10; this layout is not the draft's"
        )
    place = np.where(
        lengths[:, None] == 1, 0, np.arange(STRIPS + 1) + lengths[:, None] - STRIPS - 1
    )
    found = np.append(values, np.nan)[
        np.where(place >= 0, (lengths.cumsum() - lengths)[:, None] + place, -1)
    ]
    return found if sky_mapper else found[:, 1:]
