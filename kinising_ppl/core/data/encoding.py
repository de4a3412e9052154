"""How a spin is stored: as one byte, which is +1, -1, or `UNSEEN`. No other file relies on that byte's value."""

import numpy as np
import torch
from numpy.typing import DTypeLike

from kinising_ppl.core.checks import listing
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.tracing import to_numpy

# Zero is the mean of a fair spin, and it adds nothing to a field. `seen_part` relies on both.
UNSEEN = 0
LARGEST_COUNT = 2**16 - 1


def is_unseen(values: np.ndarray) -> np.ndarray:
    """True where an entry was not seen."""
    return values == UNSEEN


def is_seen(values: np.ndarray) -> np.ndarray:
    """True where an entry was seen."""
    return values != UNSEEN


def count_seen(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The number of seen entries, without a temporary copy."""
    return np.asarray(np.count_nonzero(values, axis=axis))


def all_unseen(n_rows: int, n_spins: int) -> np.ndarray:
    """Rows in which nothing is seen."""
    return np.zeros((n_rows, n_spins), dtype=np.int8)


def seen_part(values: np.ndarray) -> np.ndarray:
    """The spins as numbers, with 0 where unseen: what the seen spins add to a sum or a field. It is no copy."""
    return values


def decode(values: np.ndarray, dtype: DTypeLike = np.float64) -> np.ndarray:
    """Stored spins as floats, with NaN where unseen."""
    floats = values.astype(dtype)
    floats[is_unseen(values)] = np.nan
    return floats


def encode(array: np.ndarray) -> np.ndarray:
    """Store spins that are +-1, 0/1 or boolean, with NaN where unseen."""
    up = array == 1
    down = array == -1
    zero = array == 0
    n_down = np.count_nonzero(down)
    n_zero = np.count_nonzero(zero)
    n_gaps = np.count_nonzero(np.isnan(array)) if array.dtype.kind == "f" else 0
    if np.count_nonzero(up) + n_down + n_zero + n_gaps != array.size:
        strangers = np.unique(array[~(up | down | zero | np.isnan(array))])
        raise InputError(
            f"Spins must be -1/+1, 0/1 or boolean, with NaN where unseen, but got {listing(strangers, 4)}. "
            "For spike counts, pass counts > 0 here, or fit them with emission='poisson'. For ratings or signals, pass "
            "values > threshold, or use read_traces."
        )
    if n_down and n_zero:
        raise InputError("Spins must be -1/+1 or 0/1, but both -1 and 0 occur. If 0 marks a gap, replace it by NaN.")
    return np.ascontiguousarray(up.view(np.int8) - (zero if n_zero else down).view(np.int8))


def holds_counts(array: np.ndarray) -> bool:
    """Whether some value is above 1."""
    return bool(array.size) and bool(np.fmax.reduce(array, axis=None) > 1)


def encode_counts(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`(row, unit)` counts as spins, which are +1 where a unit fired, and as whole numbers, which are 0 in a gap."""
    is_a_gap = np.isnan(rows)
    filled = np.where(is_a_gap, 0, rows)
    is_wrong = (filled < 0) | (filled > LARGEST_COUNT) | (filled != np.floor(filled))
    if is_wrong.any():
        row, unit = np.unravel_index(np.argmax(is_wrong), rows.shape)
        raise InputError(
            f"Counts must be whole numbers from 0 to {LARGEST_COUNT:,}, with NaN in a gap, but row {row} has "
            f"{rows[row, unit]:g} in column {unit}. Multiply rates by the bin width. For ratings or signals, pass "
            "values > threshold, or use read_traces."
        )
    return spins_of(filled, is_a_gap), np.ascontiguousarray(filled, dtype=np.uint16)


def spins_of(events: np.ndarray, is_a_gap: np.ndarray) -> np.ndarray:
    """The stored spins of some counts."""
    return np.ascontiguousarray(np.where(is_a_gap, np.int8(UNSEEN), np.where(events > 0, np.int8(1), np.int8(-1))))


def as_array(spins: object) -> np.ndarray:
    """Any rectangular collection of numbers as a NumPy array, without a copy where possible."""
    if isinstance(spins, torch.Tensor):
        spins = to_numpy(spins)
    if isinstance(spins, np.ma.MaskedArray):
        spins = np.ma.filled(spins.astype(float), np.nan)
    try:
        array = np.asarray(spins)
        if array.dtype == object:
            array = array.astype(float)
        if array.dtype.kind in "biuf":
            return array
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"Spins must be a rectangular array of numbers, a list of such trials or a Recording, but got "
        f"{spins!r:.60}. To read a file, call read_recording."
    )
