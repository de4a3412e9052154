"""Find the header and the body among the rows of a sheet."""

import itertools
from collections import Counter

import numpy as np

from kinising_ppl.core.checks import listing
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import UNIT_OF_WORD, stated_unit, words_of
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.roles import role_of
from kinising_ppl.io.readers.tables.cells import (
    MISSING,
    Column,
    as_name,
    is_letter_for_truth,
    is_number,
    is_value,
    tidy,
)
from kinising_ppl.io.readers.tables.frames import Table
from kinising_ppl.io.readers.tables.text import Sheet

_TOP_ROWS = 60
_MOST_FOOTER_LINES = 300
_SPIN_TEXTS = MISSING | {"0", "1", "-1", "+1", "0.0", "1.0", "-1.0", "true", "false"}


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _has_role(row: list[str]) -> bool:
    return any(role_of(cell.strip()) not in (None, "index") for cell in row)


def _worded_header(rows: list[list[str]], width: int) -> tuple[int, int] | None:
    """The header's row and the body's first, if a row near the top has words where the rest has values."""
    sample = [row for row in rows[len(rows) // 2 :][:100] if len(row) == width]
    # A single letter is a value in a column that holds nothing but y and n, or t and f.
    lettered = {
        i for i in range(width) if all(is_letter_for_truth(row[i]) or tidy(row[i]) in MISSING for row in sample)
    }
    valued = [i for i in range(width) if sum(is_value(row[i]) for row in sample) > len(sample) / 2]
    if all(i in lettered for i in valued):  # beside numbers, such a column may only be a run of the unit named f
        valued = sorted(lettered)
    n_filled = max(map(_filled, sample), default=0)

    def is_data(row: list[str]) -> bool:
        cells = [
            is_value(row[i]) or (i in lettered and is_letter_for_truth(row[i]))
            for i in valued
            if i < len(row) and row[i].strip()
        ]
        return len(row) >= width and sum(cells) > len(cells) / 2 and 2 * _filled(row) >= min(n_filled, 3)

    def is_header(row: list[str]) -> bool:
        return len(row) >= width - 1 and _filled(row) >= max(n_filled - 1, min(n_filled, 2)) and not is_data(row)

    top = rows[:_TOP_ROWS]
    body = next((i for i, row in enumerate(top) if is_data(row) and not _has_role([c for c in row if len(c) > 1])), 0)
    # Lines such as "subject, 4" pass for data, so a header that names its columns' roles may come after them.
    named = next((i for i, row in enumerate(top) if is_header(row) and sum(_has_role([c]) for c in row) >= 2), None)
    if named is not None and named > body and not any(all(map(is_value, row)) for row in top[:named]):
        body = next((i for i in range(named + 1, len(top)) if is_data(top[i])), named + 1)
    headers = [
        i
        for i in range(body)
        if is_header(top[i]) or (len(top[i]) == width and _has_role(top[i]) and _filled(top[i]) > 1)
    ]
    if not headers:
        return (-1, body) if body else None

    def merit(i: int) -> tuple[int, bool, int]:
        """A row with numbers in it is more likely a row of data with a bad cell. Of equals, a title comes first."""
        n_roles = sum(role_of(c.strip()) in ("time", "unit", "trial") and tidy(c) not in UNIT_OF_WORD for c in top[i])
        return n_roles, not any(map(is_number, top[i])), i

    header = max(headers, key=merit)
    # The first rows may have words that a header could have, such as "Run" among an instrument's settings or epochs.
    clocks = [i for i in valued if i < len(top[header]) and role_of(top[header][i].strip()) == "time"]

    def starts_the_body(row: list[str]) -> bool:
        return len(row) >= width and (any(is_number(row[k]) for k in clocks) or (is_data(row) and _has_role(row)))

    return header, next((i for i in range(header + 1, body) if starts_the_body(top[i])), body)


def _numbered_header(rows: list[list[str]]) -> bool:
    """Whether the first row numbers the columns, as pandas does, or holds unit numbers above a body of spins."""
    first = [tidy(cell) for cell in rows[0]]
    numbers = first[first[0] == "" :]
    if len(rows) < 2 or not all(text.isdigit() for text in numbers) or len(set(numbers)) < len(numbers):
        return False
    body = {tidy(cell) for row in rows[1:200] for cell in row[first[0] == "" :]}
    if numbers == [str(i) for i in range(len(numbers))] and len(first) > 2:
        return True
    if numbers == ["0", "1"] and not body <= _SPIN_TEXTS and any("." in text for text in body):
        raise InputError("The first line, 0 and 1, may be a header or a spike. Pass header=True or header=False.")
    return body <= _SPIN_TEXTS and (
        not set(numbers) <= {"0", "1"} or ("0" in numbers and "0" not in body and "-1" in body)
    )


def _states_units(rows: list[list[str]]) -> bool:
    """Whether the first row gives the columns' units, with dashes for none, in a table whose gaps are no dashes."""
    first = {tidy(cell).strip("()[]") for row in rows[:1] for cell in row}
    return (
        "-" in first and first <= {"-", "", *UNIT_OF_WORD} and not any("-" in map(str.strip, row) for row in rows[1:])
    )


def _holds_only_numbers(row: list[str]) -> bool:
    """Whether a line is nothing but numbers, under any separator."""
    return all(map(is_number, " ".join(row).replace(";", " ").split()))


def _with_names_from_above(statuses: list[str], names: list[str], reading: Reading) -> list[str]:
    """Inscopix writes each column's status under its name, and "Time(s)/Cell Status" before those."""
    odd = [f"{name.strip()} ({status.strip()})" for name, status in zip(names, statuses, strict=True)][1:]
    odd = [each for each, status in zip(odd, statuses[1:], strict=True) if tidy(status) != "accepted"]
    reading.note(
        f"The row under the header gives a status. All columns were kept, also {listing(odd)}.", loud=bool(odd)
    )
    return [names[0].strip() or statuses[0].split("/")[0], *names[1:]]


def _header_and_body(sheet: Sheet, present: list[int], width: int, reading: Reading) -> tuple[list[str] | None, int]:
    rows = [sheet.rows[i] for i in present]
    wanted = reading.get("header")
    found = _worded_header(rows, width)
    position, body = found or (-1, 0)
    if position >= 0 and wanted is False:
        raise InputError(f"header=False, but the row {rows[position]!r:.80} holds words where values are expected.")
    if position < 0 and (_numbered_header(rows[body:]) if wanted is None else wanted):
        position = body
        body = body + 1
    header = rows[position] if position >= 0 else None
    if header and position and len(set(header[1:])) < width - 1 == len(set(rows[position - 1][1:])):
        header = _with_names_from_above(header, rows[position - 1], reading)
    if (
        header is None
        and wanted is None
        and len(sheet.comment) == width
        and not any(map(is_value, filter(None, sheet.comment)))
    ):
        header = sheet.comment if _has_role(sheet.comment) or all(" " not in c.strip() for c in sheet.comment) else None
    if header and _states_units(rows[body:]):
        body += 1
    for number in range(position + 1, body) if header else ():
        row = rows[number]
        if not all(set(words_of(cell)) <= {*UNIT_OF_WORD, "id"} for cell in row):
            raise InputError(
                f"Line {sheet.lines[present[number]]}, {row!r:.80}, holds words where values are expected. Mend or "
                "remove it."
            )
        header = [
            f"{name} ({unit})" if role_of(name) == "time" and words_of(unit) else name
            for name, unit in zip(header or (), row + [""] * width, strict=False)
        ]
    if skipped := position if position >= 0 else body:
        if not _has_role(header or []) and sum(map(_holds_only_numbers, rows[:skipped])) > 1:
            raise InputError(
                f"The lines above line {sheet.lines[present[skipped]]} hold numbers, but do not fit the table below "
                "them. Give every line the same number of cells, or remove those lines."
            )
        reading.note(f"Skipped {skipped} line(s) of text above the table.")
    reading.note(
        "The header names the columns." if header else "No header was found; header=True takes the first row as one."
    )
    return header, body


def is_a_total(row: list[str]) -> bool:
    """Whether a row starts with a word such as "Total"."""
    return any(tidy(cell).rstrip(":") in ("total", "sum", "mean", "average") for cell in row[:2])


def _is_footer(row: list[str]) -> bool:
    return is_a_total(row) or (_filled(row) == 1 and not all(map(is_value, row)))


def _kinds(row: list[str]) -> list[str]:
    return ["number" if is_number(cell) else "other" if is_value(cell) else "text" for cell in row]


def _is_like(row: list[str], kinds: list[str]) -> bool:
    """Whether a row could be data, beside one with these kinds of cell. It may be short, or have a bad cell."""
    pairs = list(zip(kinds, _kinds(row), strict=False))
    n_numbers = pairs.count(("number", "number"))
    return n_numbers > 0 and ("text", "number") not in pairs and n_numbers >= pairs.count(("number", "text"))


def _without_text_below(sheet: Sheet, present: list[int], reading: Reading) -> list[int]:
    """Cut off a block that follows the table after an empty line, if none of its rows could be data."""
    for place in range(max(2, len(present) - _MOST_FOOTER_LINES), len(present)):
        last = sheet.rows[present[place - 1]]
        kinds = _kinds(last)
        if sheet.lines[present[place]] == sheet.lines[present[place - 1]] + 1 or not _is_like(
            sheet.rows[present[place - 2]], kinds
        ):
            continue
        below = [sheet.rows[i] for i in present[place:]]
        has_its_header = any(
            sum(_has_role([cell]) for cell in sheet.rows[i]) > 1 for i in present[: min(place, _TOP_ROWS)]
        )
        holds_only_values = any(all(map(is_value, row)) for row in below)
        if (
            (has_its_header or place > len(below))
            and not holds_only_values
            and not any(_is_like(row, kinds) for row in below)
        ):
            reading.note(
                f"Skipped {len(below)} line(s) of text below the table, from the one on line "
                f"{sheet.lines[present[place]]}."
            )
            return present[:place]
    return present


def _is_ragged(header: list[str] | None, rows: list[list[str]]) -> bool:
    """Whether the rows shorten as the columns of a table with a column for each unit run out."""
    widths = [len(row) for row in rows]
    shortens = widths[-1] < widths[0] and all(a >= b for a, b in itertools.pairwise(widths))
    return (
        shortens
        and not _has_role(header or [])
        and not any(tidy(cell) in _SPIN_TEXTS - MISSING - {"0", "0.0"} for cell in rows[-1])
    )


def _with_blocks_named_in_a_column(sheet: Sheet) -> Sheet:
    """Join blocks whose headers start with the time and differ in one name, as those of Multi Channel Systems do."""
    top_rows = (row for row in sheet.rows[:_TOP_ROWS] if len(row) > 1)
    first = next((row for row in top_rows if _has_role(row) or any(map(is_number, row))), None)
    if first is None or role_of(first[0].strip()) != "time" or any(map(is_number, first)):
        return sheet
    tops = [i for i, row in enumerate(sheet.rows) if len(row) == len(first) and row[0] == first[0]]
    differing = [
        k for k, names in enumerate(zip(*(sheet.rows[i] for i in tops), strict=True)) if len(set(map(tidy, names))) > 1
    ]
    if len(differing) != 1 or any(is_number(cell) for i in tops for cell in sheet.rows[i]):
        return sheet
    (k,) = differing
    role = role_of(first[k].rstrip("0123456789 "))
    header = [*first[:k], "value", *first[k + 1 :], role if role in ("trial", "session") else "channel"]
    rows, lines = [header], [sheet.lines[tops[0]]]
    for top, end in itertools.pairwise([*tops, len(sheet.rows)]):
        for i in range(top + 1, end):
            if (
                i == top + 1
                and stated_unit(unit := f"{first[0]} {sheet.rows[i][0]}")
                and not is_value(sheet.rows[i][0])
            ):
                header[0] = unit
            elif any(map(is_number, sheet.rows[i])):
                rows.append([*sheet.rows[i], sheet.rows[top][k].strip()])
                lines.append(sheet.lines[i])
    return sheet._replace(rows=rows, lines=lines)


def table_of(sheet: Sheet, reading: Reading) -> Table:
    """The sheet's table, without titles, footnotes, repeated headers and empty margins."""
    sheet = _with_blocks_named_in_a_column(sheet)
    present = [i for i, row in enumerate(sheet.rows) if "".join(row).strip()]
    if not present:
        raise InputError("The table holds no data.")
    present = _without_text_below(sheet, present, reading)
    rows = [sheet.rows[i] for i in present]
    width = Counter(map(len, rows[len(rows) // 2 :])).most_common(1)[0][0]
    top = rows[0] if not any(map(is_value, rows[0])) else None
    if (
        sheet.delimiter != " "
        and len(rows) > 2
        and _is_ragged(top, rows)
        and len(rows[0]) == len(rows[1])
        and len(set(map(tidy, rows[1] + rows[2])) - _SPIN_TEXTS) > 2
    ):
        width = len(rows[0])  # writers may leave out the empty cells at the end of a line
        sheet = sheet._replace(rows=[row + [""] * (width - len(row)) for row in sheet.rows])
    header, body = _header_and_body(sheet, present, width, reading)
    kept = [i for i in present[body:] if sheet.rows[i] != header or all(map(is_value, header))]
    if len(kept) < len(present) - body:
        reading.note("The header is repeated further down; the rows on both sides were joined.", loud=True)
    while kept and width > 1 and _is_footer(sheet.rows[kept[-1]]):
        reading.note(f"Skipped the text on line {sheet.lines[kept.pop()]}, below the table.")
    if not kept or (
        header is None and not any(is_value(cell) or is_letter_for_truth(cell) for cell in sheet.rows[kept[-1]])
    ):
        raise InputError("The table has no rows of values.")
    for i in kept:
        if len(row := sheet.rows[i]) < width or _filled(row[width:]):
            raise InputError(
                f"Line {sheet.lines[i]} has {len(row)} cells, but the table has {width} columns. Write a gap as NA."
                + " If each line holds one unit's spike times, pass layout='rows'." * ("layout" in reading.options)
            )
    if header is not None and _filled(header[width:]):
        if not all(_has_role([name]) for name in header[:width]) or _has_role(header[width:]):
            raise InputError(
                f"The header has {len(header)} names, but the rows have {width} cells. Check the separators."
            )
        reading.note(f"No row has a cell under {listing(map(repr, header[width:]))}.")
    cells = np.array([sheet.rows[i][:width] for i in kept], dtype=object)
    lines = np.array(sheet.lines)[kept]
    empty = [not "".join(column).strip() for column in cells.T]
    names = [as_name(name) for name in header or [""] * width]
    # R leaves the first name out; other writers end each row, but not the header, with a separator.
    names = (names + [""] * width if empty[-1] else [""] * (width - len(names)) + names)[:width]
    margins = [not name and blank for name, blank in zip(names, empty, strict=True)]
    if header is None:  # without names an empty column is a hidden spin, but a single one at an end is a margin
        margins = [blank and i in (0, width - 1) and sum(empty) == 1 for i, blank in enumerate(empty)]
        if any(margins) and all(tidy(cell) in _SPIN_TEXTS for cell in cells[0]):
            reading.note(
                "An empty column at the edge was left out. If it is a hidden spin, fill it with NA.", loud=True
            )
    columns = [
        Column(names[i], i, cells[:, i], lines, reading, sheet.decimal_hint) for i in range(width) if not margins[i]
    ]
    empty_rows = np.setdiff1d(np.arange(kept[0], kept[-1]), present)
    return Table(columns, header is not None, np.searchsorted(kept, empty_rows))
