"""What the readers of flips and of traces share: opening a table, and finding its times and trials."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import listing
from kinising_ppl.core.data.continuous import Data
from kinising_ppl.core.data.encoding import as_array
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.files import as_path
from kinising_ppl.io.clock import has_own_unit, stated_ticks
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.arrays import dense
from kinising_ppl.io.readers.formats import opening, variables_of
from kinising_ppl.io.readers.tables.cells import Column, warn_of_near_twins
from kinising_ppl.io.readers.tables.files import read_table_file
from kinising_ppl.io.readers.tables.frames import Table, table_of_frame
from kinising_ppl.io.readers.tables.named_columns import named_by, with_role
from kinising_ppl.io.spikes import Numbering
from kinising_ppl.io.storage import load


def _array_in(path: Path, reading: Reading) -> np.ndarray | None:
    """The file's one array of numbers, or the one that `variable` names. None if it is no file of arrays."""
    wanted = reading.options.get("variable")
    variables = variables_of(path, wanted)
    if variables is None:
        return None
    reading.get("variable")
    names = [name for name, variable in variables.items() if variable.kind == "numbers" and wanted in (None, name)]
    if len(names) != 1:
        raise InputError(f"Say which array of {path.name} to read with variable=. It has: {listing(variables, 20)}.")
    return dense(variables[names[0]].value)


def open_source(source: object, reading: Reading, kind: type[Data]) -> Table | np.ndarray | Data:
    """A table, an array, or data of this kind that was saved."""
    if hasattr(source, "as_dataframe"):  # pynapple's
        source = source.as_dataframe().rename_axis("time (s)")
    if isinstance(source, pd.DataFrame):
        return table_of_frame(source, reading)
    if not isinstance(source, str | os.PathLike):
        if has_own_unit(source):
            raise InputError("This signal has a clock and units of its own. Pass its values and its times to Traces.")
        return as_array(source)
    path = as_path(source)
    with opening(path):
        if path.is_dir():
            raise InputError(f"{path.name} must be a table or an array, but is a folder.")
        if path.suffix.lower() != ".nc":
            array = _array_in(path, reading)
            return read_table_file(path, reading) if array is None else array
    stored = load(path)
    if not isinstance(stored, kind):
        raise InputError(f"{path.name} holds a {type(stored).__name__}, and not {kind.__name__}.")
    return stored


def chosen(option: str, roles: tuple[str, ...], columns: list[Column], reading: Reading) -> list[Column]:
    """The columns that an option names, or else the one whose name has one of these roles."""
    given = named_by(option, columns, reading)
    return with_role(roles, columns, option) if given is None else given


def times_in(column: Column, reading: Reading) -> np.ndarray:
    """In seconds if a unit is stated, and otherwise as they stand."""
    if column.has_dates:
        return column.seconds_from_dates()
    column.require(np.isfinite(column.numbers), "a time")
    ticks = stated_ticks(column.name, reading)
    if ticks is None:
        reading.note("Times state no unit, and are kept as they stand. time_unit= turns them into seconds.")
    return column.numbers.astype(np.float64) / (ticks or 1.0)


def units_in(column: Column, reading: Reading) -> Numbering:
    """Each row's unit, and the units' names."""
    units, names = column.numbering("a unit")
    warn_of_near_twins(names, reading)
    return units, names


def rows_of_trials(columns: list[Column], n_rows: int) -> list[np.ndarray]:
    """The rows of each combination of these columns' labels."""
    codes = np.zeros(n_rows, dtype=np.int64)
    for column in columns:
        own, labels = column.numbering("a trial")
        codes = np.unique(codes * len(labels) + own, return_inverse=True)[1]
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
