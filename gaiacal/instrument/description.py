"""Instrument descriptions in TOML."""

import tomllib
from itertools import product
from pathlib import Path
from typing import Any, TypeVar

import attrs

from gaiacal.arrays import column_names
from gaiacal.atomic import PathLike, as_path, encoding_of
from gaiacal.errors import SettingError
from gaiacal.instrument.ccd import CCD
from gaiacal.instrument.colour import TemperatureBins
from gaiacal.instrument.events import InstrumentEvent
from gaiacal.instrument.telescope import Telescope

Part = TypeVar("Part")

_BUILT_IN = ("gaia", "generic")
_AS_GIVEN = ("uas_per_pixel", "variables", "split", "gates")
_KEYS = ("name", "rows", "strips", "telescope", "ccd", "override", "bins")
_TOP_LEVEL = (*_KEYS, *_AS_GIVEN, "variable", "event")
_MAX_BYTES = 1_000_000


def read_description(source: PathLike) -> dict[str, Any]:
    path = as_path(source)
    if source in _BUILT_IN:
        path = Path(__file__).with_name(f"{source}.toml")
    try:
        with path.open("rb") as stream:
            content = stream.read(_MAX_BYTES + 1)
        if len(content) > _MAX_BYTES:
            raise SettingError("a description may be 1 MB at most; is this the right file?")
        text = content.decode(encoding_of(content) or "utf-8").removeprefix("\ufeff")
        if not text.strip():
            raise SettingError("the file is empty; describe the instrument, or give generic")
        return {"name": path.stem} | tomllib.loads("\n".join(text.splitlines()))
    except OSError as error:
        raise SettingError(f"{error.strerror}; give gaia, generic or a TOML file") from error
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise SettingError(f"not valid TOML ({error}); correct the file") from error


def parse_description(description: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `FocalPlane`, from the tables of a TOML description."""
    _check_keys(description, _TOP_LEVEL, "the top level")
    telescopes = [
        _build(Telescope, {"number": number} | table, "[[telescope]]")
        for number, table in enumerate(_tables(description, "telescope") or [{}], 1)
    ]
    ccds = _ccds(description)
    fields = {"name": description["name"], "telescopes": telescopes, "ccds": ccds}
    fields["bins"] = _build(TemperatureBins, description.get("bins", {}), "[bins]")
    events = _tables(description, "event")
    fields["events"] = [_build(InstrumentEvent, table, "[[event]]") for table in events]
    fields |= {key: description[key] for key in _AS_GIVEN if key in description}
    if "variable" in description:  # as the command's option is spelled
        plural = column_names(description.get("variables", ()))
        fields["variables"] = column_names(description["variable"]) + plural
    return fields


def _ccds(description: dict[str, Any]) -> list[CCD]:
    last = {"row": description.get("rows", 1), "strip": description.get("strips", 1)}
    corner = _build(CCD, last, "rows and strips")
    common = description.get("ccd", {})
    _build(CCD, common, "[ccd]")
    places = product(range(1, corner.row + 1), range(1, corner.strip + 1))
    grid = [common | {"row": row, "strip": strip} for row, strip in places]
    for override in _tables(description, "override"):
        place = {key: override[key] for key in ("row", "strip") if key in override}
        chosen = [fields for fields in grid if place.items() <= fields.items()]
        if not chosen:
            raise SettingError(f"[[override]] {override} matches no CCD; check its row and strip")
        for fields in chosen:
            fields.update({key: override[key] for key in override if key not in place})
    return [_build(CCD, fields, "[[override]]") for fields in grid]


def _tables(description: dict[str, Any], key: str) -> list[dict[str, Any]]:
    tables = description.get(key, [])
    tables = tables if isinstance(tables, list) else [tables]
    if not all(isinstance(table, dict) for table in tables):
        raise SettingError(f"write each {key} as a [[{key}]] table")
    return tables


def _build(kind: type[Part], table: Any, place: str) -> Part:
    _check_keys(table, tuple(attrs.fields_dict(kind)), place)  # type: ignore[arg-type]
    try:
        return kind(**table)
    except (SettingError, TypeError) as error:
        raise SettingError(f"in {place}, {error}") from error


def _check_keys(table: Any, known: tuple[str, ...], place: str) -> None:
    if not isinstance(table, dict):
        raise SettingError(f"{place} must be a table with the keys {', '.join(known)}")
    for key in table:
        if key not in known:
            raise SettingError(f"unknown key {key!r} in {place}; use {', '.join(known)}", key)
