"""A folder with one file of spike times for each unit."""

import re
from pathlib import Path

import numpy as np

from kinising_ppl.core.checks import listing
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import stated_unit
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.cell_arrays import read_cells
from kinising_ppl.io.readers.containers.numpy_files import npy_variable
from kinising_ppl.io.readers.containers.variable import as_cells
from kinising_ppl.io.readers.roles import role_of
from kinising_ppl.io.readers.tables.files import read_table_file
from kinising_ppl.io.spikes import Found, in_natural_order

_SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".npy", ".spk", ".spikes")
_CONDITIONS = re.compile("odou?r|cond|baseline|control|drug|before|after|pre$|post$|rest$|sleep|task")
_KINDS = "a Kilosort, Phy, ALF, Neurosuite or NEST folder, or one with a file of spike times for each unit"


def _times_in(path: Path, reading: Reading) -> tuple[np.ndarray, str]:
    """The file's one column or row of numbers, and that column's name."""
    if path.suffix.lower() == ".npy":
        variable = npy_variable(path)
        if variable.kind == "numbers" and variable.is_vector or not variable.size:
            return variable.value.ravel(), ""
    elif path.stat().st_size < 100 and not path.read_bytes().strip():
        return np.zeros(0), ""
    else:
        own = Reading({name: reading.get(name) for name in ("decimal", "encoding", "header")})
        if (
            len(lines := path.read_text(errors="replace").split("\n", 2)) <= 2
            and role_of(lines[0].strip()) == "time"
            and not "".join(lines[1:]).strip()
        ):
            return np.zeros(0), lines[0].strip()
        columns = read_table_file(path, own).columns
        if len(columns) == 1 or len(columns[0].cells) == 1:
            for column in columns:
                column.require(np.isfinite(column.numbers), f"a spike time in {path.name}")
            return np.concatenate([column.numbers for column in columns]).astype(float), columns[0].name
    raise InputError(f"{path.name} is not a single column of spike times, so {path.parent} is not {_KINDS}.")


def _doubt_conditions(names: list[str], reading: Reading) -> None:
    """Names that differ in two parts may be those of the same units in several conditions."""
    parts = [re.split(r"[_\- ]+", name) for name in names]
    varied = [words for words in zip(*parts, strict=False) if len(set(words)) > 1]
    for words in varied if len(varied) > 1 else ():
        kind = re.sub(r"\d+$", "", words[0]).lower()
        advice = (
            f"The files' names differ in {listing(dict.fromkeys(words))}. If those are conditions, and were not "
            f"recorded together, pick one with variable='*{words[0]}*'. Otherwise pass variable='*'."
        )
        if role_of(kind) in ("trial", "session", "subject") or _CONDITIONS.match(kind):
            raise InputError(advice)
        if len(kind) > 3 and role_of(kind) is None and len(set(words)) < len(words):
            reading.note(advice, loud=True)


def read(folder: Path, reading: Reading) -> Found:
    """The units are named after their files, in natural order."""
    visible = [
        folder / name
        for name in in_natural_order([entry.name for entry in folder.iterdir() if not entry.name.startswith(".")])
    ]
    pattern = reading.get("variable")
    named = [file for file in visible if file.is_file() and file.stem.lower() not in ("readme", "license")]
    named = [file for file in named if pattern is None or file.match(pattern) or Path(file.stem).match(pattern)]
    files = [file for file in named if file.suffix.lower() in _SUFFIXES]
    names = [file.stem for file in files]
    if not files:  # a dot in such a name starts no extension
        files = [file for file in named if not re.fullmatch(r"\.[A-Za-z]\w{0,4}", file.suffix)]
        names = [file.name for file in files]
    if not files or len({file.suffix.lower() for file in files} & {*_SUFFIXES}) > 1:
        raise InputError(
            f"{folder} is not {_KINDS}, all of one type. Name a file in it, or pass a dict of spike times. "
            "If each file is one unit's raster, pass axes='trial,time'."
        )
    if strangers := [
        file.name for file in files if role_of(file.stem) or ("stim" in file.stem.lower() and not pattern)
    ]:
        raise InputError(
            f"By its name, {strangers[0]} is no unit's file. Name the file of spike times, or pass a dict of them."
        )
    if pattern is None:
        _doubt_conditions(names, reading)
    if others := [entry.name for entry in visible if entry not in files and pattern is None]:
        reading.note(f"Left out {listing(others)}, which are not of the units' type.", loud=True)
    trains, headers = zip(*(_times_in(file, reading) for file in files), strict=True)
    titles = set(headers) - {""}
    if len({stated_unit(header) for header in titles}) > 1:
        raise InputError(f"The files state different units of time: {listing(sorted(titles))}. Convert them to one.")
    reading.note("Each file holds one unit.")
    return read_cells(as_cells(trains), min(titles, default=""), reading, names)
