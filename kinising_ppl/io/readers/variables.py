"""Choose among the arrays of a file that is in no particular format, and heed those that lie beside the chosen one."""

import fnmatch
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import listing, unique_names
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import UNIT_OF_WORD, are_whole, spike_ticks, words_of
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.arrays import dense, lists_spikes, read_array
from kinising_ppl.io.readers.cell_arrays import read_cells
from kinising_ppl.io.readers.containers.variable import Variable, Variables, as_cells
from kinising_ppl.io.readers.roles import role_of
from kinising_ppl.io.readers.tables.frames import table_of_frame
from kinising_ppl.io.readers.tables.spikes_or_spins import read_table
from kinising_ppl.io.spikes import Found, SpikeTrains, in_natural_order

_MOST_LISTED = 20
_MOST_UNITS = 10**6


def _beside(variable: Variable, variables: Variables) -> list[Variable]:
    """The other arrays of the same struct or group."""
    return [other for other in variables.values() if other.parent == variable.parent and other is not variable]


def _for_each_entry(variable: Variable, variables: Variables, size: int) -> list[Variable]:
    return [
        other
        for other in _beside(variable, variables)
        if other.is_vector and other.size == size and other.kind != "other"
    ]


def _is_vector_of_numbers(variable: Variable) -> bool:
    return variable.kind == "numbers" and variable.is_vector and variable.size > 1


def _name_with_unit(variable: Variable) -> str:
    """A name that states the unit of time if the file does."""
    return f"{variable.field} ({variable.unit})" if (variable.unit or "").lower() in UNIT_OF_WORD else variable.field


def _counts_of(times: Variable, variables: Variables) -> tuple[Variable, np.ndarray] | None:
    """A short vector that divides the times among units: the number of spikes of each, or where each one's end."""
    for other in _beside(times, variables):
        if _is_vector_of_numbers(other) and other.size < min(times.size, _MOST_UNITS):
            numbers = dense(other.value).ravel()
            if numbers.dtype.kind not in "iuf" or not are_whole(numbers) or numbers.min() < 0:
                continue
            numbers = numbers.astype(np.int64)
            candidates = [numbers, np.diff(numbers) if numbers[0] == 0 else np.diff(numbers, prepend=0)]
            for counts in candidates:
                if counts.sum() == times.size and counts.min() >= 0 and _restarts_only_at(times, np.cumsum(counts)):
                    return other, counts
    return None


def _restarts_only_at(times: Variable, ends: np.ndarray) -> bool:
    values = dense(times.value).ravel()
    restarts = np.flatnonzero(values[1:] < values[:-1]) + 1
    return bool(np.isin(restarts, ends).all())


def _divides_units(divider: Variable, times: Variable, reading: Reading) -> bool:
    """Times that start again at the counts show that. If they rise throughout, they may be sorted across units."""
    if role_of(divider.field) in ("trial", "session") or {"trial", "trials"} & set(words_of(divider.field)):
        raise InputError(f"{divider.name!r} divides {times.name!r} into trials. Save a trial number for each spike.")
    given = reading.options.get("unit_column")
    if given is not None:
        return given == divider.field and bool(reading.get("unit_column"))
    if (np.diff(dense(times.value).ravel().astype(float)) < 0).any():
        return True
    raise InputError(
        f"{divider.name!r} adds up to the number of spikes. If the spikes are stored unit after unit, pass "
        f"unit_column={divider.field!r}. If all are one unit's, pass unit_column=False."
    )


def _unit_names(variable: Variable, variables: Variables, n_units: int) -> list[str] | None:
    for other in _for_each_entry(variable, variables, n_units):
        if role_of(other.field) in ("id", "unit") and all(np.size(entry) == 1 for entry in other.value.flat):
            names = other.texts()
            if len(set(names)) == n_units:
                return names
    return None


def _read_times(times: Variable, variables: Variables, reading: Reading) -> Found:
    """A vector of spike times, with whatever else the file says of each spike."""
    neighbours = _for_each_entry(times, variables, times.size)
    has_labels = any(role_of(other.field) in ("unit", "id") for other in neighbours)
    found = None if has_labels else _counts_of(times, variables)
    if found and _divides_units(found[0], times, reading):
        divider, counts = found
        reading.note(f"{divider.name!r} divides the spike times among {len(counts)} units.")
        units = np.repeat(np.arange(len(counts)), counts)
        values = dense(times.value).ravel()
        names = unique_names(_unit_names(divider, variables, len(counts)) or range(len(counts)))
        return SpikeTrains(names, units, values, spike_ticks(values, units, _name_with_unit(times), reading))
    name = _name_with_unit(times)
    if reading.options.get("time_column") in (None, times.field):
        reading.options["time_column"] = name
    columns: dict[str, Sequence[object] | np.ndarray] = {name: dense(times.value).ravel()}
    for other in neighbours:
        columns[other.field] = dense(other.value).ravel() if other.kind == "numbers" else other.texts()
    if (codes := variables.get(f"{times.parent}codes")) and codes.shape == (times.size, 4):
        columns["codes"] = codes.value[:, 0]  # of Spike2's four for each spike, the first is its unit
        reading.options["unit_column"] = (
            "codes" if reading.options.get("unit_column") is None else reading.options["unit_column"]
        )
    reading.options["layout"] = "spikes"
    if reading.options.get("unit_column") is None and {"i", "t"} == {times.field, *(each.field for each in neighbours)}:
        reading.options["unit_column"] = "i"  # Brian's names, though a column "i" of 0 and 1 would pass for a spin
    return read_table(table_of_frame(pd.DataFrame(columns, copy=False), reading), reading)


def _lies_within(spikes: SpikeTrains, unit: int, start: float, stop: float) -> bool:
    seconds = spikes.times[spikes.units == unit] / spikes.ticks
    return bool(((start <= seconds) & (seconds <= stop)).all())


def _read_cells(cells: Variable, variables: Variables, reading: Reading) -> Found:
    """Cells of spike times, with any other cells that have an entry for each spike."""
    sizes = [np.size(entry) for entry in cells.value.flat]
    names = _unit_names(cells, variables, cells.size) if cells.is_vector else None
    found = read_cells(cells.value, cells.field, reading, names)
    ranges = variables.get(f"{cells.parent}timerange")
    if isinstance(found, SpikeTrains) and ranges and ranges.kind == "cells" and ranges.size == len(found.names):
        stated = {unit: own.reshape(-1, 2) / found.ticks for unit, own in enumerate(ranges.value.flat) if own.size == 2}
        if stated and all(_lies_within(found, unit, *own[0]) for unit, own in stated.items()):
            whole = np.min([*stated.values()]), np.max([*stated.values()])
            found.observed = {unit: own for unit, own in stated.items() if tuple(own[0]) != whole}
            found.extent = whole
    if not isinstance(found, SpikeTrains) or len(found.times) != sum(sizes) or max(sizes) < 2 or not cells.is_vector:
        return found
    per_spike = {
        other.field: np.concatenate([np.ravel(entry) for entry in other.value.flat if np.size(entry)])
        for other in _for_each_entry(cells, variables, cells.size)
        if other.kind == "cells" and [np.size(entry) for entry in other.value.flat] == sizes
    }
    if not per_spike:
        return found
    frame = pd.DataFrame({**per_spike, "cell": found.units, cells.field: found.times})
    reading.options |= {"layout": "spikes", "time_column": cells.field}
    reading.options["unit_column"] = reading.options.get("unit_column") or "cell"
    listed = read_table(table_of_frame(frame, reading), reading)
    if isinstance(listed, SpikeTrains) and reading.options["unit_column"] == "cell" and len(listed.times) == sum(sizes):
        return replace(listed, units=found.units, names=found.names)  # with the silent units, and with their names
    return listed


def _with_trials_beside(recording: Recording, matrix: Variable, variables: Variables, reading: Reading) -> Recording:
    """Cut a matrix of bins into trials, if a vector beside it gives each bin's."""
    markers = [
        other
        for other in _for_each_entry(matrix, variables, len(recording.values))
        if role_of(other.field) in ("trial", "session", "subject") or other.field == reading.options.get("trial_column")
    ]
    if recording.has_trials or not markers or reading.get("trial_column") is False:
        return recording
    trials = pd.MultiIndex.from_arrays([other.texts() for other in markers]).factorize()[0]
    reading.note(
        f"{listing(repr(other.name) for other in markers)} gives {trials.max() + 1} trials; trial_column=False ignores "
        "it."
    )
    spins = np.asarray(recording.spins)
    return Recording([spins[trials == trial] for trial in range(trials.max() + 1)], bin_width=recording.bin_width)


def _holds_data(variable: Variable) -> bool:
    if variable.kind == "cells":
        return variable.size > 0 and not all(np.asarray(entry).dtype.kind in "US" for entry in variable.value.flat)
    return variable.kind == "numbers" and variable.size > 1


def _only_candidate(variables: Variables, reading: Reading) -> Variable | None:
    """The one array in the file, or the one vector of times that has units beside it."""
    arrays = [variable for variable in variables.values() if _holds_data(variable)]
    if len(arrays) == 1:
        return arrays[0]
    of_times = [each for each in arrays if each.kind == "cells" and role_of(each.field) == "time" and each.parent]
    if len(of_times) == 1 and all(each.parent == of_times[0].parent for each in arrays):  # the fields of some units
        return of_times[0]
    vectors = list(filter(_is_vector_of_numbers, arrays))
    if reading.options.get("time_column") is not None:
        return next((vector for vector in vectors if vector.field == reading.options["time_column"]), None)
    paired = []
    for vector in vectors:
        others = _for_each_entry(vector, variables, vector.size)
        has_units = reading.options.get("unit_column") or any(
            role_of(other.field) in ("unit", "id") for other in others
        )
        if (
            role_of(vector.field) == "time"
            and has_units
            or role_of(vector.field) in ("time", "count")
            and _counts_of(vector, variables)
        ):
            paired.append(vector)
    return paired[0] if len(paired) == 1 else None


def _question(variables: Variables, wanted: str | None) -> InputError:
    """List the likeliest arrays first, since a struct may have hundreds of fields."""

    def unlikeliness(variable: Variable) -> tuple[bool, bool, int]:
        is_named_so = bool({"spike", "spikes", "spk", "times", "raster", "units"} & set(words_of(variable.name)))
        return not is_named_so, variable.kind != "cells", -variable.size

    arrays = sorted(
        (each for each in variables.values() if each.kind == "cells" or _holds_data(each)), key=unlikeliness
    )
    shapes = listing((f"{variable.name!r} {variable.shape}" for variable in arrays), _MOST_LISTED)
    message = f"Say which array to read with variable=. The file holds: {shapes or 'no array of numbers'}."
    if wanted is not None:
        message = f"There is no array {wanted!r} that can be read. {message}"
    if sum(map(_is_vector_of_numbers, arrays)) > 1:
        message += " If each of several arrays is one unit's spike times, pass "
        message += "their names with commas, or a pattern such as variable='unit*'."
    if others := [repr(variable.name) for variable in variables.values() if variable.kind == "other"]:
        message += (
            f" {listing(others)} cannot be read: save objects and tables as plain arrays, since loading could run code."
        )
    return InputError(message)


def choose_variable(variables: Variables, reading: Reading) -> Variable:
    """The array that `variable=` names, or the only one that can be meant."""
    wanted = reading.get("variable")
    chosen = _only_candidate(variables, reading) if wanted is None else variables.get(str(wanted).lstrip("/"))
    if chosen is None or chosen.kind == "other":
        raise _question(variables, wanted)
    reading.note(f"Read the variable {chosen.name!r}.")
    if others := [repr(other.name) for other in _beside(chosen, variables) if other.kind == "other"]:
        reading.note(f"{listing(others)} beside it cannot be read, being objects and not plain arrays.")
    return chosen


def read_variable(chosen: Variable, variables: Variables, reading: Reading) -> Found:
    """One array, in the light of its neighbours."""
    if chosen.kind == "cells":
        return _read_cells(chosen, variables, reading)
    value = dense(chosen.value)
    if _is_vector_of_numbers(chosen) and not value.dtype.names and lists_spikes(value.reshape(-1, 1), reading):
        return _read_times(chosen, variables, reading)
    found = read_array(value, _name_with_unit(chosen), reading)
    return _with_trials_beside(found, chosen, variables, reading) if isinstance(found, Recording) else found


def read_variables(variables: Variables, reading: Reading) -> Found:
    """The chosen array, or all that are listed or match a pattern, each as one unit."""
    wanted = reading.get("variable")
    if wanted is not None and wanted not in variables:
        pattern = wanted if "*" in wanted else f"{wanted.strip('/')}[./]*"  # or the name of a struct or a group
        matches = {name: variables[name] for name in fnmatch.filter(variables, pattern)}
        if set(listed := [name.strip() for name in wanted.split(",")]) <= set(variables):
            matches = {name: variables[name] for name in listed}
        elif matches and "*" not in wanted:
            reading.options["variable"] = None
            return read_variables(matches, reading)
        units = [
            matches[name]
            for name in (in_natural_order(list(matches)) if "*" in wanted else matches)
            if matches[name].kind == "numbers"
        ]
        if units:
            fields = [unit.field for unit in units]
            names = fields if len(set(fields)) == len(fields) else [unit.name for unit in units]
            stated = {unit.unit for unit in units}
            source = f"times ({stated.pop()})" if len(stated) == 1 and None not in stated else ""
            return read_cells(as_cells([unit.value for unit in units]), source, reading, names)
    return read_variable(choose_variable(variables, reading), variables, reading)
