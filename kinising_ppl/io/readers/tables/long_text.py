"""Long text tables, parsed by pandas.

The first and last lines go through the ordinary reader, which finds the header, the delimiter and any footer. pandas
then parses the body. If anything in it is irregular, this gives up, and the ordinary reader takes the whole file.
"""

import io
import re

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.roles import role_of
from kinising_ppl.io.readers.tables.cells import MISSING, Column
from kinising_ppl.io.readers.tables.frames import EXACT_FLOATS, Table
from kinising_ppl.io.readers.tables.layout import table_of
from kinising_ppl.io.readers.tables.text import COMMENT, decode_text, sheet_of

_SAMPLED_LINES = 400  # at each end
_LONG = 2**19  # bytes
# Up to a recording: each line's number, time, unit and bin, and each cell as it is parsed and as it is used.
_BYTES_FOR_A_LINE = 80
_BYTES_FOR_A_CELL = 16


def _line_starts(content: bytes) -> list[int]:
    """Where each of the first lines starts and where they end; then the same for the last lines."""
    head = [0]
    tail = [len(content)]
    for _ in range(_SAMPLED_LINES):
        head.append(content.find(b"\n", head[-1]) + 1)
        tail.append(content.rfind(b"\n", 0, tail[-1] - 1) + 1)
    return head + tail[::-1]


def _is_measured(column: Column) -> bool:
    """Whether to parse the column as numbers. Any other is parsed as labels, and each distinct label only once."""
    numbers = column.numbers[~column.missing]
    varies = len(pd.unique(numbers)) > max(len(numbers) / 4, 30)
    return varies and not np.isnan(numbers).any() and role_of(column.name) not in ("unit", "id", "channel")


def _is_regular(frame: pd.DataFrame, sample: Table, n_delimiters: int | None) -> bool:
    """Whether the ordinary reader would have seen the same cells. pandas fills a short line up in silence."""
    is_empty = [frame[i].isna() if frame[i].dtype.kind == "f" else frame[i] == "" for i in frame]
    labels = {i: frame[i].cat.categories for i in frame if frame[i].dtype.kind != "f"}
    has_short_lines = is_empty[-1].any() if n_delimiters is None else n_delimiters != len(frame) * (frame.shape[1] - 1)
    has_comments = any(map(COMMENT.match, labels.get(0, ())))
    repeats_header = sample.named and all(column.name in labels.get(column.position, ()) for column in sample.columns)
    kept = {column.position for column in sample.columns}
    fills_a_margin = any(not empty.all() for i, empty in enumerate(is_empty) if i not in kept)
    has_empty_rows = np.logical_and.reduce(is_empty).any()
    return not (has_short_lines or has_comments or repeats_header or fills_a_margin or has_empty_rows)


def read_long_text(content: bytes, name: str, reading: Reading) -> Table | None:
    """The table, or None if the text is short or irregular."""
    n_lines = content.count(b"\n")
    if len(content) < _LONG or n_lines < 3 * _SAMPLED_LINES or b"\0" in content[:200]:
        return None
    starts = _line_starts(content)
    head_end = starts[_SAMPLED_LINES]
    tail_start = starts.pop(_SAMPLED_LINES + 1)
    starts[_SAMPLED_LINES] = tail_start
    trial = Reading(reading.options, is_quiet=True)
    try:
        sheet = sheet_of(decode_text(content[:head_end] + content[tail_start:], trial), name, trial)
        sample = table_of(sheet, trial)
        lines = sample.columns[0].lines
        assert lines is not None
        if lines[0] > _SAMPLED_LINES or not _SAMPLED_LINES < lines[-1] < len(starts) or len(sample.empty_rows):
            return None
        measured = [column for column in sample.columns if _is_measured(column)]
        marks = {
            column.decimal_mark
            for column in measured
            if not np.array_equal(column.numbers, np.floor(column.numbers), equal_nan=True)
        }
    except InputError:
        return None
    width = len(sheet.rows[sheet.lines.index(lines[0])])
    n_bytes = 2.0 * len(content) + n_lines * (_BYTES_FOR_A_LINE + _BYTES_FOR_A_CELL * width)
    require_memory(n_bytes, f"Reading {name} as text", "Save it as .npy, which is far leaner.")
    first = starts[lines[0] - 1]
    stop = starts[lines[-1]]
    numeric = {column.position for column in measured}
    delimiter = sheet.delimiter
    source = io.BytesIO(content if stop == len(content) else content[:stop])
    source.seek(first)
    try:
        frame = pd.read_csv(
            source,
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            names=range(width),
            dtype={i: np.float64 if i in numeric else object for i in range(width)},
            keep_default_na=False,
            na_values={i: [spelling for text in MISSING for spelling in (text, text.upper(), "NaN")] for i in numeric},
            decimal="," if marks == {","} else ".",
            skipinitialspace=True,
            encoding=reading.get("encoding") or "utf-8",
            **EXACT_FLOATS,
        )
    except ValueError:  # a cell that is no number, a line that is too long, or text in another encoding
        return None
    for i in set(range(width)) - numeric:  # as a category, pandas would read 3.10 and 3.1 as one label
        frame[i] = pd.Categorical.from_codes(*pd.factorize(frame[i].fillna("")))
    n_delimiters = None if delimiter == " " else content.count(delimiter.encode(), first, stop)
    if not isinstance(frame.index, pd.RangeIndex) or not _is_regular(frame, sample, n_delimiters):
        return None
    reading.adopt(trial, skip=re.compile(r"on line \d+"))
    has_no_blank_line = len(frame) >= content.count(b"\n", first, stop)
    numbers = np.arange(lines[0], lines[0] + len(frame), dtype=np.int32) if has_no_blank_line else None
    cells = {i: frame[i].to_numpy() if i in numeric else frame[i].array for i in frame}
    columns = [
        Column(each.name, each.position, cells[each.position], numbers, reading, sheet.decimal_hint)
        for each in sample.columns
    ]
    return Table(columns, sample.named)
