"""Text files and workbooks as rows of cells."""

import codecs
import csv
import gzip
import re
import shlex
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from kinising_ppl.core.checks import listing, require_memory
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.cells import is_value

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)\s*")  # a spreadsheet's #DIV/0! is a cell
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Sheet(NamedTuple):
    """Rows with their line numbers, the comment just above the first row, and what a comma in a number likely is."""

    rows: list[list[str]]
    lines: list[int]
    comment: list[str]
    decimal_hint: str | None


def decode_text(content: bytes, reading: Reading) -> str:
    """The text, whatever its encoding and line ends."""
    encoding = reading.get("encoding") or next(
        (name for mark, name in _MARKS.items() if content.startswith(mark)), None
    )
    if encoding is None and b"\0" in content[:200]:
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise InputError(
                f"The file is not text in the encoding {encoding!r}. Check its format, or encoding=."
            ) from error
        text = content.decode("cp1252", errors="replace")
        reading.note(
            "The file is not UTF-8 and was read as Windows-1252. If names look wrong, pass encoding=.", loud=True
        )
    if re.search("[\0-\x08]", text[:2000]):
        raise InputError(
            "The file is neither text nor any binary format that can be read. See read_recording for those."
        )
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        try:
            return shlex.split(line) if '"' in line else line.split()
        except ValueError:
            return line.split()
    return (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else line.split(delimiter)
    )


def _delimiter(lines: list[str]) -> str:
    """The delimiter under which the most cells of equally wide rows are values."""
    sample = lines[:: len(lines) // 200 + 1]

    def merit(delimiter: str) -> tuple[float, bool]:
        rows = [_split(line, delimiter) for line in sample]
        width = Counter(map(len, rows)).most_common(1)[0][0]
        values = sum(is_value(cell) for row in rows if len(row) == width for cell in row[:50])
        return (round(values / (len(rows) * min(width, 50)), 1) if width > 1 else -1.0), width > 1

    used = [d for d in _DELIMITERS if d != " " and sum(d in line for line in sample) > len(sample) / 2]
    if used and used[0] in "\t;":  # these occur in no number, so their presence settles it
        return (
            max([used[0], *(d for d in used if d == "|")], key=merit)
            if merit(used[0])[0] > 0
            else max(_DELIMITERS, key=merit)
        )
    best = max(_DELIMITERS, key=merit)
    return best if merit(best)[1] else ","


def read_text(path: Path, reading: Reading) -> Sheet:
    """A delimited text file, which may be gzipped."""
    require_memory(40.0 * path.stat().st_size, f"Reading {path.name} as text", "Save it as .npy, which is far leaner.")
    content = path.read_bytes()
    text = decode_text(gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content, reading)
    numbered = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(" \xa0")]
    declared = re.fullmatch(r'"?sep=(.)"?\s*', numbered[0][1]) if numbered else None
    numbered = numbered[bool(declared) :]
    kept = [(number, line) for number, line in numbered if not _COMMENT.match(line)]
    if not kept:
        raise InputError(f"{path.name} holds no data.")
    delimiter = declared[1] if declared else _delimiter([line for _, line in kept])
    reading.note(f"Cells are separated by {_DELIMITERS.get(delimiter, repr(delimiter))}.")
    above = [line for number, line in numbered if number < kept[0][0]]
    rows = [_split(line, delimiter) for _, line in kept]
    for number, line in numbered if len(numbered) > len(kept) else ():
        if number > kept[0][0] and _COMMENT.match(line):
            cells = _split(line, delimiter)
            if len(cells) == len(rows[-1]) > 1 and all(map(is_value, cells[1:])):
                reading.note(
                    f"Lines like {line[:40]!r} look like data, but start as comments do and were skipped.", loud=True
                )
                break
    comment = _split(_COMMENT.sub("", above[-1], count=1), delimiter) if above else []
    return Sheet(rows, [number for number, _ in kept], comment, "," if delimiter == ";" else None)


def read_workbook(path: Path, reading: Reading) -> Sheet:
    """The one sheet of an xlsx file that holds a table, or the one that `variable=` names."""
    import openpyxl

    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some writers state them wrongly
            rows = [["" if cell is None else str(cell) for cell in row] for row in sheet.iter_rows(values_only=True)]
            width = max(map(len, rows), default=0)
            sheets[sheet.title] = [row + [""] * (width - len(row)) for row in rows]
    tables = [
        name for name, rows in sheets.items() if sum(any(c and is_value(c) for c in row) for row in rows[:200]) > 1
    ]
    tables = tables or [name for name, rows in sheets.items() if any(map(any, rows))]
    name = reading.get("variable") or (tables[0] if len(tables) == 1 else None)
    if name not in sheets:
        raise InputError(
            f"Say which sheet to read with variable=. Those with data are: {listing(map(repr, tables)) or 'none'}."
        )
    reading.note(f"Read the sheet {name!r}.")
    return Sheet(sheets[name], list(range(1, len(sheets[name]) + 1)), [], None)
