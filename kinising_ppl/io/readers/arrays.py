"""One array: binned spins, a list of spikes, padded spike times, or cells."""

import numpy as np
import pandas as pd
from scipy import sparse

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import are_whole
from kinising_ppl.io.coding import advice_on
from kinising_ppl.io.missing import with_gaps
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers import padded
from kinising_ppl.io.readers.binned import binned_spins
from kinising_ppl.io.readers.cell_arrays import read_cells
from kinising_ppl.io.readers.tables.frames import table_of_frame
from kinising_ppl.io.readers.tables.spikes_or_spins import read_table
from kinising_ppl.io.spikes import Found

_LARGEST_COUNT = 30


def dense(array: np.ndarray | sparse.sparray) -> np.ndarray:
    """A sparse matrix of any format as an array, at one byte an entry if that holds it."""
    if isinstance(array, np.ndarray):
        return array
    matrix = sparse.coo_array(array)
    matrix.sum_duplicates()
    fits_a_byte = are_whole(matrix.data) and np.abs(matrix.data.astype(float)).max(initial=0) < 128
    n_bytes = (4.0 if fits_a_byte else 24.0) * np.prod(matrix.shape, dtype=float)
    require_memory(n_bytes, "Unpacking the sparse matrix", "Save a part of it.")
    return (matrix.astype(np.int8) if fits_a_byte else matrix).toarray()


def lists_spikes(array: np.ndarray, reading: Reading) -> bool:
    """Whether the array has a row or a column for each spike."""
    if reading.layout() is not None:
        return reading.layout() == "spikes"
    if array.ndim != 2 or min(array.shape) > 2 or reading.options.get("axes") is not None:
        return False
    finite = array[np.isfinite(array)] if array.dtype.kind == "f" and np.isnan(array).any() else array
    if not finite.size:
        return False
    if not are_whole(finite.ravel("K")) or finite.max() > _LARGEST_COUNT:
        return True
    if finite.max() > 1:
        raise InputError(
            "These small whole numbers may be counts in bins or a list of spikes. "
            "Pass layout='spins' or layout='spikes'."
        )
    return False


def _padded_orientation(array: np.ndarray, reading: Reading) -> str | None:
    if array.ndim != 2 or array.dtype == bool:
        return None
    if reading.layout() is not None:
        return padded.orientation(False, False, reading)
    # Lines of two entries are the rows of a list of spikes, in which a unit's number may well be below its time.
    by_column = array.shape[0] > 2 and padded.looks_like_trains(array.T)
    by_row = array.shape[1] > 2 and padded.looks_like_trains(array)
    return padded.orientation(by_column, by_row, reading)


def read_array(array: np.ndarray | sparse.sparray, name: str, reading: Reading) -> Found:
    """`name` is that of the array's variable, which may state the unit of time."""
    array = dense(array)
    if array.dtype.names:
        return read_table(table_of_frame(pd.DataFrame(np.asarray(array).ravel()), reading), reading)
    if array.dtype == object:
        return read_cells(array, name, reading)
    if array.dtype.kind not in "biuf" or not array.size or not array.ndim:
        raise InputError(f"Expected an array of spins or spike times, but got {array.dtype} of shape {array.shape}.")
    array = with_gaps(array, reading)
    if array.ndim == 1:
        array = array[:, None]
    if kind := _padded_orientation(array, reading):
        return padded.as_trains(array.T if kind == "column" else array, None, kind, name, reading)
    is_wide_and_fractional = (
        array.ndim == 2 and min(array.shape) > 2 and not are_whole(np.nan_to_num(array[:1000]).ravel())
    )
    if is_wide_and_fractional and reading.layout() is None:
        as_times = (
            " If it lists spikes, pass layout='spikes' with unit_column= and time_column=. For one unit's times in "
            "each column or row, pass layout='columns' or layout='rows'."
        )
        raise InputError(
            f"This array of shape {array.shape} holds values that are neither spins nor counts. {advice_on(array)}"
            + as_times * (not padded.are_amplitudes(array))
        )
    if not lists_spikes(array, reading):
        return Recording(binned_spins(array, reading), bin_width=reading.get("bin_width"))
    if array.ndim != 2:
        raise InputError(f"A list of spikes has a row for each spike, but this array has shape {array.shape}.")
    has_a_column_for_each_spike = array.shape[0] < array.shape[1] and (array.shape[0] <= 2 or array.shape[1] > 100)
    rows = array.T if has_a_column_for_each_spike else array
    reading.options["layout"] = "spikes"
    if rows.shape[1] == 1 and reading.options.get("time_column") is None:
        reading.options["time_column"] = 0
    frame = pd.DataFrame(rows, columns=[name] if rows.shape[1] == 1 else None, copy=False)
    return read_table(table_of_frame(frame, reading), reading)
