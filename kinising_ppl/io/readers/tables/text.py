"""Text files as rows of cells."""

import csv
import gzip
import re
import shlex
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from bs4.dammit import UnicodeDammit

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.tables.cells import is_number, is_value

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)\s*")  # a spreadsheet's #DIV/0! is a cell
_OPENS_A_QUOTE = re.compile(r'(?:^|[,;\t|])"(?:[^"]|"")*\Z')
_MOST_LINES_IN_A_CELL = 50
_BYTES_AT_ONCE = 2**20
_RULE = re.compile(r"[\s|+,;:]*[-=_]{3}[-=_\s|+,;:]*")  # a line drawn under a header


class Sheet(NamedTuple):
    """Rows with their line numbers, the comment just above the first row, and what a comma in a number likely is."""

    rows: list[list[str]]
    lines: list[int]
    comment: list[str]
    decimal_hint: str | None
    delimiter: str = ","


def decode_text(content: bytes, reading: Reading) -> str:
    """The text in the encoding that was given; or else by its byte-order mark, as UTF-8 or as Windows-1252."""
    encoding = reading.get("encoding")
    found = UnicodeDammit(content, [encoding] if encoding else [], user_encodings=["utf-8", "windows-1252"])
    text = found.unicode_markup or ""
    if len(found.tried_encodings) > (1 if encoding else 2) or re.search("[\0-\x08]", text[:2000]):
        raise InputError(
            f"The file is neither text{f' in {encoding}' if encoding else ''} nor any binary format that can be read. "
            "See read_recording for those, or pass another encoding=, such as 'utf-16-le'."
        )
    if found.original_encoding == "windows-1252" and not encoding:
        reading.note(
            "The file is not UTF-8 and was read as Windows-1252. If names look wrong, pass encoding=.", loud=True
        )
    return text.replace("\ufeff", "").rstrip("\x1a\0")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        try:
            return shlex.split(line) if '"' in line else line.split()
        except ValueError:
            return line.split()
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a line end lies outside the quotes, so this cannot be the file's delimiter
        return [line]


def _delimiter(lines: list[str]) -> str:
    """The delimiter under which the most cells of equally wide rows are values."""
    sample = lines[:: len(lines) // 200 + 1]

    def merit(delimiter: str) -> tuple[float, bool]:
        rows = [_split(line, delimiter) for line in sample]
        width = Counter(map(len, rows)).most_common(1)[0][0]
        values = sum(is_value(cell) for row in rows if len(row) == width for cell in row[:50])
        return (round(values / (len(rows) * min(width, 50)), 1) if width > 1 else -1.0), width > 1

    used = [d for d in _DELIMITERS if d != " " and sum(d in line for line in sample) > len(sample) / 2]
    used = used or [d for d in "\t;" if all(d in line for line in lines[:2]) and d not in lines[-1]]  # columns run out
    if used and used[0] in "\t;":  # these occur in no number, so their presence settles it
        if merit(used[0])[0] > 0 or (len(lines) > 2 and all(map(is_value, _split(lines[1], used[0])))):
            return max([used[0], *(d for d in used if d == "|")], key=merit)
        return max(_DELIMITERS, key=merit)
    has_even_commas = used == [","] and len({line.count(",") for line in sample}) == 1
    has_a_plain_comma = " " not in lines[0].strip() or re.search(r"\D,|,\D", lines[0])  # which is no decimal mark
    if has_even_commas and has_a_plain_comma and " " in sample[-1].strip():  # such as dates with times of day
        return ","
    best = max(_DELIMITERS, key=merit)
    if merit(best)[0] >= 0.9:
        return best

    def share_of_numbers(delimiter: str) -> float:
        cells = [cell for line in sample for cell in _split(line, delimiter)[:50]]
        return sum(map(is_number, cells)) / len(cells) if len(cells) > 2 * len(sample) else 0.0

    for_ragged_lines = max(_DELIMITERS, key=share_of_numbers)
    if share_of_numbers(for_ragged_lines) > max(merit(best)[0] + 0.1, 0.6):
        return for_ragged_lines
    return best if merit(best)[1] else ","


def content_of(path: Path) -> bytes:
    """The file's bytes, unzipped if need be. It stops as soon as they could not be parsed within the memory limit."""
    with path.open("rb") as file:
        is_zipped = file.read(2) == b"\x1f\x8b"
    parts = []
    with gzip.open(path) if is_zipped else path.open("rb") as source:
        while part := source.read(_BYTES_AT_ONCE):
            parts.append(part)
            n_bytes = len(parts) * len(part) if is_zipped else path.stat().st_size
            require_memory(4.0 * n_bytes, f"Reading {path.name} as text", "Save it as .npy, which is far leaner.")
    return b"".join(parts)


def _records(text: str) -> Iterator[tuple[int, str]]:
    """Each line with its number. A line end inside a quoted cell belongs to that cell."""
    pieces = re.split(r"(\r\n|\r|\n)", text)  # lines and their ends, in turn
    position = 0
    while position < len(pieces):
        last = position
        if pieces[position].count('"') % 2 and _OPENS_A_QUOTE.search(pieces[position]):
            later = range(position + 2, min(position + 2 * _MOST_LINES_IN_A_CELL, len(pieces)), 2)
            for end in later:
                if _OPENS_A_QUOTE.search("".join(pieces[position : end + 1])) is None:
                    last = end
                    break
        yield position // 2 + 1, "".join(pieces[position : last + 1])
        position = last + 2


def read_text(path: Path, reading: Reading) -> Sheet:
    """A short delimited text file."""
    return sheet_of(decode_text(content_of(path), reading), path.name, reading)


def sheet_of(text: str, name: str, reading: Reading) -> Sheet:
    """Delimited text as rows of cells."""
    numbered = [(number, line) for number, line in _records(text) if line.strip(" \xa0")]
    declared = re.fullmatch(r'"?sep=(.)"?\s*', numbered[0][1]) if numbered else None
    if declared:
        del numbered[0]
    kept = [(number, line) for number, line in numbered if not (COMMENT.match(line) or _RULE.fullmatch(line))]
    if not kept:
        raise InputError(f"{name} holds no data.")
    delimiter = declared[1] if declared else _delimiter([line for _, line in kept])
    reading.note(f"Cells are separated by {_DELIMITERS.get(delimiter, repr(delimiter))}.")
    above = [line for number, line in numbered if number < kept[0][0]]
    rows = [_split(line, delimiter) for _, line in kept]
    if delimiter == "\t" and len({len(row) for row in rows if len(row) > 1}) > 1:  # the tabs may only align the columns
        filled = [[cell for cell in row if cell] for row in rows]
        if len({len(row) for row, whole in zip(filled, rows, strict=True) if len(whole) > 1 and row}) == 1:
            rows = filled
    for number, line in numbered if len(numbered) > len(kept) else ():
        if number > kept[0][0] and COMMENT.match(line):
            cells = _split(line, delimiter)
            if len(cells) == len(rows[-1]) > 1 and all(map(is_value, cells[1:])):
                reading.note(
                    f"Lines like {line[:40]!r} look like data, but start as comments do and were skipped.", loud=True
                )
                break
    comment = _split(COMMENT.sub("", above[-1], count=1), delimiter) if above else []
    return Sheet(rows, [number for number, _ in kept], comment, "," if delimiter == ";" else None, delimiter)
