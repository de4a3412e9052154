"""An Excel workbook as rows of cells. Only the cells that hold something are kept while it is read."""

import datetime
import zipfile
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from kinising_ppl.core.checks import listing, require_memory
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.tables.cells import is_value
from kinising_ppl.io.readers.tables.text import Sheet

Worksheet: TypeAlias = Any  # openpyxl has no types
Cells = dict[tuple[int, int], str]  # by row and column, both from 1

_FAR = 1000  # a cell beyond so many empty rows or columns is not part of the table
_BYTES_FOR_A_CELL = 300
_ADVICE = "Save it as CSV, which is far leaner."
_DAY_ZERO = datetime.datetime(1899, 12, 31)  # a duration of days that is formatted as a time shows as a date in 1900


def _as_text(value: object) -> str:
    if isinstance(value, datetime.datetime) and value < datetime.datetime(1900, 3, 1):
        value -= _DAY_ZERO
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        return f"{'-' if value.days < 0 else ''}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value)


def _cells(sheet: Worksheet) -> tuple[Cells, set[tuple[int, int]]]:
    """The cells that hold something, and those of formulas that gave empty text."""
    sheet.reset_dimensions()  # some writers state them wrongly
    cells = {}
    empty_text = set()
    for row in sheet.iter_rows():
        for cell in row:
            if cell.value is not None and str(cell.value).strip():
                cells[cell.row, cell.column] = _as_text(cell.value)
            elif cell.value is not None or cell.data_type == "str":
                empty_text.add((cell.row, cell.column))
    return cells, empty_text


def _refuse_formulas_without_values(sheet: Worksheet, known: set[tuple[int, int]]) -> None:
    """A program that writes a formula does not compute it. Such a cell would pass for a gap."""
    sheet.reset_dimensions()
    for row in sheet.iter_rows():
        for cell in row:
            if cell.data_type == "f" and (cell.row, cell.column) not in known:
                raise InputError(
                    f"The cell {cell.coordinate} holds a formula whose value was never computed. Open the workbook in "
                    "a spreadsheet program and save it again."
                )


def _refuse_stray_cells(cells: Cells) -> None:
    from openpyxl.utils import get_column_letter

    for axis in (0, 1):
        used = np.unique([place[axis] for place in cells])
        if len(jumps := np.flatnonzero(np.diff(used) > _FAR)):
            row, column = next(place for place in cells if place[axis] == used[jumps[0] + 1])
            raise InputError(
                f"The cell {get_column_letter(column)}{row} holds {cells[row, column]!r:.40}, far from the table. "
                "Clear it, or move it to another sheet."
            )


def _chosen_name(sheets: dict[str, Cells], reading: Reading) -> str:
    def holds_a_table(cells: Cells) -> bool:
        return len({row for (row, _), text in cells.items() if is_value(text)}) > 1

    tables = [name for name, cells in sheets.items() if holds_a_table(cells)] or [
        name for name in sheets if sheets[name]
    ]
    name = reading.get("variable") or (tables[0] if len(tables) == 1 else None)
    if name is None or not sheets.get(name):
        raise InputError(
            f"Say which sheet to read with variable=. Those with data are: {listing(map(repr, tables)) or 'none'}."
        )
    reading.note(f"Read the sheet {name!r}.")
    return name


def read_workbook(path: Path, reading: Reading) -> Sheet:
    """The one sheet of an xlsx file that holds a table, or the one that `variable=` names."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        require_memory(10.0 * sum(member.file_size for member in archive.infolist()), f"Reading {path.name}", _ADVICE)
        has_formulas = any(
            tag in archive.read(name) for name in archive.namelist() if "sheets/" in name for tag in (b"<f", b":f>")
        )
    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        wanted = [sheet for sheet in book.worksheets if sheet.title == reading.get("variable")] or book.worksheets
        contents = {sheet.title: _cells(sheet) for sheet in wanted}
        name = _chosen_name({title: cells for title, (cells, _) in contents.items()}, reading)
        cells, empty_text = contents[name]
        if has_formulas:
            _refuse_formulas_without_values(openpyxl.load_workbook(file, read_only=True)[name], {*cells, *empty_text})
    _refuse_stray_cells(cells)
    top = min(row for row, _ in cells)
    n_rows = max(row for row, _ in cells) - top + 1
    width = max(column for _, column in cells)
    require_memory(len(cells) * _BYTES_FOR_A_CELL + 40.0 * n_rows * width, f"Reading {path.name}", _ADVICE)
    rows = [[""] * width for _ in range(n_rows)]
    for (row, column), text in cells.items():
        rows[row - top][column - 1] = text
    return Sheet(rows, list(range(top, top + n_rows)), [], None)
