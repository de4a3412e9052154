"""A table as columns, and a DataFrame as a table."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from kinising_ppl.core.errors import InputError
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.tables.cells import Column

# For `read_csv`. Before 3.1, its default could round a time to the wrong side of a bin's edge.
EXACT_FLOATS = (
    {} if [int(part) for part in pd.__version__.split(".")[:2]] >= [3, 1] else {"float_precision": "round_trip"}
)


class Table(NamedTuple):
    """Columns of equal length. `empty_rows` holds, for each row of empty cells left out, the row that follows it."""

    columns: list[Column]
    named: bool
    empty_rows: np.ndarray = np.zeros(0, dtype=np.int64)


def table_of_frame(frame: pd.DataFrame, reading: Reading) -> Table:
    """A DataFrame's columns, and its index if that is named, or holds times or labels."""
    named = not isinstance(frame.columns, pd.RangeIndex)
    series = [(str(name) if named else "", frame.iloc[:, i]) for i, name in enumerate(frame.columns)]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        if index.name is not None or index.dtype.kind in "fmM":
            series.insert(0, (str(index.name or "time"), index.to_series()))
        elif level < frame.index.nlevels - 1:  # the keys of `pandas.concat`
            series.insert(0, (f"level {level}", index.to_series()))
    if not len(frame) or not series:
        raise InputError("The table holds no data.")
    return Table([Column(name, i, _cells_of(values), None, reading) for i, (name, values) in enumerate(series)], named)


def _cells_of(values: pd.Series) -> np.ndarray | pd.Categorical:
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_convert(None)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufmM":
        return values.to_numpy()
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:
        raise InputError(
            f"The column {values.name!r} holds a list in each cell. For a row for each unit, pass a dict of spike "
            "times."
        ) from None
    texts = [cell.decode() if isinstance(cell, bytes) else str(cell) for cell in distinct]
    return pd.Categorical([*texts, ""]).take(codes)  # a missing cell has the code -1
