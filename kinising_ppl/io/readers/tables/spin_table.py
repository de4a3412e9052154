"""A table with a column for each spin and a row for each bin."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import listing, one_of, require_memory, unique_names
from kinising_ppl.core.data.encoding import UNSEEN
from kinising_ppl.core.data.layout import row_numbers, starts_of
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import Trials, as_trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import are_whole, stated_ticks
from kinising_ppl.io.coding import advice_on, is_coded, recoded
from kinising_ppl.io.missing import ask_about_codes
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.binned import PLAINLY_LONGER, axis_names, axis_order, binned_spins, spins_or_counts
from kinising_ppl.io.readers.padded import rises, without_padding
from kinising_ppl.io.readers.roles import role_of
from kinising_ppl.io.readers.tables.cells import Column, is_number
from kinising_ppl.io.readers.tables.extra_columns import is_fixed_by
from kinising_ppl.io.readers.tables.frames import Table
from kinising_ppl.io.readers.tables.named_columns import as_option, role_in_table, without
from kinising_ppl.io.spikes import number_together

_NAME_OF_A_BIN = re.compile(r"(time|bin)[._ ]*-?\d", re.IGNORECASE)
_LABELS = ("unit", "channel", "id", "trial", "session", "subject")
_IF_LONG = "If each row is one unit at one time, pass time_column=, unit_column= and value_column=."
_MOST_COLUMNS_OF_LABELS = 10
_JITTER = 0.2  # of a bin: what rounding in the file may move a time by


def _is_remark(column: Column) -> bool:
    return bool(np.isnan(column.numbers).all() and not column.missing.all())


def _holds_counts(column: Column) -> bool:
    """Counts fall back to zero now and then. A column that only rises, or is never zero, numbers something else."""
    numbers = column.numbers[~column.missing]
    return are_whole(numbers) and numbers.min() == 0 and not (np.diff(numbers) >= 0).all()


def _question(odd: list[Column], n_columns: int, trial: list[Column]) -> InputError:
    """For the columns that hold neither spins nor counts."""
    column = odd[0]
    error = column.complaint(int(np.argmin(column.is_spin)), "a spin (-1/+1, 0/1 or true/false) or an empty cell")
    if column.is_spin.mean() > 0.9:
        return error
    option = as_option([column])
    trials = pd.Series(
        number_together([each.numbering("a trial") for each in trial])[0] if trial else 0, range(len(column.cells))
    )
    if trial and (pd.Series(column.numbers).groupby(trials).diff().dropna() > 0).all():
        advice = f"If that column is the time within a trial, pass time_column={option}."
    elif 2 * len(odd) > n_columns or len(odd) > _MOST_COLUMNS_OF_LABELS:
        values = np.column_stack([each.numbers for each in odd])
        if any(all(rises(without_padding(line)) for line in lines) for lines in (values, values.T)):
            return InputError(
                f"{error} If each line or column holds one unit's spike times, pass layout='rows' or layout='columns'."
            )
        return InputError(f"{error} {advice_on(values)} {_IF_LONG}")
    else:
        advice = (
            f"If that column tells trials apart, pass trial_column={as_option([column, *trial])}. If it is the unit in "
            f"a list of spikes, pass unit_column={option}. {_IF_LONG}"
        )
    return InputError(f"{error} {advice} If it does not matter, pass ignore_columns={option}.")


def _values(columns: list[Column], trial: list[Column], reading: Reading) -> Trials:
    if not columns:
        raise InputError("The table has no column of spins.")
    columns = [column.with_gaps() for column in columns]
    if is_coded(reading):
        for column in columns:
            column.require(column.missing | ~np.isnan(column.numbers), "a number or an empty cell")
        return as_trials(recoded(np.column_stack([column.numbers for column in columns]), reading))
    may_be_counts = not any((column.numbers < 0).any() for column in columns)
    if odd := [column for column in columns if not (column.holds_spins or (may_be_counts and _holds_counts(column)))]:
        ask_about_codes(np.column_stack([column.numbers for column in columns]), reading)
        raise _question(odd, len(columns), trial)
    values = np.stack([column.numbers.astype(np.float32) for column in columns], axis=1)
    return as_trials(spins_or_counts(values, reading), counts=None)


def runs_along_rows(table: Table, columns: list[Column], reading: Reading) -> bool:
    """Whether each row is a unit or a trial, as `axes=` says. A table that suggests so is asked about."""
    axes = reading.options.get("axes")
    shape = (len(columns[0].cells), len(columns)) if columns else (0, 0)
    if axes is not None:
        return axis_names(axes) == ["trial", "time"] or axis_order(
            reading.get("axes"), ("time", "unit"), shape, reading
        ) == [1, 0]
    if 2 * sum(bool(_NAME_OF_A_BIN.match(column.name)) for column in columns) > max(shape[1], 4):
        raise InputError(
            "The columns are named as bins. If each row is a trial of one unit, pass axes='trial,time'. If each is a "
            "unit, pass axes='unit,time'."
        )
    has_names = table.named and not all(is_number(column.name) for column in columns[1:])
    names_rows = bool(columns) and role_in_table(columns[0]) in ("unit", "channel")
    if shape[1] < max(3, shape[0] + 1) or (has_names and not names_rows) or not all(map(_is_binned, columns[1:])):
        return False
    if names_rows or shape[1] >= PLAINLY_LONGER * shape[0]:
        raise InputError(
            f"The table has {shape[0]} rows and {shape[1]} columns, so time may run along its rows. If each row is a "
            "unit, pass axes='unit,time'. If each row is a bin, pass axes='time,unit'."
        )
    reading.note(
        "Each row was taken as a bin, though there are more columns. axes='unit,time' changes that.", loud=True
    )
    return False


def _is_binned(column: Column) -> bool:
    return (
        column.holds_spins
        or is_coded(column.reading)
        or (are_whole(np.nan_to_num(column.numbers)) and not _is_remark(column) and np.nanmax(column.numbers) < 30)
    )


def read_units_in_rows(table: Table, columns: list[Column], reading: Reading) -> Recording:
    """A table with a row for each unit, or for each trial of one unit. It may start with some columns of labels."""
    labels = list(itertools.takewhile(lambda each: role_in_table(each) in _LABELS or _is_remark(each), columns[:-1]))
    bins = [column.with_gaps() for column in columns[len(labels) :]]
    for column in bins:
        column.require(column.missing | ~np.isnan(column.numbers), "a spin, a count or an empty cell")
    values = np.column_stack([column.numbers for column in bins])
    names = None
    if labels and axis_names(reading.get("axes"))[0] == "unit":
        codes, distinct = labels.pop(0).numbering("a unit")
        names = [distinct[code] for code in codes]
    if labels:
        reading.note(f"Left out {listing(column.label for column in labels)}, as labels of the rows.")
    return Recording(binned_spins(values, reading), names=names, bin_width=reading.get("bin_width"))


def _marks_blocks(column: Column) -> bool:
    """Whether each of the column's values fills one stretch of several rows."""
    codes = column.distinct_codes()
    return bool(
        codes.max() > 0 and (np.diff(codes) >= 0).all() and np.bincount(codes).min() > 1 and not column.missing.any()
    )


def _separate_labels(
    spins: list[Column], time: Column | None, trial: list[Column], reading: Reading
) -> tuple[list[Column], list[Column]]:
    """The columns that are spins, and those that tell trials apart. Text that does neither is left out."""
    sessions = [
        column
        for column in spins
        if role_in_table(column) in ("session", "subject")
        and (not column.holds_spins or column.name.lower().startswith(("session", "subject")))
        and (
            _is_remark(column)
            or not _holds_counts(column)
            or column.holds_spins
            or column.name.lower().startswith("session")
        )
        and not column.missing.any()
    ]
    counts_rows = [column for column in sessions if column.distinct_codes().max() == len(column.cells) - 1]
    varied = [column for column in without(sessions, counts_rows) if column.distinct_codes().max() > 0]
    remarks = [column for column in without(spins, sessions) if _is_remark(column)] + without(sessions, varied)
    trial = [*varied, *trial]
    # With a clock, a new session would show in it. Without one, a step from one block to the next might be faked.
    if time is None and reading.options.get("trial_column") is None:
        for column in filter(_marks_blocks, remarks):
            trials = number_together([each.numbering("a trial") for each in trial])[0] if trial else None
            if trials is None or not is_fixed_by(column.distinct_codes(), trials):
                raise InputError(
                    f"{column.title} divides the rows into blocks. If each is a recording of its own, pass "
                    f"trial_column={as_option([column, *trial])}. If time runs on, pass "
                    f"ignore_columns={as_option([column])}."
                )
    if remarks:
        reading.note(f"Left out {listing(column.label for column in remarks)}, with no spin in it.", loud=True)
    return without(spins, sessions, remarks), trial


def _clock(time: Column, reading: Reading) -> tuple[np.ndarray, bool]:
    """The column's times, and whether they are in seconds."""
    if time.has_dates:
        return time.seconds_from_dates(), True
    time.require(np.isfinite(time.numbers), "a time")
    times = time.numbers.astype(np.float64)
    ticks = stated_ticks(time.name, reading)
    if ticks is None and (are_whole(times) or role_of(time.name) == "step"):
        reading.note(f"{time.title} orders the rows, in no stated unit; time_unit= gives it one.")
        return times, False
    if ticks is None:
        reading.note(f"{time.title} holds times in no stated unit, taken as seconds; time_unit= changes that.")
    return times / (ticks or 1.0), True


def _place_rows(
    time: Column, times: np.ndarray, trial: np.ndarray, reading: Reading
) -> tuple[np.ndarray, float | None]:
    """Each row's bin within its trial, and the width of a bin."""
    order = np.lexsort((times, trial))
    within = np.diff(trial[order]) == 0
    steps = np.diff(times[order])
    if not within.any():
        return np.zeros(len(times), dtype=np.int64), None
    if (repeated := within & (steps == 0)).any():
        raise time.complaint(
            order[1:][repeated][0],
            "each time once in a trial (if the clock starts again, name the trials' column with trial_column=)",
        )
    typical = np.quantile(steps[within], 0.25, method="lower")
    jumps = within * np.round(steps / steps[within & (steps < 1.5 * typical) & (steps > 0.5 * typical)].mean())
    width = steps[within].sum() / jumps.sum()
    if (uneven := within & ((np.abs(steps / width - jumps) > _JITTER) | (jumps == 0))).any():
        raise time.complaint(
            order[1:][uneven][0], f"times {typical:g} apart (time_column=False takes the rows as consecutive)"
        )
    require_memory(40.0 * jumps.sum(), "Filling in the missing rows", "Check the time column, or mark trials.")
    if (np.diff(order)[within] < 0).any():
        reading.note("The rows were sorted by time.")
    total = np.append(0, np.cumsum(jumps)).astype(np.int64)
    bins = np.empty(len(times), dtype=np.int64)
    bins[order] = total - total[np.append(True, ~within)][trial[order]]
    return bins, float(f"{width:.12g}")


def _count_rows(table: Table, trial: np.ndarray, has_trials: bool, reading: Reading) -> np.ndarray:
    bins = pd.Series(trial).groupby(trial).cumcount().to_numpy()
    choice = reading.get("empty_rows")
    if has_trials or not len(table.empty_rows):  # a real row would show its trial
        return bins
    if choice is None:
        lines = table.columns[0].lines
        raise InputError(
            f"The row of empty cells above line {lines[table.empty_rows[0]] if lines is not None else '?'} may "
            "be a bin in "
            "which nothing was seen, or mere spacing. Pass empty_rows='gap' or empty_rows='skip'."
        )
    return bins + (one_of("empty_rows", choice, ("gap", "skip")) == "gap") * np.searchsorted(
        table.empty_rows, bins, "right"
    )


def read_spin_table(
    table: Table, spins: list[Column], time: Column | None, trial: list[Column], reading: Reading
) -> Recording:
    """The recording. Rows that the time column skips become gaps, so that no step is faked."""
    spins, trial = _separate_labels(spins, time, trial, reading)
    given_rows = _values(spins, trial, reading)
    width = None
    in_seconds = False
    reading.note(f"Each row is a bin, and {len(spins)} columns are spins.")
    trials = np.zeros(given_rows.n_rows, dtype=np.int64)
    if trial:
        trials = pd.factorize(number_together([column.numbering("a trial") for column in trial])[0])[0]
        source = listing(column.label for column in trial)
        reading.note(f"There are {trials.max() + 1} trials, from {source}, in the order of their first rows.")
    if time is None:
        bins = _count_rows(table, trials, bool(trial), reading)
    else:
        times, in_seconds = _clock(time, reading)
        bins, width = _place_rows(time, times, trials, reading)
    lengths = pd.Series(bins).groupby(trials).max().to_numpy() + 1
    require_memory(lengths.sum() * (len(spins) + 32.0), "Filling in the missing rows", "Check the time column.")

    def with_missing_rows(entries: np.ndarray) -> np.ndarray:
        filled = np.full((lengths.sum(), len(spins)), UNSEEN, dtype=entries.dtype)
        filled[starts_of(lengths)[trials] + bins] = entries
        return filled

    if n_missing := lengths.sum() - given_rows.n_rows:
        reading.note(f"{n_missing:,} missing rows became gaps.", loud=time is not None)
    names = unique_names(column.name or f"column {column.position + 1}" for column in spins) if table.named else None
    whole = replace(
        given_rows.with_entries(with_missing_rows), starts=starts_of(lengths), shape=None if trial else (), names=names
    )
    given = reading.get("bin_width")
    if not in_seconds:
        return Recording(whole, bin_width=given)
    if given is not None and width is not None and not np.isclose(given, width, rtol=0.01):
        raise InputError(
            f"The table's bins are {width:g} s wide, but bin_width={given!r}. Leave it out, or check time_unit=."
        )
    width = given or width
    origins = pd.Series(times).groupby(trials).min().to_numpy()
    return Recording(whole, times=np.repeat(origins, lengths) + (width or 0) * row_numbers(lengths), bin_width=width)
