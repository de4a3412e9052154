"""A table with a row for each spike, or for each unit in each bin."""

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import listing, require_memory
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import are_whole, format_ticks, spike_ticks
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.quality import keep_labelled
from kinising_ppl.io.readers.roles import role_of
from kinising_ppl.io.readers.tables.cells import Column, warn_of_near_twins
from kinising_ppl.io.readers.tables.extra_columns import Roles, account_for, is_a_full_grid
from kinising_ppl.io.readers.tables.frames import Table
from kinising_ppl.io.readers.tables.named_columns import as_option, without
from kinising_ppl.io.readers.tables.spin_table import read_spin_table
from kinising_ppl.io.spikes import Found, SpikeTrains

_SONATA_COLUMNS = {"timestamps", "population", "node_ids"}  # whose times are in milliseconds


def _unit_and_time(columns: list[Column]) -> tuple[Column, Column]:
    """Of two columns without telling names, the times are the one that is numeric, fractional or far more varied."""
    numeric = [column.has_dates or np.mean(~np.isnan(column.numbers[:1000])) > 0.5 for column in columns]
    fractional = [column.has_dates or not are_whole(column.numbers) for column in columns]
    for first_has_it, second_has_it in (numeric, fractional):
        if first_has_it != second_has_it:
            return (columns[1], columns[0]) if first_has_it else (columns[0], columns[1])
    variety = [len(pd.unique(column.numbers)) for column in columns]
    if any(fractional) or max(variety) < 2 * min(variety):
        raise InputError(
            "The two columns are neither spins nor plainly a unit and a time. For a list of spikes, pass unit_column= "
            "(0 or 1). For one unit's times in each column, pass layout='columns'."
        )
    return columns[int(np.argmin(variety))], columns[int(np.argmax(variety))]


def _roles(rest: list[Column], unit: list[Column], time: Column | None, trial: list[Column], reading: Reading) -> Roles:
    """A column without a name may be found by its place. One with a name that says something else may not."""
    candidates = [column for column in rest if role_of(column.name) in (None, "index", "count")]
    is_one_unit = reading.options.get("unit_column") is False
    if time is None and not unit and len(candidates) == len(rest) == 2 and not is_one_unit:
        found, time = _unit_and_time(rest)
        unit = [found]
    elif time is None and len(candidates) == 1 and (unit or len(rest) == 1):
        time = candidates[0]
    elif time is None:
        raise InputError(
            "A list of spikes needs a unit and a time. Say which columns those are with unit_column= and time_column=. "
            "If each row is a unit and each further column a bin, pass axes='unit,time'."
        )
    elif not unit and len(rest) == 1 and role_of(rest[0].name) == "index" and not is_one_unit:
        unit = rest
    return Roles(time, list(unit), list(trial))


def _times(time: Column) -> np.ndarray:
    if time.has_dates:
        return time.seconds_from_dates()
    time.require(np.isfinite(time.numbers), "a spike time")
    return time.numbers


def _n_on_one_clock(times: np.ndarray, trials: np.ndarray) -> int:
    """The time that all trials take, as a multiple of the range of the times."""
    if not trials.any() or not np.ptp(times):
        return 1
    ends = pd.Series(times).groupby(trials).agg(["min", "max"])
    return max(round((ends["max"] - ends["min"]).sum() / np.ptp(times)), 1)


def _ask_for_the_unit(spare: list[Column], roles: Roles) -> None:
    """With no column of units, any spare column of labels might be one."""
    for column in spare:
        codes = column.distinct_codes()
        if (
            role_of(column.name) in (None, "index")
            and 0 < codes.max() < 0.9 * len(codes)
            and are_whole(np.nan_to_num(column.numbers))
        ):
            raise InputError(
                f"No column is named as the unit. If {column.label} is the unit, pass "
                f"unit_column={as_option([column])}. If all spikes are one unit's, and it tells trials apart, pass "
                f"trial_column={as_option([column, *roles.trial])}. If it does not matter, pass "
                f"ignore_columns={as_option([column])}."
            )


def _refuse_restarts(times: np.ndarray, roles: Roles) -> None:
    """One unit's times come in order or in none. Sorted stretches, one after another, are several units or trials."""
    falls = (times[1:] < times[:-1]) & (np.diff(roles.trials[0]) == 0)
    if 0 < falls.sum() < 0.3 * len(times):
        raise InputError(
            f"The times start again {falls.sum()} time(s), so they are of several units or trials, but nothing says "
            "which. Save each spike's unit beside its time. If they are all one unit's, pass unit_column=False."
        )


def read_states(roles: Roles, reading: Reading) -> Found:
    """Turn a row for each unit in each bin into a column for each unit. A row that is absent is a gap."""
    assert roles.count is not None
    states = roles.count.with_gaps()
    states.require(states.missing | ~np.isnan(states.numbers), "a number or an empty cell")
    units, names = roles.units
    moments = pd.MultiIndex.from_arrays([roles.trials[0], _times(roles.time)]).factorize()[0]
    is_first = ~pd.Index(moments * len(names) + units).duplicated()
    roles.time.require(
        is_first, "each time once for a unit (name any column that tells trials apart with trial_column=)"
    )
    require_memory(16.0 * (moments.max() + 1) * len(names), "A column for each unit", "Check time_column=.")
    matrix = np.full((moments.max() + 1, len(names)), np.nan)
    matrix[moments, units] = states.numbers
    first_rows = np.unique(moments, return_index=True)[1]
    spins = [Column(name, i, matrix[:, i], None, reading) for i, name in enumerate(names)]
    reading.note(f"Each row is one unit in one bin, and {states.label} is its state.")
    time, *trial = (column.at(first_rows) for column in (roles.time, *roles.trial))
    return read_spin_table(Table(spins, named=True), spins, time, trial, reading)


def read_spike_list(
    rest: list[Column], unit: list[Column], time: Column | None, trial: list[Column], reading: Reading
) -> Found:
    """`rest` are the columns that no name or option has given a role."""
    roles = _roles(rest, unit, time, trial, reading)
    spare = without(rest, roles.unit, [roles.time])
    times = _times(roles.time)
    is_one_unit = reading.options.get("unit_column") is False
    if not roles.unit and not is_one_unit:
        _ask_for_the_unit(spare, roles)
    account_for(spare, roles, times, reading)
    if not roles.unit and not is_one_unit:
        _refuse_restarts(times, roles)
    if roles.count is not None and (roles.count.numbers <= 0).any() and is_a_full_grid(roles, times):
        return read_states(roles, reading)
    whose = (
        f"and {listing(column.label for column in roles.unit)} its unit" if roles.unit else "and all are of one unit"
    )
    reading.note(f"Each row is a spike: {roles.time.label} is its time, {whose}.")
    units, names = roles.units
    warn_of_near_twins(names, reading)
    if roles.time.has_dates:
        ticks = 1.0
    elif {column.name for column in (*rest, *roles.unit, roles.time)} == _SONATA_COLUMNS:
        ticks = format_ticks("ms", "SONATA", reading)
    else:
        ticks = spike_ticks(times, units, roles.time.name, reading, _n_on_one_clock(times, roles.trials[0]))
    spikes = SpikeTrains(names, units, times, ticks)
    if roles.trial:
        spikes.trials, labels = roles.trials
        spikes.n_trials = len(labels)
        source = listing(column.label for column in roles.trial)
        reading.note(f"There are {len(labels)} trials, from {source}; one without any spike cannot show in it.")
    if roles.count is not None:
        roles.count.require(~roles.count.missing, "a number of spikes")
        reading.note(f"{roles.count.title} gives the spikes in each row.")
        rows = np.flatnonzero(roles.count.numbers > 0)
        spikes.units = units[rows]
        spikes.times = times[rows]
        spikes.trials = None if spikes.trials is None else spikes.trials[rows]
    if roles.quality is not None:
        labels_of_units = [roles.quality.cells[row] for row in np.unique(units, return_index=True)[1]]
        return keep_labelled(spikes, labels_of_units, roles.quality.label, reading)
    return spikes
