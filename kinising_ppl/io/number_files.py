"""Files of plain numbers: couplings, inputs and the intervals of trials."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from kinising_ppl.core.checks import listing, real_tensor, unique_names
from kinising_ppl.core.data.layout import Spins, row_numbers
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.files import PathLike, as_path
from kinising_ppl.io.clock import TICKS_IN_A_SECOND, are_whole, stated_unit, words_of
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.arrays import dense
from kinising_ppl.io.readers.formats import opening, variables_of
from kinising_ppl.io.readers.roles import role_of
from kinising_ppl.io.readers.tables.cells import Column, as_name
from kinising_ppl.io.readers.tables.files import read_table_file
from kinising_ppl.io.readers.tables.frames import Table
from kinising_ppl.io.readers.tables.spikes_or_spins import is_row_number

_SOURCE_WORDS = {"source", "from", "pre", "presynaptic"}
_WORDS_FOR_ENDS = ({"start", "onset", "begin"}, {"stop", "end", "offset"})
_JITTER = 0.2  # of a bin


@contextmanager
def numbers_in(path: PathLike, reading: Reading) -> Iterator[Table | torch.Tensor]:
    """The file's table, or its one array. A message about it names the file."""
    file = as_path(path)
    with opening(file):
        if file.is_dir():
            raise InputError(f"{file.name} must be a table or an array of numbers, but is a folder.")
        variables = variables_of(file)
        if variables is not None and len(variables) != 1:
            raise InputError(f"{file.name} must hold exactly one array, but holds {len(variables)}.")
    try:
        with opening(file):
            found = read_table_file(file, reading) if variables is None else dense(next(iter(variables.values())).value)
        yield found if isinstance(found, Table) else real_tensor(file.name, found)
    except InputError as error:
        raise InputError(str(error) if file.name in str(error) else f"{file.name}: {error}") from error


def without_remarks(columns: list[Column], reading: Reading) -> list[Column]:
    """A column with text and no number at all is one of remarks."""
    remarks = [column for column in columns if np.isnan(column.numbers).all() and not column.has_dates]
    for column in remarks:
        reading.note(f"Left out {column.label}, which holds no number.", loud=not column.missing.all())
    return [column for column in columns if column not in remarks]


def _matrix(columns: list[Column]) -> np.ndarray:
    if not columns:
        raise InputError("There is no column of numbers besides times and trials.")
    for column in columns:
        column.require(np.isfinite(column.numbers), "a number")
    return np.stack([column.numbers for column in columns], axis=1).astype(np.float64)


def _row_labels(labels: Column, names: list[str] | None) -> tuple[np.ndarray, list[str] | None]:
    """The row of each spin, in the order of the columns, and the spins' names."""
    texts = [as_name(str(cell)) for cell in labels.cells]

    def key(text: str) -> str:
        return (
            text.removesuffix(".0")
            if len({each.casefold() for each in texts}) < len(texts)
            else text.casefold().removesuffix(".0")
        )

    if names is not None and sorted(map(key, texts)) == sorted(map(key, names)):
        order = pd.Index(map(key, texts)).get_indexer([key(name) for name in names])
        return order, [
            texts[row].removesuffix(".0") if key(name).isdigit() else texts[row]
            for row, name in zip(order, names, strict=True)
        ]
    if sorted(labels.numbers) in (list(range(len(texts))), list(range(1, len(texts) + 1))):
        return np.argsort(labels.numbers), names
    raise InputError(
        f"The rows are labelled {listing(texts)}, but the columns {listing(names or ['have no header'])}. "
        "Give each spin the same name in both."
    )


def _couplings(table: Table, reading: Reading) -> tuple[np.ndarray, list[str] | None]:
    first, *others = table.columns
    n_rows = len(first.cells)
    others = without_remarks(others, reading)
    if len(others) == n_rows + 1 and is_row_number(first):  # an index, and then the labels
        first = others.pop(0)
    elif (
        len(others) == n_rows
        and is_row_number(first)
        and np.isnan(table.columns[1].numbers).all()
        and table.columns[1].name
    ):
        first = table.columns[1]
    columns = others if len(others) == n_rows else [first, *others]
    if len(columns) != n_rows:
        raise InputError(
            f"Couplings must be square, but there are {n_rows} rows and {len(columns)} columns of numbers."
        )
    names = [column.name for column in columns] if table.named else None
    if first in columns:
        return _matrix(columns), names
    order, names = _row_labels(first, names)
    matrix = _matrix(columns)[order]
    corner = words_of(first.name)
    return matrix.T if corner and corner[0] in _SOURCE_WORDS else matrix, names


def read_couplings(path: PathLike) -> tuple[torch.Tensor, tuple[str, ...] | None]:
    """A square table or array with a row for each target, and the spins' names. Labelled rows may be in any order.

    If the corner above the labels says "source" or "from", the rows are the sources.
    """
    errors = []
    for header in (None, True):  # a header of numbers passes for a row of couplings, until the table is not square
        reading = Reading({"header": header})
        try:
            with numbers_in(path, reading) as found:
                if isinstance(found, torch.Tensor):
                    return found, None
                matrix, names = _couplings(found, reading)
                if header and not all(name.removesuffix(".0").isdigit() for name in names or ()):
                    break
                return real_tensor("couplings", matrix), None if names is None else unique_names(names)
        except InputError as error:
            errors.append(error)
    raise errors[0]


def ends_among(columns: list[Column]) -> list[Column] | None:
    """The start and the stop of an interval, if the columns' names say which those are."""
    ends = [[column for column in columns if words & set(words_of(column.name))] for words in _WORDS_FOR_ENDS]
    return ends[0] + ends[1] if all(len(candidates) == 1 for candidates in ends) else None


def seconds_of(columns: list[Column]) -> np.ndarray:
    """`(row, column)`: times in seconds, unless a name states another unit."""
    ticks = [TICKS_IN_A_SECOND.get(stated_unit(column.name) or "s") for column in columns]
    if None in ticks:
        raise InputError("The intervals count samples. Give them in seconds.")
    return _matrix(columns) / np.array(ticks)


def read_intervals(path: PathLike) -> torch.Tensor:
    """A start and a stop in seconds on each row. Where there are more columns, their names must say which those are."""
    reading = Reading({})
    with numbers_in(path, reading) as found:
        if isinstance(found, torch.Tensor):
            return found
        if (columns := ends_among(found.columns)) is None:
            columns = [column for column in without_remarks(found.columns, reading) if role_of(column.name) != "trial"]
            columns = columns[1:] if len(columns) > 2 and is_row_number(columns[0]) else columns
        return real_tensor("trials", seconds_of(columns))


def _trial_of_each_row(column: Column | None, n_rows: int, recording: Recording | None) -> np.ndarray:
    if column is None:
        return np.zeros(n_rows, dtype=np.int64)
    codes, names = column.numbering("a trial")
    if recording is not None and len(names) != recording.n_trials:
        raise InputError(
            f"{column.title} gives {len(names)} trials, but the recording has {recording.n_trials}. If it is an input, "
            "rename it."
        )
    # A table of spins lists its trials as they come, so text keeps that order. Numbers have an order of their own.
    return pd.factorize(codes)[0] if np.isnan(column.numbers).any() else codes


def _is_a_clock(times: np.ndarray, trials: np.ndarray, *, counts: bool) -> bool:
    """Whether the values step evenly within each trial. Without a column of trials they may start again."""
    steps = np.diff(times[np.lexsort((times, trials))])[np.diff(np.sort(trials)) == 0]
    if (steps == 0).any():
        steps = np.diff(times)
        steps = steps[(steps >= 0) | (times[1:] != times[0])]
    typical = 1.0 if counts else np.median(steps) if len(steps) else 1.0
    return bool(typical > 0 and (np.abs(steps - typical) <= _JITTER * typical).all())


def _rows_at(
    wanted: np.ndarray, wanted_trials: np.ndarray, times: np.ndarray, trials: np.ndarray, width: float
) -> np.ndarray | None:
    """For each bin, the row of its trial at its time; or None if one has no such row, or has several."""
    rows = pd.DataFrame({"time": times, "trial": trials.astype(np.int64), "row": np.arange(len(times))}).sort_values(
        "time"
    )
    bins = pd.DataFrame({"time": wanted, "trial": wanted_trials.astype(np.int64)}).sort_values("time")
    found = pd.merge_asof(bins, rows, on="time", by="trial", direction="nearest", tolerance=_JITTER * width).set_index(
        bins.index
    )
    if found.row.hasnans or rows.duplicated(["time", "trial"]).any():
        return None
    return found.row.sort_index().to_numpy(np.int64)


def _rows_by_time(clock: Column, trials: np.ndarray, recording: Recording | None) -> np.ndarray:
    """The rows in the order of the recording's bins."""
    times = clock.seconds_from_dates() if clock.has_dates else _matrix([clock])[:, 0]
    unit = "s" if clock.has_dates else stated_unit(clock.name)
    may_be_steps = unit not in TICKS_IN_A_SECOND and (are_whole(times) or role_of(clock.name) == "step")
    if recording is not None and recording.bin_width and role_of(clock.name) != "step":
        width = recording.bin_width
        seconds = times / TICKS_IN_A_SECOND.get(unit or "s", 1.0)
        lengths = np.diff(recording.starts)
        own_trials = np.repeat(np.arange(recording.n_trials), lengths) if trials.any() else np.zeros(lengths.sum())
        clocks = [recording.row_times, width * row_numbers(lengths)] if recording.has_trials else [recording.row_times]
        for starts in clocks:
            for wanted in (starts, starts + width / 2):  # a bin goes by its start or by its centre
                if (rows := _rows_at(wanted, own_trials, seconds, trials, width)) is not None:
                    return rows
                if len(seconds) == len(wanted) and np.abs(seconds - wanted).max() <= _JITTER * width:
                    return np.arange(len(seconds))  # trials end to end, whose clocks start again
        if not may_be_steps:
            raise InputError(
                f"{clock.title} runs from {seconds.min():g} to {seconds.max():g} s, and does not give one row for each "
                f"of the recording's bins, which are {width:g} s wide and start at {recording.row_times[0]:g} s. "
                "Mend the times, or remove that column to take the rows as they come."
            )
    if not _is_a_clock(times, trials, counts=False):
        raise InputError(
            f"{clock.title} does not step evenly, so rows are missing or repeated. If it is an input, rename it."
        )
    starts_again = pd.MultiIndex.from_arrays([trials, times]).has_duplicates
    return np.arange(len(times)) if starts_again else np.lexsort((times, trials))


def _inputs(table: Table, recording: Recording | None, reading: Reading) -> tuple[np.ndarray, list[Column]]:
    columns = list(table.columns)
    index = columns.pop(0) if table.named and len(columns) > 1 and is_row_number(columns[0]) else None
    trial = next((column for column in columns if role_of(column.name) == "trial"), None)
    if trial is not None and set(trial.numbers) == {0, 1} and (recording is None or recording.n_trials != 2):
        trial = None  # it marks the bins that lie within a trial
    trials = _trial_of_each_row(trial, len(columns[0].cells), recording)

    def is_clock(column: Column) -> bool:
        """A stimulus may be called "step" or "t". Such a column is a clock only if it behaves like one."""
        if column.has_dates or (role_of(column.name) == "time" and len(column.name) > 1):
            return True
        is_step = role_of(column.name) == "step"
        could_be = (is_step or column.name.lower() == "t") and len(columns) > 1 and not np.isnan(column.numbers).any()
        return could_be and len(set(column.numbers)) > 2 and _is_a_clock(column.numbers, trials, counts=is_step)

    clocks = sorted(filter(is_clock, columns), key=lambda column: role_of(column.name) == "step")
    if len(clocks) > 1 and role_of(clocks[1].name) != "step":
        raise InputError(
            f"Both {clocks[0].label} and {clocks[1].label} could be the time. If one is an input, rename it."
        )
    inputs = without_remarks([column for column in columns if column is not trial and column not in clocks], reading)
    if clocks:
        rows = _rows_by_time(clocks[0], trials, recording)
    elif index is not None and trial is None:
        rows = np.argsort(index.numbers)
    else:
        rows = np.argsort(trials, kind="stable")
    return _matrix(inputs)[rows], inputs


def read_inputs(path: PathLike, recording: Recording | None = None, notes: Reading | None = None) -> Spins:
    """A stimulus with a row for each bin. A column of times must agree with the recording's, and orders the rows."""
    reading = Reading({})
    with numbers_in(path, reading) as found:
        if isinstance(found, Table):
            matrix, columns = _inputs(found, recording, reading)
            found = torch.from_numpy(matrix)
            if notes is not None:
                notes.note(f"The inputs are {listing(column.label for column in columns)} of {Path(path).name}.")
    numbers = found[:, None] if found.ndim == 1 else found
    # A table cannot have a trial axis, so one with a row for every bin of every trial is cut into trials.
    if recording is not None and numbers.ndim == 2 and recording.n_trials > 1 and len(numbers) == len(recording.values):
        return recording.as_trials().restore(numbers)
    return numbers
