"""A table of named epochs."""

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import listing
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.files import PathLike
from kinising_ppl.io.clock import words_of
from kinising_ppl.io.number_files import ends_among, numbers_in, seconds_of
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.tables.cells import Column, as_name, warn_of_near_twins
from kinising_ppl.io.readers.tables.frames import Table, table_of_frame
from kinising_ppl.io.readers.tables.spikes_or_spins import is_row_number

_WORDS_FOR_A_NAME = ({"condition"}, {"name", "label", "state", "tag", "tags", "type"}, {"epoch"})  # the surest first
_LAYOUT = "The table needs a row for each epoch, and columns named condition, start and stop."


def _column_of_names(others: list[Column]) -> Column:
    others = [column for column in others if not column.missing.all() and (column.name or not is_row_number(column))]
    named = ([column for column in others if words & set(words_of(column.name))] for words in _WORDS_FOR_A_NAME)
    candidates = next(filter(None, named), others)
    if len(candidates) != 1:
        doubt = f"any of {listing(column.label for column in candidates)} could" if candidates else "no column can"
        raise InputError(f"In the table of epochs, {doubt} name the conditions. {_LAYOUT}")
    return candidates[0]


def _epochs(table: Table) -> dict[str, np.ndarray]:
    ends = ends_among(table.columns)
    if ends is None:
        numeric = [column for column in table.columns if not np.isnan(column.numbers).all()]
        if table.named or len(numeric) != 2:
            found = listing(column.label for column in table.columns)
            raise InputError(f"No two of {found} are clearly the start and the stop. {_LAYOUT}")
        ends = numeric
    column = _column_of_names([column for column in table.columns if column not in ends])
    names = [as_name(str(cell)) for cell in column.cells]
    column.require(np.array(names) != "", "the name of a condition")
    intervals = seconds_of(ends)
    ends[1].require(intervals[:, 1] > intervals[:, 0], "a time after the start")
    codes = column.distinct_codes()  # Run, run and RUN are one
    epochs = {names[np.argmax(codes == code)]: intervals[codes == code] for code in range(codes.max() + 1)}
    warn_of_near_twins(list(epochs), column.reading)
    return epochs


def read_epochs(source: PathLike | pd.DataFrame) -> dict[str, np.ndarray]:
    """For `compare_conditions`: the starts and stops of each condition in seconds, in the order of their first rows.

    The table has a row for each epoch, with its condition, its start and its stop. A header such as `start (ms)` may
    state another unit.

    Examples:
        >>> _ = (folder / "epochs.csv").write_text("condition,start,stop\\nrun,0,60\\nrest,60,90\\nrun,90,150")
        >>> kp.read_epochs(folder / "epochs.csv")["run"].tolist()
        [[0.0, 60.0], [90.0, 150.0]]
    """
    reading = Reading({})
    if isinstance(source, pd.DataFrame):
        return _epochs(table_of_frame(source, reading))
    with numbers_in(source, reading) as found:
        if not isinstance(found, Table):
            raise InputError(f"An array has no names. {_LAYOUT}")
        return _epochs(found)
