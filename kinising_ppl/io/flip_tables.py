"""Which columns of a table hold the times, the units and the states of some flips."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kinising_ppl.core.checks import listing
from kinising_ppl.core.data.encoding import encode
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import stated_unit, words_of
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.roles import role_of
from kinising_ppl.io.readers.tables.cells import Column, tidy
from kinising_ppl.io.readers.tables.frames import Table
from kinising_ppl.io.readers.tables.named_columns import as_option, named_by, with_role, without
from kinising_ppl.io.readers.tables.spikes_or_spins import is_row_number
from kinising_ppl.io.timed_tables import rows_of_trials, times_in, units_in

_ONSET = {"onset", "onsets", "start", "begin", "on", "from"}
_OFFSET = {"offset", "offsets", "stop", "end", "off", "to"}
_STATE = {"state", "value", "status", "level"}
_UP = ("on", "up", "open", "active", "high", "+", "start", "begin", "onset")
_DOWN = ("off", "down", "closed", "inactive", "low", "stop", "end", "offset")


class Rows(NamedTuple):
    """One trial. An interval is two rows, with the states +1 and -1."""

    times: np.ndarray
    spins: np.ndarray
    states: np.ndarray
    names: tuple[str, ...]
    are_intervals: bool
    has_dates: bool


def _with_a_word(words: set[str], columns: list[Column]) -> list[Column]:
    return [column for column in columns if words & set(words_of(column.name))]


def _states(column: Column) -> np.ndarray:
    numbers = column.numbers.astype(np.float64)
    for row in np.flatnonzero(np.isnan(numbers) & ~column.missing):
        word = tidy(str(column.cells[row]))
        numbers[row] = 1.0 if word in _UP else 0.0 if word in _DOWN else np.nan
    column.require(
        np.isin(numbers, (-1, 0, 1)) | column.missing, "a state: +1 or -1, 1 or 0, on or off, or start or stop"
    )
    return encode(numbers)


def _by_position(columns: list[Column], reading: Reading) -> tuple[list[Column], list[Column], list[Column]]:
    """The clocks, the unit and the state in a table of three columns without names."""
    first, second, third = columns
    are_intervals = bool((second.numbers < third.numbers).all())
    if third.holds_spins == are_intervals and not np.isnan(third.numbers).all():
        raise InputError(
            "The table has no header. Say which column is which with time_column=, unit_column= and state_column=."
        )
    reading.note(f"The columns were taken as {'unit, onset and offset' if are_intervals else 'time, unit and state'}.")
    return ([second, third], [first], []) if are_intervals else ([first], [second], [third])


def _roles(table: Table, reading: Reading) -> tuple[list[Column], list[Column], list[Column], list[Column]]:
    """The columns of the times, the unit, the state and the trial."""
    clocks, units, states, trials, ignored = (
        named_by(option, table.columns, reading)
        for option in ("time_column", "unit_column", "state_column", "trial_column", "ignore_columns")
    )
    free = without(table.columns, *(given or [] for given in (clocks, units, states, trials, ignored)))
    if not table.named and len(free) == 3 and not (clocks or units or states):
        return *_by_position(free, reading), trials or []
    free = [column for column in free if not is_row_number(column)]
    if clocks is None:
        ends = _with_a_word(_ONSET, free), _with_a_word(_OFFSET, free)
        clocks = (
            [*ends[0], *ends[1]] if all(len(end) == 1 for end in ends) else with_role(("time",), free, "time_column")
        )
    if states is None:
        states = _with_a_word(_STATE, without(free, clocks)) if len(clocks) == 1 else []
    free = without(free, clocks, states)
    if trials is None:
        trials = [column for column in free if role_of(column.name) in ("trial", "session", "subject")]
    if units is None:
        units = with_role(("unit", "id", "channel"), free, "unit_column") or _with_a_word(
            {"spin", "behavior", "behaviour", "sensor"}, free
        )
    if len(units) != 1 or (len(clocks), len(states)) not in ((1, 1), (2, 0)):
        raise InputError(
            "Flips need the columns time, unit and state, or unit, onset and offset. The table has "
            f"{listing(column.name or column.position for column in table.columns)}. Name them with time_column=, "
            "unit_column= and state_column=."
        )
    spare = [column for column in without(free, trials, units) if column.distinct_codes().any()]
    if spare:
        raise InputError(
            f"{spare[0].title} varies, and may tell units or trials apart. Name it with trial_column=, or pass "
            f"ignore_columns={as_option(spare)}."
        )
    return clocks, units, states, trials


def _interval_times(onset: Column, offset: Column, reading: Reading) -> np.ndarray:
    """`(2, row)`. Dates are read together, so that they share their first midnight."""
    if onset.has_dates:
        lines = None if onset.lines is None else np.tile(onset.lines, 2)
        times = times_in(replace(onset, cells=np.append(onset.cells, offset.cells), lines=lines), reading).reshape(
            2, -1
        )
    else:
        if (stated_unit(onset.name) is None) != (stated_unit(offset.name) is None):
            raise InputError(f"Only one of {onset.label} and {offset.label} states a unit of time. Name both alike.")
        times = np.array([times_in(onset, reading), times_in(offset, reading)])
    offset.require(times[1] >= times[0], "an offset after its onset")
    if reading.options.get("ties") != "spread":
        offset.require(
            times[1] > times[0], "an offset after its onset (ties='spread' gives an instant a short duration)"
        )
    elif (is_instant := times[1] == times[0]).any():
        times = times + [[0], [1]] * is_instant[None] * np.diff(np.unique(times)).min(initial=1.0) / 4
        reading.note(f"{is_instant.sum()} interval(s) of no length now last a quarter of the clock's step.", loud=True)
    return times


def rows_of(table: Table, reading: Reading) -> tuple[list[Rows], bool]:
    """Each trial's rows, and whether the table has trials."""
    clocks, (unit,), states, trials = _roles(table, reading)
    spins, labels = units_in(unit, reading)
    if states:
        times = times_in(clocks[0], reading)[None]
        values = _states(states[0].with_gaps())[None]
    else:
        times = _interval_times(clocks[0], clocks[1], reading)
        values = np.repeat(np.array([[1], [-1]], dtype=np.int8), len(spins), axis=1)
    by_trial = [
        Rows(
            times[:, rows].ravel(),
            np.tile(spins[rows], len(times)),
            values[:, rows].ravel(),
            tuple(labels),
            not states,
            clocks[0].has_dates,
        )
        for rows in rows_of_trials(trials, len(spins))
    ]
    return by_trial, bool(trials)
