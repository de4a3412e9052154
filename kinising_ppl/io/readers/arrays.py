"""Named arrays, as NumPy and MATLAB files hold them: binned spins, lists of spikes, or cells of spike times."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from kinising_ppl.core.checks import listing, one_of, require_memory
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import are_whole, spike_ticks
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.layout import table_of_frame
from kinising_ppl.io.readers.roles import role_of
from kinising_ppl.io.readers.tables import read_table
from kinising_ppl.io.spikes import SpikeTrains, join_trains, note_shared

_PLAINLY_LONGER = 5  # an axis this many times as long as the other is time
_LARGEST_COUNT = 30
_SYNONYMS = {"spin": "unit", "neuron": "unit", "cell": "unit", "bin": "time", "step": "time", "repeat": "trial"}


def _axis_order(given: Any, expected: tuple[str, ...], shape: tuple[int, ...], reading: Reading) -> list[int]:
    words = re.findall(r"\w+", given) if isinstance(given, str) else [str(word) for word in np.atleast_1d(given)]
    names = [_SYNONYMS.get(word, word) for word in (word.lower().removesuffix("s") for word in words)]
    if sorted(names) != sorted(expected):
        raise InputError(
            f"axes must name the axes of shape {shape} with {listing(expected)}, in their order, but got {given!r}."
        )
    reading.note(f"The axes are {listing(f'{name} ({size})' for name, size in zip(names, shape, strict=True))}.")
    return [names.index(name) for name in expected]


def _binned(array: np.ndarray, reading: Reading) -> np.ndarray:
    """The array as `(time, unit)` or `(trial, time, unit)`, with counts made binary."""
    axes = reading.get("axes")
    shape = array.shape
    if array.ndim > 3:
        raise InputError(f"Binned spins have two or three axes, but this array has shape {shape}.")
    if axes is None:
        if array.ndim == 3 or (min(shape) > 1 and max(shape) < _PLAINLY_LONGER * min(shape)):
            options = "'trial,time,unit' or 'trial,unit,time'" if array.ndim == 3 else "'time,unit' or 'unit,time'"
            raise InputError(f"The shape {shape} does not show which axis is which. Pass axes=, such as {options}.")
        axes = "time,unit" if shape[0] >= shape[1] else "unit,time"
        reading.note("The longer axis was taken as time; axes= changes that.")
    array = array.transpose(_axis_order(axes, ("trial", "time", "unit")[-array.ndim :], shape, reading))
    if (
        np.fmax.reduce(array, axis=None) > 1
        and np.fmin.reduce(array, axis=None) >= 0
        and are_whole(counts := np.nan_to_num(array))
    ):
        reading.note("The array holds counts; a count above zero is +1.", loud=True)
        note_shared(int(counts.sum()), int(counts.sum() - np.count_nonzero(counts)), reading)
        return np.minimum(array, 1)
    return array


def _cells(cells: np.ndarray, name: str, reading: Reading) -> SpikeTrains | Recording:
    entries = [entry.toarray() if sparse.issparse(entry) else np.asarray(entry) for entry in cells.flat]
    if entries and all(entry.ndim == 2 and min(entry.shape) > 1 for entry in entries):
        reading.note("Each cell is a trial.")
        return Recording([_binned(entry, reading) for entry in entries], bin_width=reading.get("bin_width"))
    positions, times = join_trains(entries)
    units = positions
    trials = None
    n_units = cells.size
    n_trials = 1
    if cells.size != max(cells.shape, default=1):
        if reading.get("axes") is None or cells.ndim != 2:
            raise InputError(f"The cells have shape {cells.shape}. Pass axes='unit,trial' or axes='trial,unit'.")
        order = _axis_order(reading.get("axes"), ("unit", "trial"), cells.shape, reading)
        units, trials = (np.unravel_index(positions, cells.shape)[axis] for axis in order)
        n_units, n_trials = (cells.shape[axis] for axis in order)
    reading.note(f"The cells hold the spike times of {n_units} units, named by position from 0.")
    return SpikeTrains(
        tuple(map(str, range(n_units))), units, times, spike_ticks(times, units, name, reading), trials, n_trials
    )


def _lists_spikes(array: np.ndarray, reading: Reading) -> bool:
    if (layout := reading.get("layout")) is not None:
        return one_of("layout", layout, ("spins", "spikes")) == "spikes"
    if array.ndim != 2 or min(array.shape) > 2 or reading.options.get("axes") is not None:
        return False
    finite = array[np.isfinite(array)] if array.dtype.kind == "f" and np.isnan(array).any() else array
    if not finite.size or (are_whole(finite.ravel("K")) and finite.max() <= 1):
        return False
    if are_whole(finite.ravel("K")) and finite.max() <= _LARGEST_COUNT:
        raise InputError(
            "These small whole numbers may be counts in bins or a list of spikes. "
            "Pass layout='spins' or layout='spikes'."
        )
    return True


def read_array(array: Any, name: str, reading: Reading) -> SpikeTrains | Recording:
    """One array of any of the three kinds."""
    if sparse.issparse(array):
        require_memory(4.0 * np.prod(array.shape, dtype=float), "Unpacking the sparse matrix", "Save a part of it.")
        array = (array.astype(np.int8) if are_whole(array.data) and abs(array).max() < 128 else array).toarray()
    if array.dtype.names:
        return read_table(table_of_frame(pd.DataFrame(np.asarray(array).ravel()), reading), reading)
    if array.dtype == object:
        return _cells(array, name, reading)
    if array.dtype.kind not in "biuf" or not array.size or not array.ndim:
        raise InputError(f"Expected an array of spins or spike times, but got {array.dtype} of shape {array.shape}.")
    array = array[:, None] if array.ndim == 1 else array
    if not _lists_spikes(array, reading):
        return Recording(_binned(array, reading), bin_width=reading.get("bin_width"))
    if array.ndim != 2:
        raise InputError(f"A list of spikes has a row for each spike, but this array has shape {array.shape}.")
    rows = array.T if array.shape[0] <= 2 and array.shape[0] < array.shape[1] else array
    frame = pd.DataFrame(rows, columns=[name] if rows.shape[1] == 1 else None, copy=False)
    reading.options["layout"] = "spikes"
    return read_table(table_of_frame(frame, reading), reading)


def choose_variable(variables: Mapping[str, Any], reading: Reading) -> str:
    """The name that `variable=` gives, or that of the only array with more than one number."""
    arrays = [
        name
        for name, value in variables.items()
        if value.dtype.kind not in "US" and (np.prod(value.shape) > 1 or value.dtype == object)
    ]
    name = reading.get("variable") or (arrays[0] if len(arrays) == 1 else None)
    if name is None or name not in variables:
        shapes = listing((f"{key!r} {variables[key].shape}" for key in arrays), 20)
        raise InputError(f"Say which array to read with variable=. The file holds: {shapes or 'no array of numbers'}.")
    reading.note(f"Read the variable {name!r}.")
    return name


def read_variables(variables: Mapping[str, Any], reading: Reading) -> SpikeTrains | Recording:
    """The chosen array, or a pair of vectors whose names say that they are spike times and units."""
    vectors = {
        name: value.ravel()
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype != object and value.size == max(value.shape, default=0) > 1
        if role_of(name) in ("time", "unit", "trial")
        or name in (reading.options.get(f"{role}_column") for role in ("time", "unit"))
    }
    paired = len(vectors) > 1 and len({len(vector) for vector in vectors.values()}) == 1
    has_units = any(role_of(name) == "unit" for name in vectors) or reading.options.get("unit_column")
    if reading.get("variable") is None and paired and has_units:
        return read_table(table_of_frame(pd.DataFrame(vectors), reading), reading)
    name = choose_variable(variables, reading)
    return read_array(variables[name], name, reading)
