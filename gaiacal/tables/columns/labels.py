"""The columns that split a unit's windows into groups."""

import numpy as np
import pyarrow as pa

from gaiacal.arrays import Array
from gaiacal.profiles.regressors import label_code, label_of
from gaiacal.profiles.variables import KEY_DEFAULTS
from gaiacal.tables.columns import cells
from gaiacal.tables.columns.table import Columns


def read_labels(columns: Columns, key: str) -> tuple[list[str | None], Array]:
    """The distinct labels, with None for an empty cell, and each row's place among them."""
    default = KEY_DEFAULTS.get(key)
    if key not in columns:
        return [default], np.zeros(len(columns), np.int32)
    try:
        encoded = cells.plain(columns.raw(key)).dictionary_encode(null_encoding="encode")
    except pa.ArrowException as error:
        raise columns.error(f"column {key} must hold one label a row") from error
    texts = [label_of(value) for value in encoded.dictionary.to_pylist()]
    empty = ("", "none", "nan") if key not in KEY_DEFAULTS else cells.EMPTY_WORDS
    labels = [default if text.lower() in empty else text for text in texts]
    return labels, encoded.indices.to_numpy()


def label_codes(columns: Columns, key: str) -> Array:
    """Each row's label in the column `key`, as a code for `WindowBatch.keys`; 0 for no label."""
    labels, places = read_labels(columns, key)
    codes = [0 if label is None else label_code(key, label) for label in labels]
    return np.array(codes, np.int64).take(places)
