"""`read_traces`: from a table or an array to `Traces`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import listing, positive_number
from kinising_ppl.core.data.traces import Traces
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.files import PathLike
from kinising_ppl.io.missing import Missing, ask_about_codes, with_gaps
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.roles import role_of
from kinising_ppl.io.readers.tables.cells import Column
from kinising_ppl.io.readers.tables.frames import Table, table_of_frame
from kinising_ppl.io.readers.tables.named_columns import as_option, named_by, without
from kinising_ppl.io.readers.tables.spikes_or_spins import is_row_number
from kinising_ppl.io.timed_tables import chosen, open_source, rows_of_trials, times_in, units_in

_AXES = ("trial", "time", "unit")
_FEWEST_TO_TELL = 10  # rows, before a rising column looks like a clock


def _step(reading: Reading) -> float:
    step, rate = reading.get("step"), reading.get("sample_rate")
    if (step is None) == (rate is None):
        raise InputError(
            "The data has no column of times. Pass either step= or sample_rate=, or name one with time_column=."
        )
    return positive_number("step", step) if rate is None else 1 / positive_number("sample_rate", rate)


def _from_array(array: np.ndarray, reading: Reading) -> Table | Traces:
    """Two axes make a table, so that one of its columns can be the time."""
    axes = reading.get("axes")
    if axes is None and (array.ndim > 2 or (array.ndim == 2 and array.shape[0] <= array.shape[1])):
        example = "trial,time,unit" if array.ndim > 2 else "unit,time"
        raise InputError(f"The array is {array.shape}. Say which axis is which with axes=, such as {example!r}.")
    array = array[:, None] if array.ndim == 1 else array
    order = _AXES[-array.ndim :]
    given = [word.strip() for word in axes.split(",")] if isinstance(axes, str) else list(axes or order)
    if array.ndim not in (2, 3) or sorted(given) != sorted(order):
        raise InputError(
            f"axes must name each of the array's {array.ndim} axes, from {listing(_AXES)}, but got {axes!r}."
        )
    array = array.transpose([given.index(axis) for axis in order])
    if array.ndim == 3:
        ask_about_codes(array, reading)
        return Traces(with_gaps(array, reading), _step(reading) * np.arange(array.shape[1]))
    if array.dtype.kind not in "biuf":
        raise InputError(f"The array must hold real numbers, but holds {array.dtype}.")
    return table_of_frame(pd.DataFrame(array), reading)


def _values(column: Column) -> np.ndarray:
    column.require(
        np.isfinite(column.numbers) | column.missing,
        f"a number or an empty cell (if the column is no signal, pass ignore_columns={as_option([column])})",
    )
    return column.numbers.astype(np.float64)


def _clock(table: Table, free: list[Column], reading: Reading) -> tuple[np.ndarray | None, list[Column]]:
    """The time of each row, if a column gives it, and the columns that are used up."""
    clocks = chosen(
        "time_column", ("time",), free if reading.options["time_column"] is None else table.columns, reading
    )
    counters = [column for column in without(free, clocks) if role_of(column.name) == "step"]
    if len(clocks) > 1 or len(counters) > 1:
        raise InputError(
            "Several columns could be the time. Name one with time_column=, and the others with ignore_columns=."
        )
    if clocks:
        return times_in(clocks[0], reading), clocks + counters
    if counters:
        counters[0].require(np.isfinite(counters[0].numbers), "the number of a row")
        return _step(reading) * counters[0].numbers, counters
    for column in free if reading.options["time_column"] is None else ():
        if len(column.cells) >= _FEWEST_TO_TELL and (np.diff(column.numbers) > 0).all():
            raise InputError(
                f"{column.title} rises on every row, like a clock. If it is one, pass "
                f"time_column={as_option([column])}; "
                "if it is a signal, time_column=False."
            )
    if len(table.empty_rows):
        raise InputError(
            "The table has empty rows and no times, so they may be gaps. Write NaN in a gap, or remove them."
        )
    return None, []


def _from_table(table: Table, reading: Reading) -> Traces:
    free = without(table.columns, named_by("ignore_columns", table.columns, reading) or [])
    free = [column for column in free if not (table.named and is_row_number(column))]
    trials = named_by("trial_column", table.columns, reading)
    if trials is None:
        trials = [column for column in free if role_of(column.name) in ("trial", "session", "subject")]
    times, used = _clock(table, without(free, trials), reading)
    free = without(free, trials, used)
    units = chosen("unit_column", ("unit", "id", "channel"), free, reading)
    signals = without(free, units)
    if times is not None:  # text that told trials apart would then show as a time that comes twice
        remarks = [column for column in signals if np.isnan(column.numbers).all() and not column.missing.all()]
        for column in remarks:
            reading.note(f"Left out {column.label}, which holds no number.", loud=True)
        counters = [
            column for column in signals if len(times) >= _FEWEST_TO_TELL and (np.diff(column.numbers) == 1).all()
        ]
        for column in counters:
            reading.note(f"Left out {column.label}, which counts the rows.", loud=True)
        signals = without(signals, remarks, counters)
    if not signals or (units and (len(signals) > 1 or len(units) > 1 or times is None)):
        raise InputError(
            "Traces need a column for each signal, or else the three columns time, unit and value. The table has "
            f"{listing(column.name or column.position for column in table.columns)}. See ignore_columns= and "
            "unit_column=."
        )
    values = np.column_stack([_values(column.with_gaps()) for column in signals])
    for signal in values.T:
        ask_about_codes(signal, reading)
    names: Sequence[str] | None = [column.name for column in signals] if table.named else None
    spins = np.zeros(len(values), dtype=np.int64)
    if units:
        spins, names = units_in(units[0], reading)
    found = []
    for rows in rows_of_trials(trials, len(values)):
        clock, places = np.unique(
            _step(reading) * np.arange(len(rows)) if times is None else times[rows], return_inverse=True
        )
        if (twice := pd.MultiIndex.from_arrays([places, spins[rows]]).duplicated()).any():
            raise InputError(
                f"The time {clock[places[twice.argmax()]]:.12g} comes twice. Name the column that tells trials apart "
                "with trial_column=, or give finer times."
            )
        own = np.full((len(clock), spins.max() + 1, values.shape[1]), np.nan)
        own[places, spins[rows]] = values[rows]
        found.append(Traces(own.reshape(len(clock), -1), clock, names=names))
    return Traces.of(found) if trials else found[0]


def read_traces(
    source: PathLike | pd.DataFrame | np.ndarray | object,
    *,
    step: float | None = None,
    sample_rate: float | None = None,
    time_unit: str | None = None,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    time_column: str | int | bool | None = None,
    unit_column: str | int | bool | None = None,
    trial_column: str | int | Sequence[str | int] | None = None,
    ignore_columns: str | int | Sequence[str | int] | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Missing = None,
) -> Traces:
    """Read continuous signals: a column for each, or rows of time, unit and value. An empty cell is unseen.

    Times with a stated unit become seconds, and others stay as they are. The options are those of `read_recording`.

    Args:
        source: a table (CSV, TSV, text, xlsx); `.npy`, `.npz`, `.mat` or HDF5; saved traces; a DataFrame, an array
            or pynapple's `TsdFrame`.
        step: between two rows, if the data has no times.
        sample_rate: in Hz: in place of `step`, or if a column of times counts samples.

    Examples:
        >>> _ = (folder / "signals.csv").write_text("time (ms),a,b\\n0,0.5,\\n250,0.1,-2\\n")
        >>> traces = kp.read_traces(folder / "signals.csv")
        >>> traces.times.tolist(), traces.values.tolist()
        ([0.0, 0.25], [[0.5, nan], [0.1, -2.0]])
    """
    reading = Reading({name: value for name, value in locals().items() if name != "source"})
    found = open_source(source, reading, Traces)
    if isinstance(found, np.ndarray):
        found = _from_array(found, reading)
    traces = found if isinstance(found, Traces) else _from_table(found, reading)
    reading.refuse_unused()
    return traces._with(notes=(*traces.notes, *reading.notes))
