"""Tables of covariates with their own times."""

from __future__ import annotations

from collections.abc import Sequence

import h5py
import numpy as np
import pandas as pd

from kinising_ppl.core.checks import listing
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.files import PathLike, as_path
from kinising_ppl.io.clock import stated_ticks
from kinising_ppl.io.missing import Missing, ask_about_codes
from kinising_ppl.io.number_files import without_remarks
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.formats import opening
from kinising_ppl.io.readers.roles import role_of
from kinising_ppl.io.readers.tables.files import read_table_file


def _nwb_table(path: PathLike, table: str) -> pd.DataFrame:
    """The columns that have one number or one text for each interval."""
    with h5py.File(path) as file:
        tables = file.get("intervals", {})
        if table not in tables:
            raise InputError(
                f"The file has no table of intervals {table!r}. Name one with table= (--trial-table). It has: "
                f"{listing(tables) or 'none'}."
            )
        group = tables[table]
        columns = {}
        for name, column in group.items():
            if name == "id" or name.endswith("_index") and name[:-6] in group or f"{name}_index" in group:
                continue
            if column.ndim == 1 and (column.dtype.kind in "biuf" or h5py.check_string_dtype(column.dtype)):
                columns[name] = column[:] if column.dtype.kind in "biuf" else column.asstr()[:]
    return pd.DataFrame(columns)


def _text_table(path: PathLike, reading: Reading) -> pd.DataFrame:
    columns = read_table_file(as_path(path), reading).columns
    clocks = [column for column in columns if role_of(column.name) == "time" or len(columns) == 1]
    if len(clocks) != 1:
        raise InputError(f"{as_path(path).name} needs exactly one column that is named as a time, such as 'time (s)'.")
    (clock,) = clocks
    clock.require(np.isfinite(clock.numbers), "a time")
    table = {"time": clock.numbers / (stated_ticks(clock.name, reading) or 1.0)}
    for column in without_remarks([each if each is clock else each.with_gaps() for each in columns], reading):
        if column is not clock and role_of(column.name) != "index":
            column.require(column.missing | np.isfinite(column.numbers), "a number or an empty cell")
            ask_about_codes(column.numbers, reading)
            table[column.name] = column.numbers.astype(np.float64)
    return pd.DataFrame(table)


def read_covariates(
    path: PathLike, columns: Sequence[str] | None = None, *, table: str = "trials", missing: Missing = None
) -> pd.DataFrame:
    """A table for `Recording.with_covariates`.

    A text file or a workbook needs a column of times, which are seconds unless its name states another unit. It
    becomes the column `time`. An NWB table has `start_time` and `stop_time`.

    Args:
        path: CSV, TSV, xlsx or NWB.
        columns: those to keep, besides the times. By default all.
        table: the NWB table of intervals.
        missing: one or more codes that mean a missing sample, in a text file or a workbook.

    Examples:
        >>> _ = (folder / "speed.csv").write_text("time (ms),speed\\n0,1.5\\n500,2\\n")
        >>> kp.read_covariates(folder / "speed.csv").time.tolist()
        [0.0, 0.5]
    """
    file = as_path(path)
    reading = Reading({"missing": missing})
    with opening(file):
        found = _nwb_table(file, table) if file.suffix.lower() == ".nwb" else _text_table(file, reading)
    reading.refuse_unused()
    if columns is None:
        return found
    wanted = [columns] if isinstance(columns, str) else list(columns)
    if unknown := [name for name in wanted if name not in found]:
        raise InputError(f"{file.name} has no column {listing(unknown)}. It has: {listing(found, 30)}.")
    return found[[name for name in found if name in ("time", "start_time", "stop_time", *wanted)]]
