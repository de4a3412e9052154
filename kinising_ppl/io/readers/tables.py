"""Decide whether a table lists spikes or holds spins, and which column is which."""

from typing import Any

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import listing, one_of
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import are_whole, spike_ticks
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.cells import Column
from kinising_ppl.io.readers.layout import Table
from kinising_ppl.io.readers.roles import role_of
from kinising_ppl.io.readers.spin_table import read_spin_table
from kinising_ppl.io.spikes import SpikeTrains, number_labels


def _pick(columns: list[Column], option: str, roles: tuple[str, ...], reading: Reading) -> Column | None:
    """The column that an option names, or else the one whose name has the first of these roles."""
    given: Any = reading.get(option)
    if given is False:
        return None
    if given is not None:
        found = [c for c in columns if c.name == given] or [c for c in columns if str(c.position) == str(given)]
        if not found:
            raise InputError(
                f"{option}={given!r} is no column's name or position. The columns are: "
                f"{listing(c.name or c.position for c in columns)}."
            )
        return found[0]
    for role in roles:
        # A spin may well be called "t" or "h".
        found = [c for c in columns if role_of(c.name) == role and not (len(c.name) <= 2 and _holds_spins(c))]
        if len(found) > 1:
            raise InputError(
                f"Both {found[0].label} and {found[1].label} could be the {role}. Say which with {option}=."
            )
        if found:
            return found[0]
    return None


def _holds_spins(column: Column) -> bool:
    return bool(column.is_spin[:100].all() and column.is_spin.all())


def is_row_number(column: Column) -> bool:
    """Whether a column merely numbers the rows, as the index that pandas and R write."""
    if role_of(column.name) != "index" or not are_whole(column.numbers):
        return False
    return len(pd.unique(column.numbers)) == len(column.numbers) and not (
        _holds_spins(column) and column.numbers[0] != 0
    )


def _unit_and_time(columns: list[Column], reading: Reading) -> tuple[Column, Column]:
    """Of two columns without telling names, the times are the one that is numeric, fractional or far more varied."""
    numeric = [column.has_dates or np.mean(~np.isnan(column.numbers[:1000])) > 0.5 for column in columns]
    fractional = [column.has_dates or not are_whole(column.numbers) for column in columns]
    for clue in (numeric, fractional):
        if clue[0] != clue[1]:
            return columns[clue[0]], columns[clue[1]]
    variety = [len(pd.unique(column.numbers)) for column in columns]
    if any(fractional) or max(variety) < 2 * min(variety):
        raise InputError(
            "The two columns are neither spins nor plainly a unit and a time. For spikes, pass unit_column= (0 or 1)."
        )
    return columns[int(np.argmin(variety))], columns[int(np.argmax(variety))]


def _spike_list(
    rest: list[Column], unit: Column | None, time: Column | None, trial: Column | None, reading: Reading
) -> SpikeTrains:
    if unit is None and time is None and len(rest) == 2:
        unit, time = _unit_and_time(rest, reading)
    elif len(rest) == 1 and (unit is None or time is None):
        unit, time = (unit, rest[0]) if time is None else (rest[0], time)
    elif time is None or (unit is None and rest):
        raise InputError(
            "A list of spikes needs a unit and a time. Say which columns those are with unit_column= and time_column=."
        )
    elif rest:
        reading.note(f"Left out {listing(column.label for column in rest)}.")
    reading.note(
        f"Each row is a spike: {time.label} is its time"
        + (f" and {unit.label} its unit." if unit else ", all of one unit.")
    )
    units, names = number_labels(unit.labels("a unit") if unit else np.zeros(len(time.cells), dtype=np.int8))
    if time.has_dates:
        spikes = SpikeTrains(names, units, time.seconds_from_dates(), 1.0)
    else:
        time.require(np.isfinite(time.numbers), "a spike time")
        spikes = SpikeTrains(names, units, time.numbers, spike_ticks(time.numbers, units, time.name, reading))
    if trial is not None:
        spikes.trials, labels = number_labels(trial.labels("a trial"))
        spikes.n_trials = len(labels)
        reading.note(f"{trial.label.capitalize()} gives {len(labels)} trials; one without any spike cannot show in it.")
    return spikes


def _lists_spikes(rest: list[Column], unit: Column | None, time: Column | None) -> bool:
    if unit is not None or not rest:
        return True
    if (
        len(rest) + (time is not None) > 2
        or all(column.is_spin[:1000].mean() > 0.5 for column in rest)
        and time is None
    ):
        return False
    spins, clock = (rest[0], time) if time else (rest[-1], rest[0])
    if spins is clock or spins.is_spin[:1000].mean() <= 0.5 or clock.has_dates:
        return spins.is_spin[:1000].mean() <= 0.5
    steps = np.diff(clock.numbers)  # one spin beside a regular clock, or the spikes of units 0 and 1
    return not (len(steps) and steps.min() > 0 and np.ptp(steps) < 0.2 * steps.min())


def read_table(table: Table, reading: Reading) -> SpikeTrains | Recording:
    """Spike trains or spins, as the columns show or `layout=` says."""
    columns = list(table.columns)
    index = None
    if (
        len(columns) > 1
        and is_row_number(columns[0])
        and (table.named or (len(columns) > 2 and not _holds_spins(columns[0])))
    ):
        index = columns.pop(0)
        reading.note("The first column numbers the rows.")
    trial = _pick(columns, "trial_column", ("trial",), reading)
    unit = _pick(columns, "unit_column", ("unit", "channel"), reading)
    if reading.get("time_column") is False:
        columns = [
            column for column in columns if role_of(column.name) not in ("time", "step") and not column.has_dates
        ]
        index = None
    time = _pick(columns, "time_column", ("time", "step"), reading)
    if reading.get("trial_column") is False:
        columns = [column for column in columns if role_of(column.name) != "trial"]
    rest = [column for column in columns if all(column is not taken for taken in (trial, unit, time))]
    layout = reading.get("layout")
    if _lists_spikes(rest, unit, time) if layout is None else one_of("layout", layout, ("spins", "spikes")) == "spikes":
        return _spike_list(rest, unit, time, trial, reading)
    rest = [column for column in columns if column is not trial and column is not time]
    if (
        time is None
        and len(rest) > 1
        and (rest[0].has_dates or (rest[0].is_spin.mean() < 0.5 and (np.diff(rest[0].numbers) > 0).mean() > 0.5))
    ):
        time = rest.pop(0)
    ordered_index = index if index is not None and trial is None and (np.diff(index.numbers) > 0).all() else None
    return read_spin_table(table, rest, time or ordered_index, trial, reading)
