"""A sheet with one unit's spike times on each line or in each column, which need not be equally long."""

import re

import numpy as np

from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import are_whole, stated_unit
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers import padded
from kinising_ppl.io.readers.roles import role_of
from kinising_ppl.io.readers.tables.cells import Column, as_name, is_number, is_value
from kinising_ppl.io.readers.tables.frames import Table
from kinising_ppl.io.readers.tables.layout import is_a_total
from kinising_ppl.io.readers.tables.text import Sheet
from kinising_ppl.io.spikes import SpikeTrains


def _numbers(column: Column) -> np.ndarray | None:
    """The column's numbers with NaN where missing, or None if it holds text."""
    return column.numbers if (column.missing | ~np.isnan(column.numbers)).all() else None


def has_a_column_for_each_unit(columns: list[Column]) -> bool:
    """Whether the columns all rise, and have no names that give them other roles."""
    if len(columns) < 2 or any(role_of(column.name) not in (None, "index") for column in columns):
        return False
    lines = []
    for column in columns:
        lines.append(_numbers(column))
        if lines[-1] is None or not padded.rises(padded.without_padding(column.numbers)):
            return False
    return padded.looks_like_trains([line for line in lines if line is not None])


def read_columns(table: Table, columns: list[Column], reading: Reading) -> SpikeTrains:
    """Each column as a unit. Without a header, the rows may as well be the units, which is asked about."""
    if reading.layout() is None and not table.named:
        rows = np.column_stack([column.numbers[:50] for column in columns]).astype(np.float64)
        padded.orientation(True, padded.looks_like_trains(rows), reading)
    for column in columns:
        column.require(column.missing | np.isfinite(column.numbers), "a spike time or an empty cell")
    names = [column.name or f"column {column.position + 1}" for column in columns]
    source = names[0] if len({stated_unit(name) for name in names}) == 1 else ""
    lines = [column.numbers.astype(np.float64) for column in columns]
    return padded.as_trains(lines, names if table.named else None, "column", source, reading)


def _is_a_silent_unit(row: list[str]) -> bool:
    """Whether a line is a single word, as a unit's name is and a title or a remark is not."""
    return re.fullmatch(r"\w[\w.-]*", row[0].strip()) is not None and not "".join(row[1:]).strip()


def _without_text_around(sheet: Sheet, reading: Reading) -> tuple[list[tuple[int, list[str]]], str]:
    """The lines of the units, with their line numbers, and the name of the times above them."""
    rows = [(line, row) for line, row in zip(sheet.lines, sheet.rows, strict=True) if "".join(row).strip()]
    with_times = [i for i, (_, row) in enumerate(rows) if any(map(is_number, row)) and not is_a_total(row)] or [0]
    first = with_times[0]
    last = with_times[-1]
    if not is_value(rows[first][1][0]):  # the lines start with names
        while first and rows[first - 1][0] == rows[first][0] - 1 and _is_a_silent_unit(rows[first - 1][1]):
            first -= 1
        while last + 1 < len(rows) and rows[last + 1][0] == rows[last][0] + 1 and _is_a_silent_unit(rows[last + 1][1]):
            last += 1
    if last + 1 < len(rows):
        reading.note(f"Skipped the text from line {rows[last + 1][0]} on, below the units.")
    above = [cell for _, row in rows[:first] for cell in row if role_of(cell) == "time"]
    return rows[first : last + 1], above[-1] if above else ""


def _lines_of(sheet: Sheet, reading: Reading) -> tuple[list[np.ndarray], list[str] | None, str] | None:
    """Each line's numbers, the names that start the lines, and the name of the times; or None if text is among them."""
    rows, source = _without_text_around(sheet, reading)
    has_names = all(not is_value(row[0]) for _, row in rows)
    skipped = 1 if has_names else 0
    cells = np.array([cell for _, row in rows for cell in row[skipped:]], dtype=object)
    numbers = _numbers(Column("", 0, cells, None, reading, sheet.decimal_hint)) if len(cells) else None
    if numbers is None:
        return None
    lines = np.split(numbers.astype(np.float64), np.cumsum([len(row) - skipped for _, row in rows])[:-1])
    if has_names:
        return lines, [as_name(row[0]) for _, row in rows], source
    firsts = np.array([line[0] for line in lines])
    rest = np.nan_to_num(np.concatenate([line[1:] for line in lines]))
    counts_lines = firsts[0] in (0, 1) and (np.diff(firsts) == 1).all()
    if len(set(firsts)) == len(firsts) > 1 and are_whole(firsts) and (counts_lines or not are_whole(rest)):
        return [line[1:] for line in lines], [f"{first:.0f}" for first in firsts], source
    return lines, None, source


def read_lines(sheet: Sheet, reading: Reading) -> SpikeTrains | None:
    """Each line as a unit, if `layout=` says so or the lines plainly are. A line may start with its unit's name."""
    layout = reading.layout()
    if layout != "rows":
        names_a_column = any(reading.options.get(f"{role}_column") is not None for role in ("time", "unit", "trial"))
        if layout is not None or names_a_column or not any(_is_rising_line(row, sheet) for row in _longest(sheet)):
            return None
    trial = Reading(reading.options, is_quiet=True)
    found = _lines_of(sheet, trial)
    if found is None and layout == "rows":
        raise InputError(
            "With layout='rows', each line must hold spike times alone, or a unit's name and then its times."
        )
    if found is None:
        return None
    lines, names, source = found
    if layout is None:
        header = [cell for row in sheet.rows[: len(sheet.rows) - len(lines)] for cell in row]
        has_column_names = (
            names is None and sum(bool(cell.strip()) for cell in header) >= max(map(len, lines)) and not source
        )
        if has_column_names or "unit" in map(role_of, header) and names is None or not padded.looks_like_trains(lines):
            return None
        width = max(map(len, lines))
        matrix = [np.pad(line, (0, width - len(line)), constant_values=np.nan) for line in lines[:50]]
        padded.orientation(
            names is None and len(lines) > 2 and padded.looks_like_trains(np.transpose(matrix)), True, reading
        )
        if len({len(padded.without_padding(line)) for line in lines}) == 1 and len(lines) > width:
            return None  # more like a list of spikes whose columns happen to rise
    reading.adopt(trial)
    return padded.as_trains(lines, names, "row", source, reading)


def _longest(sheet: Sheet) -> list[list[str]]:
    return sorted(sheet.rows[:200], key=lambda row: sum(bool(cell.strip()) and is_value(cell) for cell in row[:20]))[
        -1:
    ]


def _is_rising_line(row: list[str], sheet: Sheet) -> bool:
    """A quick look, which spares a table of spins the full test."""
    cells = np.array(row[1:12], dtype=object)
    numbers = Column("", 0, cells, None, Reading({}), sheet.decimal_hint or ".").numbers if len(cells) else np.zeros(0)
    times = padded.without_padding(numbers)
    return len(times) >= 2 and bool((np.diff(times) >= 0).all()) and len(set(times) - {-1, 0, 1}) >= 2
