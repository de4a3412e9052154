"""The text files of NEST's spike recorder: a sender and a time in milliseconds on each line.

NEST 2 writes `.gdf` without a header, and NEST 3 `.dat` with one. Each thread writes a file, named `LABEL-ID-THREAD`.
With `time_in_steps`, the time is a number of steps of the simulation, less an offset in milliseconds.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import format_ticks, stated_ticks
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.tables.frames import EXACT_FLOATS
from kinising_ppl.io.spikes import SpikeTrains, number_labels

_HEADER = re.compile(rb"(?:#[^\n]*\n)*sender\s+(?:time_ms|time_step\s+time_offset)[ \t\r]*\n")
_LINES = re.compile(rb"\s*\Z|\s*\d+[ \t]+[\d.]")


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1000)


def _is_spike_file(path: Path) -> bool:
    if not path.is_file() or path.suffix.lower() not in (".gdf", ".dat"):
        return False
    return bool(_HEADER.match(_start(path)) or (path.suffix.lower() == ".gdf" and _LINES.match(_start(path))))


def _files(path: Path) -> list[Path]:
    return list(filter(_is_spike_file, sorted(path.iterdir()) if path.is_dir() else [path]))


def recognises(path: Path) -> bool:
    return bool(_files(path))


def _lines(path: Path) -> pd.DataFrame:
    header = _HEADER.match(_start(path))
    n_skipped = header[0].count(b"\n") if header else 0
    try:
        frame = pd.read_csv(path, sep=r"\s+", header=None, skiprows=n_skipped, comment="#", **EXACT_FLOATS)
    except pd.errors.EmptyDataError:  # a thread whose neurons never fired
        return pd.DataFrame()
    is_numeric = frame[0].dtype.kind == "i" and all(dtype.kind in "if" for dtype in frame.dtypes)
    has_offsets = frame.shape[1] == 3 and frame[1].dtype.kind == "i"
    if not is_numeric or frame.isna().any(axis=None) or not (frame.shape[1] == 2 or has_offsets):
        raise InputError(
            f"Each line of {path.name} must hold a sender and a time. To read it as a table, name it .txt."
        )
    return frame


def read(path: Path, reading: Reading) -> SpikeTrains:
    """One file, or all those of a folder."""
    files = _files(path)
    reading.get("header")  # the format settles these
    reading.get("layout")
    recorder = re.fullmatch(r"(.+-\d+-)\d+", path.stem)
    if path.is_file() and recorder and sum(file.stem.startswith(recorder[1]) for file in _files(path.parent)) > 1:
        reading.note(
            "Other threads wrote the spikes of other neurons beside this file. Pass the folder to read all.", loud=True
        )
    pattern = reading.get("variable") or "*"
    frames = {file.name: frame for file in files if file.match(pattern) and len(frame := _lines(file))}
    if not frames:
        raise InputError("There are no spikes in this data.")
    senders = pd.concat({name: frame[0].drop_duplicates() for name, frame in frames.items()})
    if senders.duplicated().any():  # within a run, each neuron belongs to one thread
        first, second = senders[senders == senders[senders.duplicated()].iloc[0]].index.get_level_values(0)[:2]
        raise InputError(
            f"{first} and {second} have the same senders, so they are of two runs or two recorders. Pick one with a "
            f"pattern, such as variable='{first.rsplit('-', 1)[0]}*'."
        )
    frame = pd.concat(frames.values())
    units, names = number_labels(frame[0].to_numpy())
    times = frame[1].to_numpy()
    reading.note(f"This is NEST's format, in {len(files)} file(s). A neuron that never fired does not show.")
    if times.dtype.kind == "f" or b"time_ms" in _start(files[0]):
        return SpikeTrains(names, units, times, format_ticks("ms", "NEST", reading))
    ticks = stated_ticks("", reading)
    if ticks is None:
        raise InputError(
            "The times are whole numbers, so they may count steps of the simulation. Pass sample_rate=, which is 10000 "
            "for steps of 0.1 ms, or time_unit='ms'."
        )
    offsets = frame[2].to_numpy() if frame.shape[1] == 3 else np.zeros(())
    return SpikeTrains(names, units, times - offsets * ticks / 1000, ticks)
