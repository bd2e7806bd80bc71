"""File formats, by ending, and the limits on what is read and written."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

import pyarrow as pa

from gaiacal.atomic import PathLike, as_path
from gaiacal.errors import FileError, GaiacalError, TableError

BATCH_ROWS = 131_072
MAX_COLUMNS = 4096
MAX_LINE_BYTES = 2**20
MAX_WHOLE_BYTES = 2**29  # of a file that cannot be streamed: VOTable and gzipped FITS
MAX_WHOLE_ROWS = {"fits": 20_000_000, "ecsv": 2_000_000, "votable": 2_000_000}  # when written

_UNREADABLE = (OSError, ValueError, LookupError, TypeError, EOFError, zlib.error, pa.ArrowException)
ENDINGS = {
    "csv": ("csv", "txt", "dat"),
    "tsv": ("tsv", "tab"),
    "parquet": ("parquet", "pq", "parq"),
    "fits": ("fits", "fit", "fts"),
    "ecsv": ("ecsv",),
    "votable": ("vot", "votable", "xml"),
}


def is_gzipped_name(path: PathLike) -> bool:
    return as_path(path).suffix.lower() == ".gz"


def format_of(path: PathLike) -> str:
    name = as_path(path).with_suffix("") if is_gzipped_name(path) else as_path(path)
    for kind, endings in ENDINGS.items():
        if name.suffix.lower()[1:] in endings:
            return kind
    raise TableError(
        f"{path}: its ending names no table format; use .csv, .tsv, .parquet, .fits, "
        ".ecsv or .vot, and add .gz for gzip",
        path,
    )


def require_file(path: PathLike) -> None:
    if not as_path(path).is_file():
        what = "is not a regular file" if Path(path).exists() else "does not exist"
        raise FileError(f"{path} {what}; check the name", path)
    if not Path(path).stat().st_size:
        raise TableError(f"{path} is empty; give a table with a header and rows", path)


def is_gzipped(path: PathLike) -> bool:
    with Path(path).open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


def open_bytes(path: PathLike) -> IO[bytes]:
    """Open a file, and unpack it if it is gzipped.

    Gzip is recognised by the content, since browsers unpack files without renaming them.
    """
    return cast(IO[bytes], gzip.open(path)) if is_gzipped(path) else Path(path).open("rb")


def read_whole(path: PathLike) -> bytes:
    if Path(path).stat().st_size <= MAX_WHOLE_BYTES:
        with open_bytes(path) as stream:
            if len(content := stream.read(MAX_WHOLE_BYTES + 1)) <= MAX_WHOLE_BYTES:
                return content
    raise TableError(
        f"{path} is over the limit of {MAX_WHOLE_BYTES >> 20} MB for a file that must "
        "be read whole; split it, or convert it to Parquet"
    )


@contextmanager
def reading(path: PathLike, kind: str, *faults: type[Exception]) -> Iterator[None]:
    """Turn the errors of the formats' libraries, and any other `faults`, into gaiacal's own."""
    try:
        yield
    except GaiacalError:
        raise
    except PermissionError as error:
        raise FileError(f"cannot read {path}: {error.strerror}; check its permissions") from error
    except _UNREADABLE + faults as error:
        cause = " ".join(str(error).split())[:200]
        raise TableError(
            f"{path} cannot be read as {kind} ({cause}); check that it is complete, and "
            "that its ending matches its format",
            path,
        ) from error
