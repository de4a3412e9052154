"""A table with a column for each spin and a row for each bin."""

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import listing, one_of, require_memory, unique_names
from kinising_ppl.core.data.encoding import all_unseen, encode
from kinising_ppl.core.data.layout import row_numbers, starts_of
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import are_whole, stated_ticks
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.cells import Column
from kinising_ppl.io.readers.layout import Table
from kinising_ppl.io.readers.roles import role_of

_JITTER = 0.2  # of a bin: what rounding in the file may move a time by


def _values(columns: list[Column]) -> np.ndarray:
    if not columns:
        raise InputError("The table has no column of spins.")
    for column in columns:
        column.require(column.is_spin, "a spin (-1/+1, 0/1 or true/false) or an empty cell")
    return encode(np.stack([column.numbers.astype(np.float32) for column in columns], axis=1))


def _clock(time: Column, reading: Reading) -> tuple[np.ndarray, bool]:
    """The column's times, and whether they are in seconds."""
    if time.has_dates:
        return time.seconds_from_dates(), True
    time.require(np.isfinite(time.numbers), "a time")
    times = time.numbers.astype(np.float64)
    ticks = stated_ticks(time.name, reading)
    if ticks is None and (are_whole(times) or role_of(time.name) == "step"):
        reading.note(f"{time.label.capitalize()} orders the rows, in no stated unit; time_unit= gives it one.")
        return times, False
    if ticks is None:
        reading.note(
            f"{time.label.capitalize()} holds times in no stated unit, taken as seconds; time_unit= changes that."
        )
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
            order[1:][repeated][0], "each time once in a trial (if the clock restarts, add a column named trial)"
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
    table: Table, spins: list[Column], time: Column | None, trial: Column | None, reading: Reading
) -> Recording:
    """The recording. Rows that the time column skips become gaps, so that no step is faked."""
    if remarks := [column for column in spins if np.isnan(column.numbers).all() and not column.missing.all()]:
        reading.note(f"Left out {listing(column.label for column in remarks)}, with text and no spin.", loud=True)
    spins = [column for column in spins if all(column is not remark for remark in remarks)]
    values = _values(spins)
    width = None
    in_seconds = False
    reading.note(f"Each row is a bin, and {len(spins)} columns are spins.")
    trials = pd.factorize(trial.labels("a trial"))[0] if trial else np.zeros(len(values), dtype=np.int64)
    if trial:
        reading.note(f"{trial.label.capitalize()} gives {trials.max() + 1} trials, in the order of their first rows.")
    if time is None:
        bins = _count_rows(table, trials, trial is not None, reading)
    else:
        times, in_seconds = _clock(time, reading)
        bins, width = _place_rows(time, times, trials, reading)
    lengths = pd.Series(bins).groupby(trials).max().to_numpy() + 1
    require_memory(lengths.sum() * (len(spins) + 32.0), "Filling in the missing rows", "Check the time column.")
    filled = all_unseen(lengths.sum(), len(spins))
    filled[starts_of(lengths)[trials] + bins] = values
    if len(filled) > len(values):
        reading.note(f"{len(filled) - len(values):,} missing rows became gaps.", loud=time is not None)
    names = unique_names(column.name or f"column {column.position + 1}" for column in spins) if table.named else None
    whole = Trials(values=filled, starts=starts_of(lengths), shape=None if trial else (), names=names)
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
