"""Files that appear whole or not at all."""

import os
import re
import secrets
import sqlite3
import stat
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

import charset_normalizer

from gaiacal.errors import FileError, GaiacalError, SettingError

PathLike: TypeAlias = str | os.PathLike[str]


BANK_ID = b"GCAL"  # SQLite's application id, at byte 68 of a bank


def as_path(path: object) -> Path:
    """Convert an argument to a `Path`, or raise `SettingError` if it is not a path."""
    if not isinstance(path, str | os.PathLike) or "\0" in (text := os.fsdecode(path)) or not text:
        raise SettingError(f"give a file's path, not {path!r:.80}", path)
    return Path(text)


def encoding_of(content: bytes) -> str | None:
    """The encoding of a user's text, among those that editors save; None if it is no text."""
    wide = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"] * (b"\0" in content)
    found = charset_normalizer.from_bytes(
        content, threshold=10, cp_isolation=["utf_8", "cp1252", *wide], preemptive_behaviour=False
    ).best()
    return None if found is None else found.encoding


def sqlite_address(path: Path) -> str:
    """A file's URI for SQLite. It takes no host, so a Windows share's host goes into the path."""
    return re.sub("^file://(?!/)", "file:////", path.absolute().as_uri())


def refuse_to_replace_a_bank(output: PathLike) -> None:
    """Raise if `output` is a template bank.

    The header is read through SQLite, since opening and closing the file in any other way would
    drop this process's locks on it.
    """
    found, address = 0, f"{sqlite_address(as_path(output))}?immutable=1&mode=ro"
    if Path(output).is_file():
        with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as database:
            database.execute("pragma writable_schema = on")  # so it reads a file that is cut short
            (found,) = database.execute("pragma application_id").fetchone()
    if found == int.from_bytes(BANK_ID):
        raise FileError(
            f"{output} is a template bank, and is never replaced; choose another name", output
        )


def require_writable(path: PathLike) -> None:
    """Raise before any work is done, if no file can be made in the folder of this one."""
    folder = next(each for each in as_path(path).resolve().parents if each.exists())
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise _cannot_write(path, error) from error


def _cannot_write(path: PathLike, error: OSError) -> FileError:
    return FileError(
        f"cannot write {path}: {error.strerror or error}; check the folder, its permissions and "
        "its free space",
        path,
    )


def refuse_to_overwrite(output: PathLike, inputs: Iterable[PathLike | None]) -> None:
    """Raise if `output` is one of `inputs`, under any name."""
    target = as_path(output)
    for source in inputs:
        if source and target.exists() and Path(source).exists() and target.samefile(source):
            raise FileError(
                f"{output} is also an input, and is never overwritten; choose "
                "another name for the output",
                output,
            )


@contextmanager
def atomic_file(path: PathLike, *, replace: bool = True) -> Iterator[BinaryIO]:
    """Write a file that takes its name only once it is complete and on disk.

    With `replace=False`, raise `FileExistsError` if the name has been taken meanwhile.
    """
    target = as_path(path).resolve()
    if replace:
        refuse_to_replace_a_bank(path)
    if target.exists() and not target.is_file():
        raise FileError(f"cannot write {path}: it is not a regular file; give a file's name", path)
    partial = target.with_name(f".gaiacal-{secrets.token_hex(6)}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        descriptor, unnamed = _open_draft(partial)
        try:
            with open(descriptor, "wb", closefd=False) as stream:
                yield stream
            os.fsync(descriptor)
            if target.exists() and hasattr(os, "fchmod"):
                with suppress(OSError):  # some file systems have no modes
                    os.fchmod(descriptor, stat.S_IMODE(target.stat().st_mode))
            if unnamed:
                os.link(f"/proc/self/fd/{descriptor}", partial, src_dir_fd=descriptor)
        finally:
            os.close(descriptor)
        _publish(partial, target, replace)
    except OSError as error:
        taken = isinstance(error, FileExistsError) and not replace and target.exists()
        if taken or isinstance(error, GaiacalError):
            raise
        raise _cannot_write(path, error) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _open_draft(partial: Path) -> tuple[int, bool]:
    """Open a file to write into. Returns its descriptor, and whether it is unnamed.

    An unnamed file is used where the system has them, since even SIGKILL leaves none behind.
    """
    if hasattr(os, "O_TMPFILE") and Path("/proc/self/fd").is_dir():
        with suppress(OSError):
            return os.open(partial.parent, os.O_TMPFILE | os.O_WRONLY, 0o666), True
    flags = os.O_CREAT | os.O_EXCL | os.O_WRONLY | getattr(os, "O_BINARY", 0)
    return os.open(partial, flags, 0o666), False


def _publish(partial: Path, target: Path, replace: bool) -> None:
    if not replace:
        try:
            os.link(partial, target)
            return
        except OSError:  # the name is taken, or this file system has no hard links
            if target.exists():
                raise FileExistsError(target) from None
    partial.replace(target)
