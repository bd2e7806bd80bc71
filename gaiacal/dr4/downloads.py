"""Finding one product's tables in a download: files, folders, zips, or what astroquery returns."""

import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from gaiacal.errors import GaiacalWarning, TableError
from gaiacal.tables.columns.table import Columns, is_table
from gaiacal.tables.formats.endings import format_of, reading
from gaiacal.tables.streams import batches_of, is_path

# The column by which each of the two products that gaiacal reads is known.
KEY_COLUMNS = {"EPOCH_ASTROMETRY": "centroid_pos_al", "EPOCH_IMAGE": "af19_samples"}
# The archive starts each file's name with its product's. Some products hold no table at all.
_PRODUCT_NAME = re.compile(
    r"(?i)(EPOCH_(ASTROMETRY|IMAGE|PHOTOMETRY|SPECTRUM|FLAGS|PARAMETERS)"
    r"|(RESIDUAL|CROWDED_FIELD)_IMAGE|MEAN_SPECTRUM|XP_(CONTINUOUS|SAMPLED)|MCMC_|RVS\b)"
)
_NOTES = re.compile(r"(?i)(read_?me|licen[cs]e).*|.*\.txt")


def bare(name: str) -> str:
    """A column's name in a form that is the same for `centroid_pos_al` and `centroidPosAl`."""
    return name.replace("_", "").lower()


def listed(inputs: Any, product: str) -> Iterator[Any]:
    """The files and tables that may hold a product, out of folders, lists and dictionaries."""
    if is_path(inputs) and Path(inputs).is_dir():
        paths = (path for path in sorted(Path(inputs).rglob("*")) if path.is_file())
        yield from (p for p in paths if _may_hold(p.name, product) and not _is_stray(p))
    elif is_path(inputs):
        if not _is_of_another(Path(inputs).name, product) and not _is_empty_reply(Path(inputs)):
            yield inputs
    elif hasattr(inputs, "to_table"):  # a table of a VOTable
        yield inputs.to_table(use_names_over_ids=True)
    elif isinstance(inputs, Mapping) and not any(bare(str(key)) == "sourceid" for key in inputs):
        wanted = [each for name, each in inputs.items() if not _is_of_another(str(name), product)]
        yield from listed(wanted, product)
    elif is_table(inputs) or not isinstance(inputs, Iterable):
        yield inputs
    else:
        for each in inputs:
            yield from listed(each, product)


def size_of(inputs: Iterable[Any]) -> int:
    """The rough size in bytes of some files and tables."""
    total = 0
    for each in inputs:
        if not is_path(each):
            total += 2000 * len(each) if hasattr(each, "__len__") else 0
        elif Path(each).is_file():
            total += Path(each).stat().st_size * (4 if str(each).endswith((".zip", ".gz")) else 1)
    return total


def batches(inputs: Iterable[Any], product: str) -> Iterator[Columns]:
    """The rows of the files and tables that `listed` gave. Zips are unpacked a file at a time."""
    for each in inputs:
        if is_path(each) and str(each).lower().endswith(".zip") and Path(each).is_file():
            with reading(each, "a zip archive", zipfile.BadZipFile):
                yield from _members(each, product)
        else:
            yield from batches_of(each)


def _members(path: Any, product: str) -> Iterator[Columns]:
    with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as folder:
        for member in archive.namelist():
            if not member.endswith(("/", ".zip")) and _may_hold(Path(member).name, product):
                copy = Path(archive.extract(member, folder))  # it drops any ".." from the name
                for columns in () if _is_stray(copy) else batches_of(copy):
                    yield Columns(columns.table, f"{path}: {member}", columns.first_row)
                copy.unlink()


def _is_of_another(name: str, product: str) -> bool:
    """Whether a file is named for a product other than this one."""
    return bool(_PRODUCT_NAME.match(name)) and not name.upper().startswith(product)


def _may_hold(name: str, product: str) -> bool:
    """Whether, by its name, a file in a folder or a zip may have tables of this product."""
    if name.startswith(".") or _is_of_another(name, product):
        return False
    try:
        return name.lower().endswith(".zip") or bool(format_of(name))
    except TableError:
        return False


def _is_empty_reply(path: Path) -> bool:
    """Whether a file is the archive's reply for sources that have no data. It warns if so."""
    if empty := path.suffix.lower() == ".zip" and path.is_file() and not path.stat().st_size:
        warnings.warn(f"{path.name} is empty, and was left out", GaiacalWarning, stacklevel=1)
    return empty


def _is_stray(path: Path) -> bool:
    """Whether a file in a folder or a zip is no product, such as our own output. It warns if so."""
    if _is_empty_reply(path):
        return True
    if _PRODUCT_NAME.match(path.name) or path.suffix.lower() == ".zip":
        return False
    try:
        names = {bare(name) for name in next(batches_of(path)).names}
    except TableError:
        if not _NOTES.fullmatch(path.name):
            raise
        names = set()
    if names & set(map(bare, KEY_COLUMNS.values())) and bare("al_start_mas") not in names:
        return False
    warnings.warn(f"{path.name} is not an epoch product, and was skipped", GaiacalWarning, 1)
    return True
