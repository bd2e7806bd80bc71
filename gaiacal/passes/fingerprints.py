"""Hashing windows and keys."""

import numpy as np
import pandas as pd

from gaiacal.arrays import Array, read_only
from gaiacal.instrument.clock import SECOND
from gaiacal.jit import kernel, step
from gaiacal.windows.batch import WindowBatch

_ODD = np.uint64(0x9E3779B97F4A7C15)


@step
def _mixed(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(32))) * _ODD
    word = (word ^ (word >> np.uint64(29))) * _ODD
    return word ^ (word >> np.uint64(32))


@kernel
def _fingerprint(samples: Array, bits: Array, unit: Array, time: Array, start: Array) -> Array:
    prints = np.zeros(len(unit), np.uint64)
    for k in range(len(samples)):
        salt = np.uint64(k + 1) << np.uint64(32)
        for row in range(len(unit)):
            word = _mixed(salt | np.uint64(bits[k, row]))
            prints[row] += np.uint64(0) if np.isnan(samples[k, row]) else word
    for row in range(len(unit)):
        # Whole seconds, off the round values, so that an MJD's rounding changes nothing.
        second = (time[row] // 1000 + 247_311) // (SECOND // 1000)
        pixel = np.int64(np.rint(start[row] * 8)) if abs(start[row]) < 1e17 else 0
        word = _mixed(prints[row] + np.uint64(second))
        prints[row] = _mixed(_mixed(word + np.uint64(pixel)) + np.uint64(unit[row]))
    return prints


def fingerprints(batch: WindowBatch) -> Array:
    """64 evenly spread bits for each window, from its samples, unit, time and start."""
    columns = (batch.samples, batch.samples.view(np.uint32), batch.unit, batch.time)
    return _fingerprint(*map(read_only, (*columns, batch.window_start)))


def number_keys(keys: Array) -> tuple[Array, Array]:
    """The distinct keys in order of appearance, and each row's place among them."""
    # Keys are few. By default pandas sizes its table for all the rows, which is slower.
    places, distinct = pd.factorize(keys.astype(np.int64, copy=False), size_hint=4096)
    return distinct, places
