"""Decide whether a table lists spikes, holds spins or has a column for each unit, and which column is which."""

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import listing
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import are_whole
from kinising_ppl.io.coding import is_coded
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.roles import role_of
from kinising_ppl.io.readers.tables import unit_per_line
from kinising_ppl.io.readers.tables.cells import Column
from kinising_ppl.io.readers.tables.extra_columns import Roles
from kinising_ppl.io.readers.tables.frames import Table
from kinising_ppl.io.readers.tables.named_columns import named_by, role_in_table, with_role, without
from kinising_ppl.io.readers.tables.spike_list import read_spike_list, read_states
from kinising_ppl.io.readers.tables.spin_table import read_spin_table, read_units_in_rows, runs_along_rows
from kinising_ppl.io.spikes import Found


def is_row_number(column: Column) -> bool:
    """Whether a column merely numbers the rows, as the index that pandas and R write."""
    if role_of(column.name) != "index" or not are_whole(column.numbers):
        return False
    is_a_spin = column.holds_spins and column.numbers[0] != 0
    return len(pd.unique(column.numbers)) == len(column.numbers) and not is_a_spin


def _has_an_index(table: Table, columns: list[Column]) -> bool:
    if len(columns) < 2 or not is_row_number(columns[0]):
        return False
    if table.named:
        return True
    # Without a header, a first column of distinct whole numbers may as well be one unit's spike times.
    counts_rows = np.ptp(columns[0].numbers) == len(columns[0].numbers) - 1
    return (
        len(columns) > 2
        and not columns[0].holds_spins
        and (counts_rows or not unit_per_line.has_a_column_for_each_unit(columns))
    )


def _is_mostly_spins(column: Column) -> bool:
    return bool(column.is_spin[:1000].mean() > 0.5)


def _is_regular(clock: Column) -> bool:
    steps = np.diff(clock.numbers)
    return bool(len(steps) and steps.min() > 0 and np.ptp(steps) < 0.2 * steps.min())


def _lists_spikes(rest: list[Column], unit: list[Column], time: Column | None, trial: list[Column]) -> bool:
    """`rest` are the columns without a role."""
    if unit or not rest:
        return True
    if time is None:
        if len(rest) > 2 or all(map(_is_mostly_spins, rest)):
            return False
        if all(
            column.name
            and np.nanmax(column.numbers, initial=0) <= 30
            and are_whole(np.nan_to_num(column.numbers))
            and 0 in column.numbers
            for column in rest
        ):
            return False  # counts
        clock, other = rest[0], rest[-1]
    elif len(rest) > 1:
        # Bins have a clock with a common step. Where times follow none, the other columns describe spikes.
        return not (any(map(_is_mostly_spins, rest)) or time.has_dates or _has_a_common_step(time))
    else:
        clock, other = time, rest[0]
    if clock is other or clock.has_dates:
        return not _is_mostly_spins(other)
    if not _is_mostly_spins(other):
        return not (time is not None and other.name and 0 in other.numbers and _is_regular(clock))
    # One spin beside a regular clock, or the spikes of units 0 and 1
    return not (_is_regular(clock) or (bool(trial) and _has_a_common_step(clock) and len(other.cells) > 8))


def _has_a_common_step(time: Column) -> bool:
    steps = np.diff(np.unique(time.numbers[:1000]))
    return len(steps) > 0 and bool(np.mean(np.abs(steps - np.median(steps)) < 0.2 * np.median(steps)) > 0.7)


def _is_a_diary(unit: list[Column], rest: list[Column], reading: Reading) -> bool:
    """Several columns of spins beside an "id" are each person's or each session's time series."""
    is_id = len(unit) == 1 and role_of(unit[0].name) == "id" and reading.options.get("unit_column") is None
    return is_id and sum(column.holds_spins and not column.missing.all() for column in rest) >= 2


def _leading_clock(columns: list[Column], reading: Reading) -> Column | None:
    """A first column without a telling name that holds dates, or numbers that mostly rise."""
    first = columns[0]
    least = 0.9 if is_coded(reading) else 0.5  # an amplitude rises half the time
    if len(columns) > 1 and (
        first.has_dates or (first.is_spin.mean() < 0.5 and (np.diff(first.numbers) > 0).mean() > least)
    ):
        return first
    return None


def read_table(table: Table, reading: Reading) -> Found:
    """Spike trains or spins, as the columns show or `layout=` says."""
    ignored = named_by("ignore_columns", table.columns, reading) or []
    given = {role: named_by(f"{role}_column", table.columns, reading) for role in ("trial", "unit", "time")}
    value = named_by("value_column", table.columns, reading)
    if ignored:
        reading.note(f"Left out {listing(column.label for column in ignored)}, as asked.")
    columns = without(table.columns, ignored, value or [], *(each or [] for each in given.values()))
    layout = reading.layout()
    index = None
    if (
        columns
        and columns[0] is table.columns[0]
        and _has_an_index(table, without(table.columns, ignored))
        and (table.named or layout != "columns")
    ):
        index = columns.pop(0)
        reading.note("The first column numbers the rows.")
    if given["time"] == []:
        index = None
        columns = [
            column for column in columns if role_of(column.name) not in ("time", "step") and not column.has_dates
        ]
    if given["trial"] == []:
        columns = [column for column in columns if role_in_table(column) not in ("trial", "session")]
    if layout == "columns" or (
        layout is None and not (value or any(given.values())) and unit_per_line.has_a_column_for_each_unit(columns)
    ):
        return unit_per_line.read_columns(table, columns, reading)
    if layout == "rows":
        raise InputError("layout='rows' is for a file or an array. Pass a dict of spike times instead.")
    if not (value or any(given.values())) and layout != "spikes" and runs_along_rows(table, columns, reading):
        return read_units_in_rows(table, columns, reading)

    roles = {"trial": ("trial",), "unit": ("unit", "channel", "id"), "time": ("time", "step")}
    trial, unit, times = (
        with_role(roles[name], columns, f"{name}_column") if each is None else each for name, each in given.items()
    )
    if len(times) > 1:
        raise InputError("time_column= must name a single column.")
    time = times[0] if times else None
    rest = without(columns, trial, unit, times)
    if value or (given["unit"] and layout == "spins" and len(rest) == 1):
        if not unit or time is None or len(value or rest) > 1:
            raise InputError("A long table of states needs one each of time_column=, unit_column= and value_column=.")
        if value and rest:
            reading.note(f"Left out {listing(column.label for column in rest)}.")
        return read_states(Roles(time, unit, trial, count=(value or rest)[0]), reading)
    if layout != "spikes" and _is_a_diary(unit, rest, reading):
        trial = [*unit, *trial]
        unit = []
    elif layout == "spikes" or (layout is None and _lists_spikes(rest, unit, time, trial)):
        return read_spike_list(rest, unit, time, trial, reading)
    spins = without(columns, trial, times)
    if time is None and spins and given["time"] is None and (time := _leading_clock(spins, reading)):
        spins.remove(time)
    if time is None and index is not None and not trial and (np.diff(index.numbers) > 0).all():
        time = index
    return read_spin_table(table, spins, time, trial, reading)
