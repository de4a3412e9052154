"""From a text file or a workbook to a table, or to what that holds."""

from pathlib import Path

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.tables import unit_per_line
from kinising_ppl.io.readers.tables.cells import is_value
from kinising_ppl.io.readers.tables.frames import Table
from kinising_ppl.io.readers.tables.layout import table_of
from kinising_ppl.io.readers.tables.long_text import read_long_text
from kinising_ppl.io.readers.tables.spikes_or_spins import read_table
from kinising_ppl.io.readers.tables.text import Sheet, content_of, decode_text, sheet_of
from kinising_ppl.io.readers.tables.workbook import read_workbook
from kinising_ppl.io.spikes import Found

_BYTES_FOR_A_BYTE = 40.0  # as Python's strings and lists


def _open(path: Path, reading: Reading) -> Sheet | Table:
    with path.open("rb") as file:
        if file.read(4) == b"PK\x03\x04":
            return read_workbook(path, reading)
    content = content_of(path)
    if reading.layout() != "rows" and (table := read_long_text(content, path.name, reading)):
        return table
    advice = "Save it as .npy, or as a table whose lines all have the same cells, with no comments among them."
    require_memory(_BYTES_FOR_A_BYTE * len(content), f"Reading {path.name} as text", advice)
    return sheet_of(decode_text(content, reading), path.name, reading)


def read_table_file(path: Path, reading: Reading) -> Table:
    """The file's table."""
    opened = _open(path, reading)
    return opened if isinstance(opened, Table) else table_of(opened, reading)


def read_spike_file(path: Path, reading: Reading) -> Found:
    """The spins or the spikes in the file."""
    opened = _open(path, reading)
    if isinstance(opened, Table):
        return read_table(opened, reading)
    first, *others = opened.rows or [[]]
    if not others and len(first) > 4 and not any(map(is_value, first[:2])) and is_value(first[-1]):
        raise InputError("The names and the values all stand on one line. Put each row on a line of its own.")
    return unit_per_line.read_lines(opened, reading) or read_table(table_of(opened, reading), reading)
